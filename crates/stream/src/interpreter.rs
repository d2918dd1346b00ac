//! Runs one protocol once. It knows neither records nor the line: it says what it needs and is told what happened.

use std::sync::Arc;
use std::time::Duration;

use asynd_port::{Alarm, Status, Value};

use crate::message::{Message, Scanned, Target, Values};
use crate::protocol::{Protocol, Section, Step};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("port busy for {} ms", .0.as_millis())]
    LockTimeout(Duration),
    #[error("cannot send within {} ms", .0.as_millis())]
    WriteTimeout(Duration),
    #[error("no reply within {} ms", .0.as_millis())]
    ReplyTimeout(Duration),
    #[error("reply stopped after {0} bytes")]
    ReadTimeout(usize),
    #[error("line longer than {0} bytes")]
    TooLong(usize),
    #[error("{0}")]
    Mismatch(String),
    #[error("{0}")]
    Format(String),
    #[error("the protocol has no commands")]
    Empty,
}

impl Failure {
    pub fn status(&self) -> Status {
        match self {
            Self::LockTimeout(_) | Self::ReplyTimeout(_) => Status::Timeout,
            Self::WriteTimeout(_) => Status::Write,
            Self::ReadTimeout(_) | Self::TooLong(_) => Status::Read,
            Self::Mismatch(_) | Self::Format(_) => Status::Calc,
            Self::Empty => Status::Udf,
        }
    }

    pub fn alarm(&self) -> Alarm {
        Alarm::invalid(self.status(), self.to_string())
    }

    fn handler(&self) -> Option<Section> {
        match self {
            Self::WriteTimeout(_) => Some(Section::WriteTimeout),
            Self::ReplyTimeout(_) => Some(Section::ReplyTimeout),
            Self::ReadTimeout(_) => Some(Section::ReadTimeout),
            Self::Mismatch(_) => Some(Section::Mismatch),
            _ => None,
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Need {
    /// With the terminator.
    Write(Vec<u8>),
    /// A message for [`Run::accept`] or [`Run::offer`].
    Read,
    Wait(Duration),
    Connect(Duration),
    Disconnect,
}

pub struct Run {
    protocol: Arc<Protocol>,
    /// Nothing once the run is cut short.
    section: Option<Section>,
    /// How many steps of the section have begun.
    begun: usize,
    /// The first failure, which stands whatever its handler achieves.
    failure: Option<Failure>,
}

impl Run {
    pub fn new(protocol: Arc<Protocol>, section: Section) -> Self {
        let failure = protocol.steps(section).is_empty().then_some(Failure::Empty);
        Self { protocol, section: Some(section), begun: 0, failure }
    }

    /// Takes the last need as met and gives the next; nothing at the end.
    pub fn next(&mut self, values: &mut dyn Values) -> Option<Need> {
        let settings = &self.protocol.settings;
        let step = self.protocol.steps(self.section?).get(self.begun)?;
        self.begun += 1;
        Some(match step {
            Step::Out(message) => match message.print(&settings.rules, values) {
                Ok(mut bytes) => {
                    bytes.extend(&settings.out_terminator);
                    Need::Write(bytes)
                }
                Err(cause) => {
                    self.fail(Failure::Format(cause));
                    return None;
                }
            },
            Step::In(_) => Need::Read,
            Step::Wait(time) => Need::Wait(*time),
            Step::Connect(timeout) => Need::Connect(*timeout),
            Step::Disconnect => Need::Disconnect,
        })
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    /// The last need can't be met. Only the protocol's body has handlers.
    pub fn fail(&mut self, failure: Failure) {
        self.section = failure.handler().filter(|_| self.section == Some(Section::Body));
        self.begun = 0;
        self.failure.get_or_insert(failure);
    }

    /// Gives the `in` its message. Says whether it matched, or else a `@mismatch` that starts with `in` did.
    pub fn accept(&mut self, input: &[u8], values: &mut dyn Values) -> bool {
        let Some(message) = self.expected() else { return false };
        let Scanned { values: mut found, mismatch } = message.scan(input, &self.protocol.settings.rules, values);
        if mismatch.is_some() {
            // StreamDevice has written the redirections before a mismatch, and protocols count on it. But data
            // that a checksum has not vouched for goes nowhere.
            found.retain(|(target, _)| *target != Target::Own && !message.has_checksum());
        }
        let stored = store(found, values);
        let Some(cause) = mismatch.map(|mismatch| mismatch.describe(input)).or(stored.err()) else { return true };
        self.fail(Failure::Mismatch(cause));
        self.begun = 1;
        if self.expected().is_some() {
            return self.accept(input, values);
        }
        self.begun = 0;
        false
    }

    /// Shows the `in` a message that may be meant for others. If it doesn't match, nothing happens.
    pub fn offer(&mut self, input: &[u8], values: &mut dyn Values) -> bool {
        let Some(message) = self.expected() else { return false };
        let Scanned { values: found, mismatch: None } = message.scan(input, &self.protocol.settings.rules, values)
        else {
            return false;
        };
        if let Err(cause) = store(found, values) {
            self.fail(Failure::Format(cause));
        }
        true
    }

    fn expected(&self) -> Option<&Message> {
        match self.protocol.steps(self.section?).get(self.begun.checked_sub(1)?)? {
            Step::In(message) => Some(message),
            _ => None,
        }
    }
}

fn store(found: Vec<(Target, Value)>, values: &mut dyn Values) -> Result<(), String> {
    found.into_iter().try_for_each(|(target, value)| values.set(target, value))
}
