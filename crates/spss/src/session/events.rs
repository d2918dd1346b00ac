//! Lost events, from gaps in the frame counter.

/// A step of half the counter's range or more is a step back.
const HALF_RANGE: u16 = 0x8000;

#[derive(Default)]
pub struct EventCounter {
    last: Option<u16>,
    reconnected: bool,
    lost: u64,
}

impl EventCounter {
    pub fn connected(&mut self) {
        self.reconnected = true;
    }

    /// How many events are missing before the one with this counter. A PLC that starts its count anew lost none.
    pub fn count(&mut self, counter: u16) -> u16 {
        let restarted = std::mem::take(&mut self.reconnected) && counter <= 1;
        let gap = self.last.replace(counter).map_or(0, |last| counter.wrapping_sub(last).wrapping_sub(1));
        let missing = if restarted || gap >= HALF_RANGE { 0 } else { gap };
        self.lost += u64::from(missing);
        missing
    }

    pub fn lost(&self) -> u64 {
        self.lost
    }
}
