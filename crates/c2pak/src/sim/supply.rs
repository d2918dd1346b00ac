//! A simulated HOLEC supply behind its interface card.

use std::time::{Duration, Instant};

use crate::codes::Controls;

/// The card holds a control line this long, and ignores other commands meanwhile.
const PULSE: Duration = Duration::from_millis(100);
const REMOTE: u16 = 1 << 8;
const ADC_VALID_AND_AVAILABLE: u16 = 0xC000;

pub struct Supply {
    aux: bool,
    breaker: bool,
    standby: bool,
    faults: u16,
    busy_until: Option<Instant>,
}

impl Supply {
    pub fn new(powered: bool, faults: u16) -> Self {
        Self { aux: powered, breaker: powered && faults == 0, standby: false, faults, busy_until: None }
    }

    fn is_ready(&self) -> bool {
        self.aux && self.faults == 0
    }

    /// Returns the name of the line that was pulsed, if any.
    pub fn control(&mut self, pattern: u8, codes: &Controls, now: Instant) -> Option<&'static str> {
        if self.busy_until.is_some_and(|until| now < until) {
            return None;
        }
        let name = if pattern == codes.aux_on {
            self.aux = true;
            "aux_on"
        } else if pattern == codes.aux_off {
            (self.aux, self.breaker) = (false, false);
            "aux_off"
        } else if pattern == codes.mcb_on {
            self.breaker = self.is_ready();
            "mcb_on"
        } else if pattern == codes.mcb_off {
            self.breaker = false;
            "mcb_off"
        } else if pattern == codes.reset_faults {
            self.faults = 0;
            "reset_faults"
        } else if pattern == codes.release {
            self.standby = false;
            "release"
        } else if pattern == codes.standby {
            self.standby = true;
            "standby"
        } else {
            return None;
        };
        self.busy_until = Some(now + PULSE);
        Some(name)
    }

    /// The status word and the fault word.
    pub fn words(&self) -> [u16; 2] {
        let status =
            REMOTE | u16::from(self.aux) << 9 | u16::from(self.is_ready()) << 10 | u16::from(self.breaker) << 11;
        [status, self.faults].map(|word| word | ADC_VALID_AND_AVAILABLE)
    }

    pub fn current(&self, dac: u16) -> u16 {
        if self.breaker && !self.standby { dac & !3 } else { 0 }
    }
}
