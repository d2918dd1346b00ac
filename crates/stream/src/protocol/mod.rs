//! The protocol language: from a file's text to the steps that one record runs.

mod arguments;
mod compile;
mod file;
mod library;
mod strings;
mod token;

use std::time::Duration;

use asynd_syntax::Location;

pub use compile::Defaults;
pub use file::File;
pub use library::Library;

use crate::message::{Message, Rules};
use crate::wire::Framing;

pub enum Step {
    Out(Message),
    In(Message),
    Wait(Duration),
    Connect(Duration),
    Disconnect,
}

/// A list of steps: the protocol's own, or those of one of its handlers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Body,
    Init,
    Mismatch,
    WriteTimeout,
    ReplyTimeout,
    ReadTimeout,
}

impl Section {
    const HANDLERS: [(&str, Self); 5] = [
        ("@init", Self::Init),
        ("@mismatch", Self::Mismatch),
        ("@writetimeout", Self::WriteTimeout),
        ("@replytimeout", Self::ReplyTimeout),
        ("@readtimeout", Self::ReadTimeout),
    ];
}

/// The system variables.
pub struct Settings {
    /// Nothing for no limit.
    pub lock_timeout: Option<Duration>,
    pub write_timeout: Duration,
    pub reply_timeout: Duration,
    pub poll_period: Duration,
    pub out_terminator: Vec<u8>,
    pub framing: Framing,
    pub rules: Rules,
}

/// The name in `%(name)f`.
pub struct Redirection {
    pub name: String,
    pub location: Location,
}

/// One protocol with its arguments filled in.
pub struct Protocol {
    pub settings: Settings,
    /// What [`Target::Field`](crate::message::Target::Field) counts.
    pub redirections: Vec<Redirection>,
    sections: [Vec<Step>; 6],
}

impl Protocol {
    pub fn steps(&self, section: Section) -> &[Step] {
        &self.sections[section as usize]
    }

    /// The redirections that a good run writes. Those of the handlers are not among them.
    pub fn filled(&self) -> impl Iterator<Item = usize> {
        let inputs = self.steps(Section::Body).iter().filter_map(|step| match step {
            Step::In(message) => Some(message),
            _ => None,
        });
        inputs.flat_map(Message::filled)
    }
}
