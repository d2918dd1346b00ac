//! What commands print. A reader that has gone away, as `head` does, ends the command quietly.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};

use asynd_port::Timestamp;
use asynd_syntax::Diagnostic;

pub fn line(text: impl Display) {
    if let Err(error) = writeln!(stdout(), "{text}") {
        let gone = error.kind() == std::io::ErrorKind::BrokenPipe;
        if !gone {
            note(format_args!("error: cannot write the output: {error}"));
        }
        std::process::exit((!gone).into());
    }
}

pub fn note(text: impl Display) {
    let _ = stderr().write_all(format!("{text}\n").as_bytes());
}

pub fn diagnostics(diagnostics: &[Diagnostic]) {
    diagnostics.iter().for_each(note);
    match diagnostics.iter().filter(|diagnostic| diagnostic.is_error()).count() {
        0 | 1 => {}
        errors => note(format_args!("{errors} errors")),
    }
}

/// Text from a file, a device or a server must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|character| if character.is_control() { character.escape_default().to_string() } else { character.into() })
        .collect()
}

/// In local time, with this many digits of the second.
pub fn time(time: Timestamp, digits: usize) -> String {
    let moment =
        jiff::Timestamp::new(time.unix_seconds(), time.nanos as i32).ok().filter(|_| time != Timestamp::default());
    let Some(moment) = moment else { return "<undefined>".into() };
    let whole = moment.to_zoned(jiff::tz::TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S").to_string();
    if digits == 0 { whole } else { format!("{whole}.{}", &format!("{:09}", time.nanos)[..digits]) }
}
