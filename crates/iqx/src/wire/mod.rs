//! What every bus carries: function codes and 16-bit words, to and from interface cards.

pub mod etherbone;

use std::fmt;

/// An interface card's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Card(pub u8);

impl fmt::Display for Card {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#04x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Reset = 0x01,
    PowerOn = 0x02,
    PowerOff = 0x03,
    SetValue = 0x06,
    InterruptMask = 0x12,
    HighVoltageOn = 0x14,
    HighVoltageOff = 0x15,
    ComparatorOn = 0x17,
    ComparatorOff = 0x18,
    FirstActual = 0x81,
    SecondActual = 0x82,
    StatusLow = 0xC0,
    StatusHigh = 0xC1,
}

impl Code {
    /// The card holds these on its outputs for 600 ms, and any other code would cut the pulse short.
    pub fn switches(self) -> bool {
        matches!(self, Self::Reset | Self::PowerOn | Self::PowerOff | Self::HighVoltageOn | Self::HighVoltageOff)
    }
}

/// A DAC or ADC word: 32767 is the nominal value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Word(pub i16);

impl Word {
    pub const ZERO: Self = Self(0);

    pub fn from_fraction(fraction: f64) -> Self {
        Self((fraction * f64::from(i16::MAX)).round() as i16)
    }

    pub fn fraction(self) -> f64 {
        f64::from(self.0) / f64::from(i16::MAX)
    }
}

/// A hardware status bit, by its number in `STATUS`. Each is named for what it means when high.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bit {
    On = 8,
    TransformerUp = 9,
    Ready = 10,
    Pulsing = 11,
    TemperatureGood = 12,
    WaterGood = 13,
    Comparator = 14,
    HighVoltage = 17,
    Remote = 23,
}

impl Bit {
    pub const fn mask(self) -> u32 {
        1 << self as u32
    }
}

/// Status bits 8 to 23, in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hardware(pub u32);

impl Hardware {
    /// From the answers to `C0` and `C1`, of which only the low bytes count.
    pub fn from_words(low: u16, high: u16) -> Self {
        Self(u32::from(low & 0xFF) << 8 | u32::from(high & 0xFF) << 16)
    }

    pub fn has(self, bit: Bit) -> bool {
        self.0 & bit.mask() != 0
    }

    pub fn interlock(self) -> bool {
        !self.has(Bit::TemperatureGood) || !self.has(Bit::WaterGood)
    }
}

/// One reading of a card.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    pub status: Hardware,
    pub first: Word,
    pub second: Word,
}

/// What the model asks of a bus for one card.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// Read the status and, where the device has them, the actual values.
    Poll,
    Set(Word),
    Function(Code),
    /// Let the card report its summary interlock.
    EnableInterlock,
}

/// A failed write may have reached the card all the same.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// This transfer failed; others may work.
    #[error("{0}")]
    Timeout(String),
    /// No card can be reached.
    #[error("{0}")]
    Down(String),
}

/// A poll gives a sample, a write nothing.
pub type Outcome = Result<Option<Sample>, Fault>;
