//! Progress on standard error: one line that changes on a terminal, an occasional line in a log.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// Unlike `eprintln!`, this can't panic in the middle of a write when standard error has gone.
pub fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub struct Meter {
    terminal: bool,
    stage: &'static str,
    shown_at: Instant,
    /// The latest state, if it has not been given a line of its own.
    open: Option<String>,
}

impl Meter {
    pub fn new() -> Self {
        Self { terminal: io::stderr().is_terminal(), stage: "", shown_at: Instant::now(), open: None }
    }

    pub fn show(&mut self, stage: &'static str, amount: impl Display) {
        if std::mem::replace(&mut self.stage, stage) != stage {
            self.end_line();
        }
        let line = format!("{stage}: {amount}");
        let interval = if self.terminal { Duration::from_millis(100) } else { Duration::from_secs(5) };
        if self.shown_at.elapsed() < interval {
            self.open = Some(line);
            return;
        }
        self.shown_at = Instant::now();
        if self.terminal {
            let _ = write!(io::stderr(), "\r{line}\x1b[K");
            self.open = Some(line);
        } else {
            note(line);
            self.open = None;
        }
    }

    fn end_line(&mut self) {
        match self.open.take() {
            Some(line) if self.terminal => note(format_args!("\r{line}\x1b[K")),
            Some(line) => note(line),
            None => {}
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.end_line();
    }
}
