//! Writes to properties: what is refused, and what an accepted one changes.

use asynd_port::Alarm;

use super::errors::Error;
use super::sequence::{Job, Switch};
use super::{Model, Property, Ticket};

/// Sequences that one device holds at once. Each takes about a second, so none starts long after its request.
const MAX_JOBS: usize = 3;

struct Refusal(Error, String);

fn refuse<T>(why: &str) -> Result<T, Refusal> {
    Err(Refusal(Error::Refused, why.to_owned()))
}

fn flag(value: f64) -> Result<bool, Refusal> {
    if value == 0.0 || value == 1.0 { Ok(value == 1.0) } else { refuse("takes only 0 or 1 here") }
}

fn within(value: f64, (low, high): (f64, f64)) -> Result<f64, Refusal> {
    if (low..=high).contains(&value) {
        Ok(value)
    } else {
        Err(Refusal(Error::OutOfLimits, format!("takes {low} to {high}, not {value}")))
    }
}

impl Model {
    /// The answer comes from [`take_answers`](Self::take_answers): a refusal at once, success when the card has been
    /// written or the sequence has ended.
    pub fn write(&mut self, ticket: Ticket, index: usize, property: Property, value: f64) {
        let device = &self.devices[index];
        // One failed poll must not keep anyone from switching off.
        let switches_off = matches!(property, Property::Power | Property::PowerHv) && value == 1.0 && device.online;
        if let (Err(alarm), false) = (&device.sample, switches_off) {
            self.answers.push((ticket, Err(alarm.clone())));
        } else if let Err(Refusal(error, why)) = self.apply(ticket, index, property, value) {
            let device = &mut self.devices[index];
            device.errors.log(error);
            self.answers.push((ticket, Err(Alarm::write(format!("{} {why}", device.spec.name)))));
        }
        self.review();
    }

    /// Never refused: a card that is out of reach gets its zero when it is back.
    pub fn emergency(&mut self, ticket: Ticket) {
        for device in &mut self.devices {
            let repeated = std::mem::replace(&mut device.settings.emergency, true);
            device.settings.value = 0.0;
            device.cancel(Switch::energises, &Alarm::write("cancelled by an emergency"));
            if !repeated {
                device.send_value();
                device.due.comparator = true;
            }
        }
        self.emergencies.push(ticket);
        self.review();
    }

    fn apply(&mut self, ticket: Ticket, index: usize, property: Property, value: f64) -> Result<(), Refusal> {
        match (property, &mut self.protection) {
            (Property::Threshold, Some(protection)) => {
                protection.threshold = within(value, (0.0, self.devices[index].spec.nominal_second.abs()))?;
            }
            (Property::CurrentControl, Some(protection)) => protection.switch(flag(value)?),
            (Property::Active | Property::CopySet, _) => return refuse("runs DC: it has no virtual accelerators"),
            // A button that falls back, or a tool that restores zeros, must not reset anything.
            (Property::Init | Property::Reset, _) if !flag(value)? => {}
            _ if self.devices[index].local => return refuse("is in local mode"),
            (Property::Init | Property::Reset, _) => return self.restart(ticket, index, property == Property::Init),
            (Property::Power, _) => {
                return self.switch(ticket, index, if flag(value)? { Switch::PowerOff } else { Switch::PowerOn });
            }
            (Property::PowerHv, _) => {
                let switch = if flag(value)? { Switch::HighVoltageOff } else { Switch::HighVoltageOn };
                return self.switch(ticket, index, switch);
            }
            (Property::VoltageSet | Property::PressureSet, _) => return self.set_value(ticket, index, value),
            (Property::Comparator, _) => return self.set_comparator(ticket, index, flag(value)?),
            _ => return refuse("can't write this property"),
        }
        self.answers.push((ticket, Ok(())));
        Ok(())
    }

    fn set_value(&mut self, ticket: Ticket, index: usize, value: f64) -> Result<(), Refusal> {
        let device = &self.devices[index];
        let (value, before) = (within(value, device.spec.limits)?, device.settings.value);
        if value != 0.0 && device.settings.emergency {
            return refuse("is held at zero by an emergency: write its RESET");
        }
        if value != 0.0 && device.spec.power_rack && device.powering_on() {
            return refuse("must stay at zero until it is on");
        }
        let in_force = if device.settings.parked { 0.0 } else { before };
        let protection = self.protection.as_ref().filter(|protection| protection.pair.cathode == index);
        if value.abs() > in_force.abs()
            && let Some(why) = protection.and_then(|protection| protection.bars_increase(&self.devices))
        {
            return refuse(why);
        }
        let device = &mut self.devices[index];
        device.settings.value = value;
        device.failure.take_if(|failure| *failure == Error::SavedValue);
        device.unpark();
        // Only a change may go ahead of the cycle, or a client that keeps writing zero would starve it.
        if value == before {
            device.due.value = true;
        } else {
            device.send_value();
        }
        device.waiting.push(ticket);
        Ok(())
    }

    fn set_comparator(&mut self, ticket: Ticket, index: usize, on: bool) -> Result<(), Refusal> {
        if !on && self.protection.as_ref().is_some_and(|protection| protection.on && protection.pair.cathode == index) {
            return refuse("needs its comparator while CURRCTRL is on");
        }
        let device = &mut self.devices[index];
        (device.settings.comparator, device.due.comparator) = (on, true);
        device.waiting.push(ticket);
        Ok(())
    }

    fn switch(&mut self, ticket: Ticket, index: usize, switch: Switch) -> Result<(), Refusal> {
        let device = &mut self.devices[index];
        let overruled = Alarm::write("overruled by a later request to switch off");
        match switch {
            Switch::PowerOn | Switch::HighVoltageOn if device.settings.emergency => {
                return refuse("is held at zero by an emergency: write its RESET");
            }
            Switch::PowerOff => device.cancel(Switch::energises, &overruled),
            Switch::HighVoltageOff => device.cancel(|other| other == Switch::HighVoltageOn, &overruled),
            _ => {}
        }
        let first_off = matches!(switch, Switch::PowerOff | Switch::HighVoltageOff)
            && device.jobs.iter().all(|job| job.switch != switch);
        if device.jobs.len() >= MAX_JOBS && !first_off {
            return refuse("is still switching");
        }
        device.jobs.push_back(Job::new(switch, Some(ticket)));
        if switch == Switch::PowerOff {
            (device.settings.parked, device.warming) = (true, None);
            device.send_value();
        }
        Ok(())
    }

    /// The model changes now and the card later, so an emergency that comes between is not undone.
    fn restart(&mut self, ticket: Ticket, index: usize, cold: bool) -> Result<(), Refusal> {
        self.switch(ticket, index, Switch::Reset)?;
        let device = &mut self.devices[index];
        (device.settings.emergency, device.failure) = (false, None);
        if cold {
            (device.settings.value, device.settings.comparator) = (0.0, false);
            // For either device of the loop: left on with a threshold of zero, it would run the cathode down.
            let involved = |protection: &&mut super::Protection| {
                protection.pair.sensor == index || protection.pair.cathode == index
            };
            if let Some(protection) = self.protection.as_mut().filter(involved) {
                protection.threshold = 0.0;
                protection.switch(false);
            }
        }
        device.unpark();
        Ok(())
    }
}
