//! Access files, lines of startup scripts, macro definitions, device links, endpoints and durations.
#![no_main]

use asynd_port::{Endpoint, Link, duration};
use asynd_syntax::{Macros, Source, acf, script};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let text = asynd_syntax::decode(data.into());
    let macros = Macros::parse(text.lines().next().unwrap_or("")).unwrap_or_default();
    for line in text.lines().take(8) {
        let _ = (macros.expand(line), macros.plain(line), script::split(line), asynd_syntax::unescape(line));
        let _ = (Link::parse_asyn(line), Link::parse_stream(line), line.parse::<Endpoint>(), duration::parse(line));
    }
    let _ = acf::parse(Source::new("fuzzed", text), &macros, None);
});
