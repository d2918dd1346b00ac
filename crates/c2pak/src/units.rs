//! The modules' units of value and time, and their addresses.

use std::fmt;
use std::time::Duration;

/// Ramp times count in ticks of 10 µs.
pub const TICKS_PER_SECOND: f64 = 100_000.0;
pub const TICK: Duration = Duration::from_micros(10);

/// An analogue value: 14 bits, times four.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct U14Q2(pub u16);

impl U14Q2 {
    pub const FULL_SCALE: Self = Self(0xFFFC);
    pub const DAC_STEP: f64 = 4.0;

    /// The DAC step that is nearest to a number of these units.
    pub fn nearest(units: f64) -> Self {
        Self(((units / Self::DAC_STEP).round() * Self::DAC_STEP) as u16).min(Self::FULL_SCALE)
    }

    /// What the DAC makes of it: the supply has no lines for the two lowest bits.
    pub fn on_dac(self) -> Self {
        Self(self.0 & !3)
    }
}

impl From<U14Q2> for f64 {
    fn from(value: U14Q2) -> Self {
        value.0.into()
    }
}

/// A module's place on the router's bus, 0 to 7.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(u8);

impl Address {
    pub const COUNT: usize = 8;

    pub fn new(number: u32) -> Option<Self> {
        (number < Self::COUNT as u32).then_some(Self(number as u8))
    }

    pub fn number(self) -> u8 {
        self.0
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "module {}", self.0)
    }
}
