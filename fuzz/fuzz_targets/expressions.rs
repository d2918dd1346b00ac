//! CALC expressions, record links and the state file.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| asynd_records::fuzz(data));
