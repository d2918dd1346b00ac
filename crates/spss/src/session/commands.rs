//! Spring buttons. A command exists only in the frame that is made for it, so none can be sent twice.

use std::time::Duration;

use asynd_port::{Alarm, Value};
use tokio::time::Instant;

use crate::place::{Place, Shape};

pub struct Commands {
    frame: Vec<u8>,
    interval: Duration,
    sent: Option<Instant>,
}

impl Commands {
    pub fn new(size: usize, interval: Duration) -> Self {
        Self { frame: vec![0; size], interval, sent: None }
    }

    /// Whether writing this value presses the button.
    pub fn presses(value: &Value) -> Result<bool, Alarm> {
        let number = value.as_f64().filter(|number| number.is_finite());
        number.map(|number| number != 0.0).ok_or_else(|| Alarm::write("a command needs a finite number"))
    }

    /// When the next frame with no command is due.
    pub fn due(&self, now: Instant) -> Instant {
        self.sent.map_or(now, |sent| sent + self.interval)
    }

    /// The frame to send now.
    pub fn frame(&mut self, pressed: Option<Place>, now: Instant) -> &[u8] {
        self.frame.fill(0);
        if let Some(Place { offset, shape }) = pressed {
            self.frame[offset] = match shape {
                Shape::Bits(_, mask) => 1 << mask.trailing_zeros(),
                _ => 1,
            };
        }
        self.sent = Some(now);
        &self.frame
    }
}
