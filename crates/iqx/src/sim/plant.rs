//! The supplies and the cathode, with no I/O. The figures are invented: they give a runaway that takes seconds.
//!
//! Codes and status bits are written as numbers here, so that the driver's names can't hide a shared mistake.

use std::fmt;
use std::time::Duration;

use crate::config::{Kind, Pair, Setup, Spec};
use crate::wire::{Card, Word};

/// How long a switching code must stand on the card's outputs.
const PULSE: Duration = Duration::from_millis(600);
const STEP: Duration = Duration::from_millis(20);
/// By then everything has settled, so a longer pause needs no more steps.
const LONGEST_CATCH_UP: Duration = Duration::from_secs(120);

/// Time constants in seconds: of a supply, of a transformer that runs down, and of the cathode's heat.
const VOLTAGE_LAG: f64 = 0.15;
const RUN_DOWN: f64 = 1.0;
const HEAT_LAG: f64 = 3.0;
/// At this heat the current is half its nominal value with the accelerating supply at full voltage. Heat is counted
/// in parts of what the cathode's nominal voltage gives.
const WORKING_HEAT: f64 = 0.8;
/// The current grows by a factor of e for this much heat.
const EMISSION_SCALE: f64 = 0.1;
/// The heat that the nominal current brings back to the cathode, which is what lets it run away.
const BACK_HEATING: f64 = 0.15;
/// The cathode burns out after this many seconds above this part of the nominal current.
const ENDURANCE: f64 = 1.0;
const BURNING: f64 = 0.95;

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub absent: bool,
    pub interlock: bool,
    pub local: bool,
}

/// A line of the journal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Event {
    pub time: Duration,
    pub card: Card,
    pub what: What,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum What {
    Function(u8),
    Write(u8, i16),
    /// This code came within 600 ms of a switching code.
    Violation(u8),
    BurntOut,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3} {} ", self.time.as_secs_f64(), self.card)?;
        match self.what {
            What::Function(code) => write!(f, "{code:02X}"),
            What::Write(code, word) => write!(f, "{code:02X} {word}"),
            What::Violation(code) => write!(f, "violation {code:02X}"),
            What::BurntOut => write!(f, "burnt-out"),
        }
    }
}

pub struct Supply {
    pub spec: Spec,
    pub faults: Faults,
    pub dac: i16,
    /// When it was switched on, while it is on.
    pub on: Option<Duration>,
    pub warm: bool,
    pub high_voltage: bool,
    pub comparator: bool,
    /// In parts of the nominal values.
    pub voltage: f64,
    pub current: f64,
    /// Where the voltage is heading. It follows the DAC unless a hand or a stopped motor holds it.
    position: f64,
    /// A switching code that stands on the outputs, and when it takes effect.
    pulse: Option<(u8, Duration)>,
}

pub struct Plant {
    pub supplies: Vec<Supply>,
    /// The probability that a card's set value is damaged within a second.
    pub interference: f64,
    pub burnt_out: bool,
    /// For the owner to take.
    pub events: Vec<Event>,
    pair: Option<Pair>,
    heat: f64,
    damage: f64,
    now: Duration,
    stepped: Duration,
    random: fastrand::Rng,
}

