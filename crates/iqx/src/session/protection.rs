//! The loop that lowers the cathode's voltage while the accelerating supply's current is too high.

use asynd_port::{Alarm, Severity, Status};

use super::device::Device;
use super::saved::SavedProtection;
use crate::config::Pair;

/// One step, as a part of the nominal value.
const STEP: f64 = 0.01;
/// The voltage has followed once the set value is above this part of the actual one.
const FOLLOWED: f64 = 0.98;
/// What rounding leaves of a value that was a whole number of steps.
const RESIDUE: f64 = 1e-9;

pub struct Protection {
    pub pair: Pair,
    pub on: bool,
    pub threshold: f64,
    /// A step was made, and the voltage has not yet been seen to follow.
    settling: bool,
}

impl Protection {
    pub fn new(pair: Pair, devices: &mut [Device], saved: Option<&SavedProtection>) -> Self {
        let (sensor, cathode) = (&devices[pair.sensor].spec, &devices[pair.cathode].spec);
        let saved = saved.filter(|saved| saved.current_from == sensor.name && saved.lowers == cathode.name);
        let on = saved.is_some_and(|saved| saved.on);
        // Above the ADC's range a threshold could never be exceeded.
        let threshold = saved.map_or(0.0, |saved| saved.threshold.max(0.0).min(sensor.nominal_second.abs()));
        devices[pair.cathode].cautious = on;
        Self { pair, on, threshold, settling: false }
    }

    pub fn switch(&mut self, on: bool) {
        self.settling &= self.on && on;
        self.on = on;
    }

    /// Nothing while the current can't be read.
    fn excess(&self, devices: &[Device]) -> Option<bool> {
        let sensor = &devices[self.pair.sensor];
        let sample = sensor.sample.as_ref().ok().filter(|_| !sensor.held)?;
        // A saturated ADC stands for any current above its range.
        let saturated = sample.second.fraction().abs() >= 1.0;
        Some(saturated || (sample.second.fraction() * sensor.spec.nominal_second).abs() > self.threshold)
    }

    /// Why the cathode's set value may not rise now.
    pub fn bars_increase(&self, devices: &[Device]) -> Option<&'static str> {
        match self.excess(devices) {
            _ if !self.on => None,
            Some(false) => None,
            Some(true) => Some("can't rise: the current is too high"),
            None => Some("can't rise: the current can't be read"),
        }
    }

    /// Why a loop that is on can't do its work.
    pub fn hindrance(&self, devices: &[Device]) -> Option<Alarm> {
        let (sensor, cathode) = (&devices[self.pair.sensor], &devices[self.pair.cathode]);
        let (severity, cause) = if !self.on || !sensor.tried || !cathode.tried {
            return None;
        } else if self.excess(devices).is_none() {
            (Severity::Major, "the current can't be read")
        } else if cathode.sample.is_err() {
            (Severity::Major, "the cathode supply doesn't answer")
        } else if cathode.local {
            (Severity::Major, "the cathode supply is in local mode")
        } else if cathode.spec.comparator && !cathode.settings.comparator {
            (Severity::Minor, "the cathode's comparator is off")
        } else {
            return None;
        };
        Some(Alarm::new(Status::State, severity, cause))
    }

    /// Called once in a cycle, after both devices have been read.
    pub fn regulate(&mut self, devices: &mut [Device]) {
        let excess = devices[self.pair.sensor].fresh && self.excess(devices) == Some(true);
        let cathode = &mut devices[self.pair.cathode];
        let Ok(sample) = &cathode.sample else { return };
        // Parts of the nominal value, so that "lower" means "towards zero" for a negative supply too.
        let set = cathode.settings.value / cathode.spec.nominal;
        let acts = self.on && cathode.fresh && !cathode.local && !cathode.settings.parked;
        if !acts || set <= FOLLOWED * sample.first.fraction() {
            return;
        }
        // The cycle in which the voltage has followed is left to the current, to settle.
        if std::mem::take(&mut self.settling) || !excess || set <= 0.0 {
            return;
        }
        let lowered = cathode.settings.value - STEP * cathode.spec.nominal;
        cathode.settings.value = if set > STEP + RESIDUE { lowered } else { 0.0 };
        cathode.due.value = true;
        self.settling = true;
    }
}
