//! The Config block: what is in force, what waits to be sent, and when it goes.

use std::time::Duration;

use asynd_port::{Alarm, Value};
use tokio::time::Instant;

use crate::place::{Place, Shape};

/// The PLC takes one block in each cycle; more would pile up in its socket.
pub const SEND_SPACING: Duration = Duration::from_millis(10);

#[derive(Clone)]
struct Image {
    bytes: Vec<u8>,
    /// The bits that some record has given a value.
    defined: Vec<u8>,
    any_defined: bool,
}

impl Image {
    fn write(&mut self, place: Place, value: &Value) -> Result<(), Alarm> {
        place.write(value, &mut self.bytes)?;
        place.bits().for_each(|(offset, mask)| self.defined[offset] |= mask);
        self.any_defined = true;
        Ok(())
    }

    fn copy_from(&mut self, other: &Self) {
        self.bytes.copy_from_slice(&other.bytes);
        self.defined.copy_from_slice(&other.defined);
        self.any_defined = other.any_defined;
    }
}

pub struct ConfigBlock {
    in_force: Image,
    /// What is in force, and the writes since the last block was sent.
    next: Image,
    urgent: bool,
    interval: Duration,
    sent: Option<Instant>,
}

impl ConfigBlock {
    pub fn new(size: usize, interval: Duration) -> Self {
        let empty = Image { bytes: vec![0; size], defined: vec![0; size], any_defined: false };
        Self { in_force: empty.clone(), next: empty, urgent: false, interval, sent: None }
    }

    /// Puts a value in force without waiting for a block to be sent.
    pub fn preset(&mut self, place: Place, value: &Value) -> Result<(), Alarm> {
        self.in_force.write(place, value)?;
        self.stage(place, value)
    }

    /// Prepares a place that has no value yet. An S7 string must state its capacity even while it is empty.
    pub fn reserve(&mut self, place: Place) {
        if let Shape::String { capacity } = place.shape {
            self.in_force.bytes[place.offset] = capacity;
            self.next.bytes[place.offset] = capacity;
        }
    }

    /// Puts a value in the next block. It is in force once that is [`sent`](Self::sent).
    pub fn stage(&mut self, place: Place, value: &Value) -> Result<(), Alarm> {
        self.next.write(place, value)?;
        self.urgent = true;
        Ok(())
    }

    /// What the next block holds at this place, if any record has given it a value.
    pub fn value(&self, place: Place) -> Option<Result<Value, Alarm>> {
        let defined = place.bits().any(|(offset, mask)| self.next.defined[offset] & mask != 0);
        defined.then(|| place.read(&self.next.bytes))
    }

    /// When the next block is due: never, while it would be nothing but the zeros that it began with.
    pub fn due(&self, now: Instant) -> Option<Instant> {
        let pause = if self.urgent { SEND_SPACING } else { self.interval };
        self.next.any_defined.then(|| self.sent.map_or(now, |sent| sent + pause))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.next.bytes
    }

    pub fn sent(&mut self, now: Instant) {
        if std::mem::take(&mut self.urgent) {
            self.in_force.copy_from(&self.next);
        }
        self.sent = Some(now);
    }

    pub fn ever_sent(&self) -> bool {
        self.sent.is_some()
    }

    /// Forgets the writes that were never sent. The next connection gets the block in force at once.
    pub fn disconnected(&mut self) {
        self.next.copy_from(&self.in_force);
        self.urgent = true;
    }
}
