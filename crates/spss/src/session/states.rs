//! Whether the States frames come from the right PLC program, and whether it runs.

use std::time::Duration;

use asynd_port::Timestamp;
use tokio::time::Instant;

use crate::config::Setup;
use crate::wire::{self, Fault, Header};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Incomplete,
    /// Well formed, but from a PLC whose program still stands.
    Stopped,
    /// `skew` is the seconds that the PLC's clock is ahead.
    Valid {
        header: Header,
        skew: f64,
    },
}

struct Connection {
    /// When the counter last moved, or else when the connection was made.
    moved: Instant,
    /// The counter of the last frame, and when it came.
    last: Option<(u16, Instant)>,
}

pub struct States {
    size: usize,
    version: String,
    timeout: Duration,
    max_skew: Option<Duration>,
    connection: Option<Connection>,
    /// Outlives the connection, or each reconnect to a stopped PLC would show its old data as good.
    stuck_at: Option<u16>,
}

impl States {
    pub fn new(setup: &Setup) -> Self {
        Self {
            size: setup.states_size,
            version: setup.version.clone(),
            timeout: setup.timeout,
            max_skew: setup.max_clock_skew,
            connection: None,
            stuck_at: None,
        }
    }

    pub fn connected(&mut self, now: Instant) {
        self.connection = Some(Connection { moved: now, last: None });
    }

    pub fn disconnected(&mut self) {
        self.connection = None;
    }

    /// Judges a frame, or as much of it as has come.
    pub fn judge(&mut self, frame: &[u8], now: Instant, clock: Timestamp) -> Result<Verdict, Fault> {
        let Some(header) = wire::states(frame, self.size, &self.version)? else { return Ok(Verdict::Incomplete) };
        let connection = self.connection.get_or_insert(Connection { moved: now, last: None });
        let before = connection.last.replace((header.counter, now)).map(|(counter, _)| counter);
        // This comes before the clock check: a stopped program's time stamp stands too, and is not the cause.
        if self.stuck_at == Some(header.counter) {
            return Ok(Verdict::Stopped);
        }
        let skew = ((header.time.unix() - clock.unix()) * 1e3).round() / 1e3;
        if let Some(limit) = self.max_skew.filter(|limit| skew.abs() > limit.as_secs_f64()) {
            return Err(Fault::Skew { seconds: skew, limit });
        }
        if before != Some(header.counter) {
            connection.moved = now;
        }
        self.stuck_at = None;
        Ok(Verdict::Valid { header, skew })
    }

    /// When the link is bad unless the counter moves.
    pub fn deadline(&self) -> Option<Instant> {
        self.connection.as_ref().map(|connection| connection.moved + self.timeout)
    }

    pub fn check(&mut self, now: Instant) -> Result<(), Fault> {
        let Some(connection) = &self.connection else { return Ok(()) };
        match connection.last {
            _ if now < connection.moved + self.timeout => Ok(()),
            // A counter may be slower than the frames, so a repeat or two before a silence is no stopped program.
            Some((counter, came)) if came > connection.moved + self.timeout / 2 => {
                self.stuck_at = Some(counter);
                Err(Fault::Alive { counter, limit: self.timeout })
            }
            _ => Err(Fault::Timeout(self.timeout)),
        }
    }
}
