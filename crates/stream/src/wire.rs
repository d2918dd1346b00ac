//! Cuts received bytes into messages.

use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use memchr::memmem;

/// What ends a message.
#[derive(Clone, Debug)]
pub struct Framing {
    pub terminator: Vec<u8>,
    pub max_input: Option<usize>,
    pub read_timeout: Duration,
    /// A pause of `read_timeout` is a proper end, not a fault.
    pub silence_ends: bool,
}

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// Without its terminator.
    Message(BytesMut),
    /// The device stopped after so many bytes, which are dropped.
    Stalled(usize),
    /// The message exceeds the limit. It is dropped, with what is still to come of it.
    TooLong,
}

/// Bytes that nobody has read yet.
#[derive(Default)]
pub struct Input {
    bytes: BytesMut,
    /// No terminator starts before this place.
    searched: usize,
    latest: Option<Instant>,
    /// The present message has lost its head. It lasts to the next terminator, or to a pause of this length.
    torn: Option<Duration>,
}

impl Input {
    pub fn push(&mut self, bytes: &[u8], now: Instant) {
        if self.torn.zip(self.latest).is_some_and(|(pause, latest)| now > latest + pause) {
            self.clear();
        }
        self.bytes.extend_from_slice(bytes);
        self.latest = Some(now);
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Drops everything if there is more than `limit`.
    pub fn bound(&mut self, limit: usize, pause: Duration) {
        if self.bytes.len() > limit {
            *self = Self { latest: self.latest, torn: Some(pause), ..Self::default() };
        }
    }

    /// A new reader takes over, with its own terminator and a whole `read_timeout`.
    pub fn begin(&mut self, now: Instant) {
        self.searched = 0;
        if self.torn.is_none() {
            self.latest = Some(now);
        }
    }

    /// When the message that has begun counts as ended or stalled.
    pub fn deadline(&self, framing: &Framing) -> Option<Instant> {
        self.latest
            .filter(|_| !self.bytes.is_empty() && self.torn.is_none())
            .map(|latest| latest + framing.read_timeout)
    }

    /// `closed` says that no more can come.
    pub fn take(&mut self, framing: &Framing, limit: usize, now: Instant, closed: bool) -> Option<Frame> {
        let mark = framing.terminator.len();
        if self.torn.is_some() {
            match self.find(&framing.terminator) {
                Some(end) => self.skip(end + mark),
                None => {
                    self.skip(self.searched);
                    return None;
                }
            }
            self.torn = None;
        }
        let (end, mark) = match (self.find(&framing.terminator), framing.max_input) {
            (Some(end), Some(most)) if end > most => (most, 0),
            (Some(end), _) => (end, mark),
            (None, Some(most)) if self.bytes.len() >= most => (most, 0),
            (None, _) if self.searched > limit => {
                self.skip(self.searched);
                self.torn = Some(framing.read_timeout);
                return Some(Frame::TooLong);
            }
            (None, _) if now < self.deadline(framing)? && !closed => return None,
            (None, _) if framing.silence_ends && (mark == 0 || !closed) => (self.bytes.len(), 0),
            (None, _) if closed => return None,
            (None, _) => return Some(Frame::Stalled(std::mem::take(self).bytes.len())),
        };
        let message = self.bytes.split_to(end);
        self.skip(mark);
        Some(if end > limit { Frame::TooLong } else { Frame::Message(message) })
    }

    fn skip(&mut self, count: usize) {
        self.bytes.advance(count);
        self.searched = 0;
    }

    /// Looks at each byte once, however many pieces a long message comes in.
    fn find(&mut self, terminator: &[u8]) -> Option<usize> {
        let rest = &self.bytes[self.searched..];
        if let Some(offset) = memmem::find(rest, terminator).filter(|_| !terminator.is_empty()) {
            return Some(self.searched + offset);
        }
        self.searched = self.bytes.len().saturating_sub(terminator.len().saturating_sub(1));
        None
    }
}
