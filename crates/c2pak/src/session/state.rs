//! What is known of one module, or of the router.

use std::time::Duration;

use asynd_port::Alarm;

use crate::units::U14Q2;
use crate::wire::{Mode, Status};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Life {
    /// The first poll is still out.
    #[default]
    Unknown,
    Alive,
    Lost(Alarm),
}

/// What this daemon has put in the module's ramp memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Upload {
    #[default]
    None,
    Running,
    /// The module holds a part of the ramp, or the old or the new one, whatever its flags say.
    Failed,
    Done,
}

/// What a reset wipes and the driver puts back. None of it makes a module drive anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preferences {
    pub mode: Mode,
    pub adc_auto: bool,
    pub adc_averaging: u16,
    /// In ticks.
    pub adc_interval: u32,
}

impl Default for Preferences {
    fn default() -> Self {
        Self { mode: Mode::Each, adc_auto: false, adc_averaging: 1, adc_interval: 100_000 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preference {
    Mode(Mode),
    AdcAuto(bool),
    AdcAveraging(u16),
    AdcInterval(u32),
}

impl Preferences {
    #[must_use]
    pub fn with(self, change: Preference) -> Self {
        match change {
            Preference::Mode(mode) => Self { mode, ..self },
            Preference::AdcAuto(adc_auto) => Self { adc_auto, ..self },
            Preference::AdcAveraging(adc_averaging) => Self { adc_averaging, ..self },
            Preference::AdcInterval(adc_interval) => Self { adc_interval, ..self },
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct State {
    pub life: Life,
    pub status: Option<Status>,
    pub adc: Option<Result<U14Q2, Alarm>>,
    pub round_trip: Option<Duration>,
    /// The value last set, in amperes as it was asked for, while it is in force.
    pub setpoint: Option<f64>,
    pub upload: Upload,
    pub preferences: Preferences,
}

impl State {
    /// Whether the module holds a whole ramp that is not in doubt.
    pub fn ramp_loaded(&self) -> bool {
        matches!(self.upload, Upload::None | Upload::Done) && self.status.is_some_and(|status| status.flags.ramp_loaded)
    }

    /// Why the ramp last written is not the one in the module.
    pub fn ramp_alarm(&self) -> Option<Alarm> {
        match self.upload {
            Upload::Failed => Some(Alarm::write("the last upload failed: load again")),
            Upload::Done if !self.ramp_loaded() => Some(Alarm::write("the ramp is gone: load it again")),
            _ => None,
        }
    }
}
