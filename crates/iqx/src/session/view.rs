//! Reads of properties: the model's state as values and alarms.

use asynd_port::{Alarm, Array, Direction, Severity, Status, Update, Value};

use super::device::Device;
use super::errors::Error;
use super::sequence::Switch;
use super::{Model, Property};
use crate::config::Kind;
use crate::wire::{Bit, Hardware, Sample};

/// A hardware warning is any of these bits low.
const WARNING_MASK: u32 = Bit::TransformerUp.mask() | Bit::Ready.mask() | Bit::Pulsing.mask();
/// `INFOSTAT` word 2: a DC device is active for all 16 virtual accelerators.
const ALL_ACTIVE: u32 = 0xFFFF_0000;
/// `INFOSTAT` word 20: the default and the present mode are both 2, "command".
const COMMAND_MODE: u32 = 0x0002_0002;

impl Model {
    /// An output shows what the model wants, an input what the card last said.
    pub fn read(&self, index: usize, property: Property, direction: Direction) -> Update {
        let device = &self.devices[index];
        let (spec, protection) = (&device.spec, self.protection.as_ref());
        let measured =
            |value: &dyn Fn(&Sample) -> Value| Update::from(device.sample.as_ref().map(value).map_err(Alarm::clone));
        let stored = |value: Value, alarm: Option<Alarm>| Update {
            alarm: device.sample.clone().err().or(alarm),
            ..Update::value(value)
        };
        let output = direction == Direction::Output;
        match property {
            Property::Init | Property::Reset | Property::CopySet => stored(Value::Int(0), None),
            Property::Active => stored(Value::Int(1), None),
            Property::Status => measured(&|sample| Value::Int(device.status_word(sample.status).into())),
            Property::Power => measured(&|sample| {
                let wanted = device.wanted(Switch::PowerOn, Switch::PowerOff).or(device.warming.map(|_| true));
                (!wanted.filter(|_| output).unwrap_or(sample.status.has(Bit::On))).into()
            }),
            Property::PowerHv => measured(&|sample| {
                let wanted = device.wanted(Switch::HighVoltageOn, Switch::HighVoltageOff);
                (!wanted.filter(|_| output).unwrap_or(sample.status.has(device.high_voltage_bit()))).into()
            }),
            Property::VoltageSet | Property::PressureSet => stored(device.settings.value.into(), device.value_alarm()),
            Property::VoltageActual if spec.kind != Kind::Gas => {
                measured(&|sample| (sample.first.fraction() * spec.nominal + 0.0).into())
            }
            Property::VoltageActual | Property::CurrentActual => {
                measured(&|sample| (sample.second.fraction() * spec.nominal_second + 0.0).into())
            }
            Property::PressureActual => measured(&|sample| spec.pressure(sample.first).into()),
            Property::Comparator if output => stored(device.settings.comparator.into(), None),
            Property::Comparator => measured(&|sample| sample.status.has(Bit::Comparator).into()),
            Property::Threshold => stored(protection.map_or(0.0, |protection| protection.threshold).into(), None),
            Property::CurrentControl => {
                let on = protection.is_some_and(|protection| protection.on);
                match protection.and_then(|protection| protection.hindrance(&self.devices)) {
                    Some(alarm) if self.outage.is_none() => Update::value(on).with_alarm(alarm),
                    _ => stored(on.into(), None),
                }
            }
            Property::Version => Update::value(version(spec.kind).as_str()),
            Property::InfoStat => measured(&|sample| Array::U32(device.infostat(sample.status)).into()),
            Property::EqmError => Update::value(Array::U32(device.errors.eqmerror())),
            Property::State => device.state(),
            Property::Online => Update::value(device.online),
        }
    }

    /// 1 while any device is held at zero.
    pub fn read_emergency(&self) -> Update {
        let mut latched = self.devices.iter().filter(|device| device.settings.emergency).peekable();
        let update = Update::value(latched.peek().is_some());
        match latched
            .find(|device| device.spec.kind.has_set_value() && (!device.online || device.write_fault.is_some()))
        {
            Some(device) => {
                let cause = format!("{} may not have got its zero", device.spec.name);
                update.with_alarm(Alarm::new(Status::Comm, Severity::Major, cause))
            }
            None => update,
        }
    }

    /// The gravest thing that is wrong with a device, for the log.
    pub fn problem(&self, index: usize) -> Option<String> {
        let device = &self.devices[index];
        let bus_fault = device.sample.as_ref().err().filter(|_| device.tried).or(device.write_fault.as_ref());
        match bus_fault {
            Some(alarm) => Some(alarm.cause.to_string()),
            None => device.errors.lasting().next().map(|error| format!("{} {}", device.spec.name, error.text())),
        }
    }
}

/// Four fields of 12 characters: the request layer, the model, the bus driver, the variant. Here the first three are
/// one program.
fn version(kind: Kind) -> String {
    let version = concat!("asynd ", env!("CARGO_PKG_VERSION"));
    format!("{version:<12.12}{version:<12.12}{version:<12.12}{:<12.12}", kind.name())
}

impl Device {
    /// Where the latest of these two sequences is heading.
    fn wanted(&self, on: Switch, off: Switch) -> Option<bool> {
        self.jobs.iter().rev().find(|job| job.switch == on || job.switch == off).map(|job| job.switch == on)
    }

    fn value_alarm(&self) -> Option<Alarm> {
        let on = self.sample.as_ref().is_ok_and(|sample| sample.status.has(Bit::On));
        let withheld = on && self.settings.parked && self.settings.value != 0.0;
        self.write_fault.clone().or_else(|| {
            (withheld && !self.switching() && self.warming.is_none())
                .then(|| Alarm::new(Status::State, Severity::Minor, "on, but at zero: set the value again"))
        })
    }

    fn status_word(&self, hardware: Hardware) -> u32 {
        let software_warning = self.errors.lasting().any(|error| !matches!(error, Error::Emergency | Error::Interlock));
        let summary = [
            (0, hardware.has(Bit::On)),
            (1, hardware.has(Bit::Remote)),
            (4, !self.settings.emergency),
            (5, !hardware.interlock()),
            (6, hardware.0 & WARNING_MASK == WARNING_MASK),
            (7, !software_warning),
        ];
        summary.into_iter().fold(hardware.0, |word, (bit, high)| word | u32::from(high) << bit)
    }

    fn infostat(&self, hardware: Hardware) -> Vec<u32> {
        let mut words = vec![0; 25];
        words[0] = self.status_word(hardware);
        words[1] = ALL_ACTIVE;
        words[2] = self.errors.lasting().next().map_or(0, |error| error as u32);
        words[19] = COMMAND_MODE;
        words[21] = WARNING_MASK;
        words
    }

    fn state(&self) -> Update {
        let interlock = self.errors.lasting().any(|error| error == Error::Interlock);
        let (word, error) = match self.failure {
            _ if !self.tried => ("starting", None),
            _ if !self.online => ("offline", Some(Error::Timeout)),
            _ if self.settings.emergency => ("emergency", Some(Error::Emergency)),
            _ if self.sample.is_err() || self.write_fault.is_some() => ("error", Some(Error::Timeout)),
            _ if interlock => ("interlock", Some(Error::Interlock)),
            _ if self.local => ("local", None),
            _ if self.switching() => ("switching", None),
            _ if self.warming.is_some() => ("warming up", None),
            Some(failure) => ("error", Some(failure)),
            None => ("ready", None),
        };
        let alarm =
            |error: Error| Alarm::new(Status::State, Severity::Major, format!("{} {}", self.spec.name, error.text()));
        Update { alarm: error.map(alarm), ..Update::value(word) }
    }
}
