#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| asynd_stream::fuzz(data));
