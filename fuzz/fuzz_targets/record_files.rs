//! Text decoding, macros, record and substitution files, and the processing of what they define.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let text = asynd_syntax::decode(data.into());
    // The target must not open files by names that it has made up.
    if text.contains("/dev") || text.contains("/proc") || text.contains("/sys") || text.contains("\"/") {
        return;
    }
    let Some(database) = asynd_fuzz::database(text) else { return };
    let mut names = Vec::new();
    database.read_all(|view| names.push(view.record_name().to_owned()));
    for (name, &byte) in names.iter().take(8).zip(data.iter().rev()) {
        for channel in ["", ".PROC"].into_iter().filter_map(|field| database.find(&format!("{name}{field}"))) {
            let _ = database.put(channel, f64::from(byte as i8).powi(i32::from(byte % 12)).into());
        }
    }
    database.read_all(|view| drop((view.display(), view.metadata(), view.states())));
});
