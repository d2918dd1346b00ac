//! The rules of one exchange with a unit: bytes and silence in, actions out.

use asynd_port::Alarm;

use crate::form::{self, Form};
use crate::table::{Table, counted};
use crate::wire::{self, Checksum, Decoder, MAX_FRAME_BYTES, Message, READ_REQUEST, REPLY_HEADER};

/// A line that never falls silent must not hold an exchange for ever. This leaves room for the rest of an
/// abandoned reply before the real one.
const MAX_RECEIVED_BYTES: usize = 2 * MAX_FRAME_BYTES;

/// Why there is no table. The first 39 bytes of each text say enough for a record's `AMSG`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Line(Alarm),
    #[error("the unit doesn't answer")]
    Silent,
    #[error("the reply broke off after {0} bytes")]
    BrokeOff(usize),
    #[error("the write broke off after {0} bytes")]
    Stalled(usize),
    #[error("the unit refused the read (NAK)")]
    Refused,
    #[error("the unit sends without end")]
    Endless,
    #[error("damaged reply: {0}")]
    Damaged(wire::FrameError),
    #[error(
        "wrong checksum; {} would match (the reply has {claimed:02X}, and {used} gives {computed:02X})",
        .matching.map_or("neither xor nor sum".into(), |matching| format!("\"{matching}\""))
    )]
    Checksum { used: Checksum, computed: u8, claimed: u8, matching: Option<Checksum> },
    /// The checksum is right, so this is what the unit holds.
    #[error("the unit's table is not legal: {reason}")]
    Illegal { reason: String, frame: Vec<u8> },
}

/// Why a write is not done.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    #[error("the unit refused the write (NAK)")]
    Refused,
    #[error("the write didn't take: reading back shows {}", counted(*.0, "difference"))]
    NotTaken(usize),
    #[error("write not verified: {0}")]
    Unverified(Fault),
}

/// The end of an exchange.
#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    /// What the unit holds now.
    pub table: Result<Table, Fault>,
    pub write_refused: bool,
}

impl Outcome {
    /// A write is done only if reading back gave the same table.
    pub fn verify(&self, wanted: &Table) -> Result<(), WriteError> {
        match &self.table {
            _ if self.write_refused => Err(WriteError::Refused),
            Ok(table) if table.same_as(wanted) => Ok(()),
            Ok(table) => Err(WriteError::NotTaken(table.differences(wanted).len())),
            Err(fault) => Err(WriteError::Unverified(fault.clone())),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Send all of this, then call [`Session::sent`].
    Send(Vec<u8>),
    Finish(Result<Table, Fault>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Writing,
    /// The write has left; the unit may answer it or not.
    Settling,
    Reading,
}

pub struct Session {
    checksum: Checksum,
    phase: Phase,
    decoder: Decoder,
    received: usize,
    /// A write has gone out and has had no answer, so a late NAK is meant for it.
    unanswered: bool,
    write_refused: bool,
    /// A unit that is busy with its flash may miss the request to read back. A write is never repeated.
    may_ask_again: bool,
}

impl Session {
    pub fn read(checksum: Checksum) -> (Self, Action) {
        (Self::new(checksum, Phase::Reading), Action::Send(READ_REQUEST.into()))
    }

    /// Writes and reads back. Call it only after a read has proved the checksum on this unit.
    pub fn write(checksum: Checksum, table: &Table) -> (Self, Action) {
        (Self::new(checksum, Phase::Writing), Action::Send(form::render(table, Form::Write, checksum)))
    }

    fn new(checksum: Checksum, phase: Phase) -> Self {
        let writing = phase == Phase::Writing;
        Self {
            checksum,
            phase,
            decoder: Decoder::default(),
            received: 0,
            unanswered: writing,
            write_refused: false,
            may_ask_again: writing,
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// Bytes of the reply so far.
    pub fn reply_bytes(&self) -> usize {
        self.decoder.partial().len()
    }

    pub fn write_refused(&self) -> bool {
        self.write_refused
    }

    pub fn sent(&mut self) -> Option<Action> {
        match self.phase {
            Phase::Writing if self.write_refused => return Some(self.ask()),
            Phase::Writing => self.phase = Phase::Settling,
            Phase::Settling | Phase::Reading => {}
        }
        None
    }

    pub fn received(&mut self, mut bytes: &[u8]) -> Option<Action> {
        self.received += bytes.len();
        if self.received > MAX_RECEIVED_BYTES {
            return Some(Action::Finish(Err(Fault::Endless)));
        }
        while let Some(message) = self.decoder.decode(&mut bytes) {
            match (message, self.phase) {
                (Message::Ack, Phase::Writing) => {}
                (answer @ (Message::Ack | Message::Nak), phase) if self.unanswered => {
                    (self.unanswered, self.write_refused) = (false, answer == Message::Nak);
                    if phase == Phase::Settling {
                        return Some(self.ask());
                    }
                }
                (Message::Nak, Phase::Reading) => return Some(Action::Finish(Err(Fault::Refused))),
                (Message::Oversized, _) => return Some(Action::Finish(Err(Fault::Endless))),
                // A two-wire line echoes what we send.
                (Message::Frame(frame), _) if frame == READ_REQUEST || frame.starts_with(wire::WRITE_HEADER) => {}
                (Message::Frame(frame), Phase::Reading) => return Some(Action::Finish(self.judge(frame))),
                _ => {}
            }
        }
        None
    }

    /// Nothing has come for the length of the timeout.
    pub fn silence(&mut self) -> Action {
        match (self.phase, self.reply_bytes()) {
            (Phase::Settling, _) => self.ask(),
            (Phase::Reading, 0) if std::mem::take(&mut self.may_ask_again) => self.ask(),
            (_, 0) => Action::Finish(Err(Fault::Silent)),
            (_, bytes) => Action::Finish(Err(Fault::BrokeOff(bytes))),
        }
    }

    fn ask(&mut self) -> Action {
        // A frame that began before the request is no answer to it.
        (self.phase, self.decoder) = (Phase::Reading, Decoder::default());
        Action::Send(READ_REQUEST.into())
    }

    fn judge(&self, frame: Vec<u8>) -> Result<Table, Fault> {
        let (data, claimed) = wire::unframe(REPLY_HEADER, &frame).map_err(Fault::Damaged)?;
        let computed = self.checksum.of(data);
        if computed != claimed {
            let matching = Checksum::giving(claimed, data);
            return Err(Fault::Checksum { used: self.checksum, computed, claimed, matching });
        }
        form::parse_data(Form::Read, "reply", data).map_err(|findings| {
            let reason = findings.into_iter().next().map(|finding| finding.message).unwrap_or_default();
            Fault::Illegal { reason, frame }
        })
    }
}