impl Plant {
    pub fn new(setup: &Setup, on: bool, seed: u64) -> Self {
        let supply = |spec: &Spec| Supply {
            spec: spec.clone(),
            faults: Faults::default(),
            dac: 0,
            on: on.then_some(Duration::ZERO),
            warm: on,
            high_voltage: on,
            comparator: false,
            voltage: 0.0,
            current: 0.0,
            position: 0.0,
            pulse: None,
        };
        Self {
            supplies: setup.devices.iter().map(supply).collect(),
            interference: 0.0,
            burnt_out: false,
            events: Vec::new(),
            pair: setup.protection.filter(|pair| pair.sensor != pair.cathode),
            heat: 0.0,
            damage: 0.0,
            now: Duration::ZERO,
            stepped: Duration::ZERO,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn advance(&mut self, now: Duration) {
        self.now = now;
        self.stepped = self.stepped.max(now.saturating_sub(LONGEST_CATCH_UP));
        while self.stepped + STEP <= now {
            self.stepped += STEP;
            for supply in &mut self.supplies {
                if self.interference > 0.0 && self.random.f64() < self.interference * STEP.as_secs_f64() {
                    supply.dac ^= 1 << self.random.u8(..15);
                }
                supply.step(self.stepped);
            }
            self.emit();
        }
    }

    fn emit(&mut self) {
        let Some(Pair { sensor, cathode }) = self.pair else { return };
        let emission = 0.5 * ((self.heat - WORKING_HEAT) / EMISSION_SCALE).exp() * self.supplies[sensor].voltage.abs();
        let current = if self.burnt_out { 0.0 } else { emission.min(1.0) };
        let heating = self.supplies[cathode].voltage.abs() + BACK_HEATING * current;
        self.heat += (heating - self.heat) * STEP.as_secs_f64() / HEAT_LAG;
        self.supplies[sensor].current = current;
        if self.burnt_out {
            self.supplies[cathode].current = 0.0;
        } else if current > BURNING {
            self.damage += STEP.as_secs_f64();
            self.burnt_out = self.damage >= ENDURANCE;
            let event = Event { time: self.stepped, card: self.supplies[cathode].spec.card, what: What::BurntOut };
            self.events.extend(self.burnt_out.then_some(event));
        }
    }

    pub fn interlock(&self) -> bool {
        self.supplies.iter().any(|supply| supply.faults.interlock && !supply.faults.absent)
    }

    /// Gives the card's answer, if the code reads and the card is there.
    pub fn command(&mut self, card: Card, code: u8, word: u16) -> Option<u16> {
        let supply = self.supplies.iter_mut().find(|supply| supply.spec.card == card && !supply.faults.absent)?;
        let mut log = |what| self.events.push(Event { time: self.now, card, what });
        supply.end_pulse(self.now);
        // A new code cuts the pulse short, and the supply doesn't switch.
        if supply.pulse.take().is_some() {
            log(What::Violation(code));
        }
        match code {
            0x01..=0x03 | 0x14 | 0x15 => supply.pulse = Some((code, self.now + PULSE)),
            0x17 | 0x18 => supply.comparator = code == 0x17,
            0x06 => supply.dac = word as i16,
            0x12 => {}
            0x81 => return Some(Word::from_fraction(supply.voltage).0 as u16),
            0x82 => return Some(Word::from_fraction(supply.current).0 as u16),
            0xC0 => return Some(supply.status() & 0xFF),
            0xC1 => return Some(supply.status() >> 8),
            0xC9 => return Some(0),
            _ => return None,
        }
        log(if matches!(code, 0x06 | 0x12) { What::Write(code, word as i16) } else { What::Function(code) });
        None
    }
}

impl Supply {
    fn end_pulse(&mut self, now: Duration) {
        match self.pulse.take_if(|(_, end)| now >= *end).filter(|_| !self.faults.local) {
            Some((0x02, end)) if !self.transformer_up() && !self.faults.interlock => self.on = self.on.or(Some(end)),
            Some((0x03, _)) => (self.on, self.warm, self.high_voltage) = (None, false, false),
            Some((0x14, _)) => self.high_voltage = self.warm,
            Some((0x15, _)) => self.high_voltage = false,
            _ => {}
        }
    }

    fn transformer_up(&self) -> bool {
        self.spec.transformer && self.voltage.abs() > 0.01
    }

    fn step(&mut self, now: Duration) {
        self.end_pulse(now);
        // A real device is ready somewhat sooner than the time that it is allowed.
        self.warm |= self.on.is_some_and(|since| now >= since + self.spec.warm_up.mul_f64(0.9));
        if self.on.is_none() {
            self.position = 0.0;
        } else if !self.faults.local && (self.comparator || !self.spec.comparator) {
            self.position = Word(self.dac).fraction();
        }
        let live = !self.faults.interlock && (self.high_voltage || self.spec.kind != Kind::HvSupply);
        let lag = if self.on.is_none() && self.spec.transformer { RUN_DOWN } else { VOLTAGE_LAG };
        self.voltage += (if live { self.position } else { 0.0 } - self.voltage) * STEP.as_secs_f64() / lag;
        self.current = 0.8 * self.voltage.abs();
    }

    /// Status bits 8 to 23. Those that mean nothing for a device are tied high.
    fn status(&self) -> u16 {
        let kind = self.spec.kind;
        let low = [
            (8, self.on.is_none()),
            (9, self.spec.transformer && !self.transformer_up()),
            (10, kind == Kind::Pulser && !self.warm),
            (11, kind == Kind::Pulser && !self.high_voltage),
            (13, self.faults.interlock),
            (14, self.spec.comparator && !self.comparator),
            (17, kind == Kind::HvSupply && !self.high_voltage),
            (23, self.faults.local),
        ];
        low.into_iter().fold(0xFFFF, |status, (bit, low)| status & !(u16::from(low) << (bit - 8)))
    }
}
