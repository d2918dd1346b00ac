//! The sequences around a switching code: reset, power, and high voltage or pulsing.

use std::time::Duration;

use asynd_port::Alarm;

use super::device::Device;
use super::errors::Error;
use super::{CYCLE, Ticket, Time};
use crate::config::Kind;
use crate::wire::{Bit, Code, Hardware, Transfer, Word};

/// How long after its code a device must show the new state.
const CHECK_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    Reset,
    PowerOn,
    PowerOff,
    HighVoltageOn,
    HighVoltageOff,
}

impl Switch {
    pub fn energises(self) -> bool {
        matches!(self, Self::PowerOn | Self::HighVoltageOn)
    }

    pub fn is_power(self) -> bool {
        matches!(self, Self::PowerOn | Self::PowerOff)
    }

    fn code(self) -> Code {
        match self {
            Self::Reset => Code::Reset,
            Self::PowerOn => Code::PowerOn,
            Self::PowerOff => Code::PowerOff,
            Self::HighVoltageOn => Code::HighVoltageOn,
            Self::HighVoltageOff => Code::HighVoltageOff,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// Read the status, to judge whether the device may be switched on.
    Look,
    Zero,
    Code,
    Check,
}

#[derive(Debug)]
pub struct Job {
    pub switch: Switch,
    pub not_before: Time,
    stage: Stage,
    ticket: Option<Ticket>,
}

impl Job {
    pub fn new(switch: Switch, ticket: Option<Ticket>) -> Self {
        let stage = match switch {
            Switch::PowerOn | Switch::HighVoltageOn => Stage::Look,
            Switch::PowerOff => Stage::Zero,
            Switch::Reset | Switch::HighVoltageOff => Stage::Code,
        };
        Self { switch, not_before: Time::ZERO, stage, ticket }
    }
}

impl Device {
    /// The bit that shows `POWERHV`.
    pub fn high_voltage_bit(&self) -> Bit {
        if self.spec.kind == Kind::Pulser { Bit::Pulsing } else { Bit::HighVoltage }
    }

    pub fn powering_on(&self) -> bool {
        self.warming.is_some() || self.jobs.iter().any(|job| job.switch == Switch::PowerOn)
    }

    /// Lets the stored value reach the card again, unless a power sequence still needs it at zero.
    pub fn unpark(&mut self) {
        let needs_zero = |job: &Job| job.switch.is_power() && job.stage != Stage::Look;
        self.settings.parked &= self.warming.is_some() || self.jobs.iter().any(needs_zero);
    }

    pub fn cancel(&mut self, which: impl Fn(Switch) -> bool, why: &Alarm) {
        let cancelled = self.jobs.iter().filter(|job| which(job.switch));
        self.answers.extend(cancelled.filter_map(|job| Some((job.ticket?, Err(why.clone())))));
        self.jobs.retain(|job| !which(job.switch));
    }

    pub fn sequence_step(&self, now: Time) -> Option<Transfer> {
        let job = self.jobs.front().filter(|job| now >= job.not_before)?;
        Some(match job.stage {
            Stage::Look | Stage::Check => Transfer::Poll,
            Stage::Zero if self.spec.kind.has_set_value() => Transfer::Set(Word::ZERO),
            Stage::Zero | Stage::Code => Transfer::Function(job.switch.code()),
        })
    }

    /// The running sequence, if it waits for something that happened at this time.
    fn running(&self, time: Time) -> Option<(Switch, Stage)> {
        self.jobs.front().filter(|job| time >= job.not_before).map(|job| (job.switch, job.stage))
    }

    fn advance(&mut self, stage: Stage, not_before: Time) {
        if let Some(job) = self.jobs.front_mut() {
            (job.stage, job.not_before) = (stage, not_before);
        }
    }

    fn succeed(&mut self) {
        self.waiting.extend(self.jobs.pop_front().and_then(|job| job.ticket));
    }

    fn fail(&mut self, why: Alarm) {
        self.answers.extend(self.jobs.pop_front().and_then(|job| Some((job.ticket?, Err(why)))));
    }

    fn refuse(&mut self, why: &str) {
        self.errors.log(Error::Refused);
        self.fail(Alarm::write(format!("{} {why}", self.spec.name)));
    }

    pub fn sequence_polled(&mut self, began: Time, status: Hardware) {
        match self.running(began) {
            Some((switch, Stage::Look)) => self.look(switch, status),
            Some((switch, Stage::Check)) => self.check(began, switch, status),
            _ => {}
        }
        match self.warming {
            Some(_) if self.warm(status) => self.powered(),
            Some(limit) if began >= limit => (self.warming, self.failure) = (None, Some(Error::NotOn)),
            _ => {}
        }
    }

    fn warm(&self, status: Hardware) -> bool {
        status.has(Bit::On) && (self.spec.kind != Kind::Pulser || status.has(Bit::Ready))
    }

    fn powered(&mut self) {
        (self.warming, self.failure) = (None, None);
        self.unpark();
        self.send_value();
    }

    fn look(&mut self, switch: Switch, status: Hardware) {
        let on = status.has(Bit::On);
        match switch {
            Switch::HighVoltageOn if self.warming.is_some() => self.refuse("is still warming up"),
            Switch::HighVoltageOn if !on => self.refuse("is off: switch POWER on first"),
            Switch::HighVoltageOn => self.advance(Stage::Code, Time::ZERO),
            // The sequence would drop a running supply to zero.
            _ if self.warming.is_some() || on && !self.settings.parked => self.succeed(),
            _ if !on && self.spec.transformer && status.has(Bit::TransformerUp) => {
                self.refuse("can't be switched on until its transformer has run down to zero");
            }
            _ => {
                self.settings.parked = true;
                if self.spec.power_rack {
                    self.settings.value = 0.0;
                }
                self.advance(Stage::Zero, Time::ZERO);
            }
        }
    }

    fn check(&mut self, now: Time, switch: Switch, status: Hardware) {
        let (reached, error) = match switch {
            Switch::PowerOn => (self.warm(status), Error::NotOn),
            Switch::PowerOff => (!status.has(Bit::On), Error::NotOff),
            Switch::HighVoltageOn => (status.has(self.high_voltage_bit()), Error::HighVoltageNotOn),
            _ => (!status.has(self.high_voltage_bit()), Error::HighVoltageNotOff),
        };
        if reached {
            self.succeed();
            self.failure = None;
            if switch == Switch::PowerOn {
                self.powered();
            }
        } else if switch == Switch::PowerOn && self.spec.warm_up > CHECK_AFTER {
            // The request ends here, so that its record is free to switch the device off again.
            self.succeed();
            self.warming = Some(now + self.spec.warm_up - CHECK_AFTER);
        } else {
            self.failure = Some(error);
            self.fail(Alarm::write(format!("{} {}", self.spec.name, error.text())));
        }
    }

    pub fn sequence_missed(&mut self, began: Time, alarm: &Alarm) {
        match self.running(began) {
            Some((_, Stage::Look)) => self.fail(alarm.clone()),
            Some((_, Stage::Check)) => self.advance(Stage::Check, began + CYCLE),
            _ => {}
        }
    }

    pub fn sequence_wrote(&mut self, now: Time, transfer: Transfer, result: Result<(), Alarm>) {
        let Some(&Job { switch, stage, .. }) = self.jobs.front() else { return };
        match (transfer, stage, result) {
            // Never switch on unless the card is known to hold zero. Switching off goes ahead regardless.
            (Transfer::Set(_), Stage::Zero | Stage::Code, Err(alarm)) if switch == Switch::PowerOn => self.fail(alarm),
            (Transfer::Set(_), Stage::Zero, _) => self.advance(Stage::Code, now + self.timing.lead),
            (Transfer::Function(Code::Reset), _, result) => {
                self.send_all();
                match result {
                    Ok(()) => self.succeed(),
                    Err(alarm) => self.fail(alarm),
                }
            }
            // A code is never repeated. Whether it arrived, the check will tell.
            (Transfer::Function(code), _, _) if code.switches() => self.advance(Stage::Check, now + CHECK_AFTER),
            _ => {}
        }
    }
}
