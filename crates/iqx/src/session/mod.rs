//! The device model: requests, bus results and the time go in; transfers and answers come out.
//!
//! The caller pulls one transfer at a time with [`Model::next`] and reports its result with [`Model::complete`].
//! Nothing waits in a queue as a finished word, so a card always gets the value in force at that moment.

mod device;
mod errors;
mod property;
mod protection;
mod requests;
mod saved;
mod sequence;
mod view;

use std::collections::VecDeque;
use std::time::Duration;

use asynd_port::Alarm;

use crate::config::{Bus, Setup};
use crate::wire::{Fault, Outcome, Transfer, Word};
use device::Device;
pub use property::{Property, Shape};
use protection::Protection;
pub use saved::Saved;

pub const CYCLE: Duration = Duration::from_millis(200);

/// Time since the model began.
pub type Time = Duration;

/// Names a request until it is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub u64);

pub type Answer = (Ticket, Result<(), Alarm>);

#[derive(Clone, Copy, Debug)]
struct Timing {
    /// How long a card gets no code after a switching code.
    hold: Duration,
    /// How long the zero of a power sequence goes ahead of its code.
    lead: Duration,
}

impl Timing {
    fn of(bus: &Bus) -> Self {
        match bus {
            Bus::Etherbone(_) => Self { hold: Duration::from_millis(600), lead: Duration::ZERO },
            // Records pass a write on later, and a set value and a code may take different ways.
            Bus::Records => Self { hold: Duration::from_millis(700), lead: Duration::from_millis(250) },
        }
    }
}

/// A piece of the cycle's work.
#[derive(Clone, Copy, Debug)]
enum Step {
    Poll(usize),
    Regulate,
    RefreshValue(usize),
    RefreshComparator(usize),
}

pub struct Model {
    devices: Vec<Device>,
    protection: Option<Protection>,
    idle_period: Duration,
    /// What is left of this cycle: the loop's part, the rest, and the absent cards.
    protective: VecDeque<Step>,
    routine: VecDeque<Step>,
    probes: VecDeque<usize>,
    /// Requests and routine work take turns, and so do the devices, so that a busy client starves nothing.
    routine_turn: bool,
    last_served: usize,
    /// The transfer under way: its device, and when it began.
    flight: Option<(usize, Transfer, Time)>,
    outage: Option<Alarm>,
    /// Emergency requests that wait for their zeros to go out.
    emergencies: Vec<Ticket>,
    answers: Vec<Answer>,
}

impl Model {
    /// A device that `saved` doesn't know gets a cold start.
    pub fn new(setup: &Setup, saved: &Saved) -> Self {
        let timing = Timing::of(&setup.bus);
        let mut devices: Vec<_> =
            setup.devices.iter().map(|spec| Device::new(spec.clone(), timing, saved.device(spec))).collect();
        let protection = setup.protection.map(|pair| Protection::new(pair, &mut devices, saved.protection.as_ref()));
        Self {
            devices,
            protection,
            idle_period: setup.idle_period,
            protective: VecDeque::new(),
            routine: VecDeque::new(),
            probes: VecDeque::new(),
            routine_turn: false,
            last_served: 0,
            flight: None,
            outage: None,
            emergencies: Vec::new(),
            answers: Vec::new(),
        }
    }

    /// Whether the last cycle's work is done. Probing absent cards doesn't count: it fills the time that is left.
    pub fn cycle_done(&self) -> bool {
        self.protective.is_empty() && self.routine.is_empty()
    }

    pub fn begin_cycle(&mut self, now: Time) {
        self.devices.iter_mut().for_each(|device| device.fresh = false);
        let pair = self.protection.as_ref().filter(|protection| protection.on).map(|protection| protection.pair);
        let in_loop = |index: usize| pair.is_some_and(|pair| pair.sensor == index || pair.cathode == index);
        let online = || (0..self.devices.len()).filter(|&index| self.devices[index].online);

        self.protective = online().filter(|&index| in_loop(index)).map(Step::Poll).collect();
        self.protective.extend(pair.iter().flat_map(|pair| [Step::Regulate, Step::RefreshValue(pair.cathode)]));

        let due = |index: &usize| in_loop(*index) || !self.devices[*index].rests(now, self.idle_period);
        self.routine = online().filter(due).filter(|&index| !in_loop(index)).map(Step::Poll).collect();
        for index in online().filter(due) {
            if pair.is_none_or(|pair| pair.cathode != index) {
                self.routine.push_back(Step::RefreshValue(index));
            }
            if self.devices[index].spec.comparator {
                self.routine.push_back(Step::RefreshComparator(index));
            }
        }

        let wanted = |index: &usize| self.devices[*index].probe_due(now, in_loop(*index) || self.outage.is_some());
        self.probes = (0..self.devices.len()).filter(wanted).collect();
        self.probes.make_contiguous().sort_by_key(|&index| self.devices[index].last_poll);
    }

    /// The transfer to make now, with the index of its device.
    pub fn next(&mut self, now: Time) -> Option<(usize, Transfer)> {
        let (index, transfer) = self.choose(now)?;
        self.flight = Some((index, transfer, now));
        Some((index, transfer))
    }

    fn choose(&mut self, now: Time) -> Option<(usize, Transfer)> {
        if let Some(index) = self.devices.iter().position(|device| device.zero_due(now)) {
            return Some((index, Transfer::Set(self.devices[index].word())));
        }
        while let Some(step) = self.protective.pop_front() {
            if let Some(work) = self.work(step, now) {
                return Some(work);
            }
        }
        self.routine_turn = !self.routine_turn;
        let work = if self.routine_turn {
            self.next_routine(now).or_else(|| self.next_requested(now))
        } else {
            self.next_requested(now).or_else(|| self.next_routine(now))
        };
        work.or_else(|| {
            let index = std::iter::from_fn(|| self.probes.pop_front()).find(|&index| self.devices[index].free(now))?;
            Some((index, Transfer::Poll))
        })
    }

    fn next_routine(&mut self, now: Time) -> Option<(usize, Transfer)> {
        loop {
            let step = self.routine.pop_front()?;
            if let Some(work) = self.work(step, now) {
                return Some(work);
            }
        }
    }

    fn next_requested(&mut self, now: Time) -> Option<(usize, Transfer)> {
        let count = self.devices.len();
        let mut turns = (1..=count).map(|offset| (self.last_served + offset) % count);
        let (index, transfer) = turns.find_map(|index| Some((index, self.devices[index].requested(now)?)))?;
        self.last_served = index;
        Some((index, transfer))
    }

    fn work(&mut self, step: Step, now: Time) -> Option<(usize, Transfer)> {
        let (index, transfer) = match step {
            Step::Poll(index) => (index, Transfer::Poll),
            Step::RefreshValue(index) => (index, self.devices[index].value_refresh()?),
            Step::RefreshComparator(index) => (index, self.devices[index].comparator_refresh()?),
            Step::Regulate => {
                self.protection.as_mut()?.regulate(&mut self.devices);
                return None;
            }
        };
        self.devices[index].free(now).then_some((index, transfer))
    }

    /// The result of the transfer that [`next`](Self::next) gave.
    pub fn complete(&mut self, now: Time, outcome: Outcome) {
        let Some((index, transfer, began)) = self.flight.take() else { return };
        let device = &mut self.devices[index];
        let (outcome, outage) = match outcome {
            Ok(sample) => (Ok(sample), None),
            Err(Fault::Timeout(cause)) => (Err(Alarm::timeout(format!("{}: {cause}", device.spec.name))), None),
            Err(Fault::Down(cause)) => (Err(Alarm::comm(cause.as_str())), Some(Alarm::comm(cause))),
        };
        match (transfer, outcome) {
            (Transfer::Poll, Ok(Some(sample))) => device.polled(began, sample),
            (Transfer::Poll, Err(alarm)) => device.missed(began, alarm),
            (_, outcome) => device.wrote(now, transfer, outcome.map(drop)),
        }
        if let Some(alarm) = &outage {
            self.devices.iter_mut().for_each(|device| device.lose(alarm.clone()));
            self.protective.clear();
            self.routine.clear();
            self.probes.clear();
        }
        self.outage = outage;
        self.review();
    }

    /// When [`next`](Self::next), having nothing now, may have something without a new cycle or request.
    pub fn deadline(&self) -> Option<Time> {
        self.devices.iter().filter_map(Device::deadline).min()
    }

    pub fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    /// Why no card can be reached, while that is so.
    pub fn outage(&self) -> Option<&Alarm> {
        self.outage.as_ref()
    }

    pub fn online(&self, index: usize) -> bool {
        self.devices[index].online
    }

    /// Whether the first attempt to read this device has ended.
    pub fn tried(&self, index: usize) -> bool {
        self.devices[index].tried
    }

    /// The word that a device with a saved value is meant to hold.
    pub fn restored_word(&self, index: usize) -> Option<Word> {
        let device = &self.devices[index];
        (!device.settings.cold && device.spec.kind.has_set_value()).then(|| device.word())
    }

    /// Draws the conclusions of a change: logs new errors and collects the answers.
    fn review(&mut self) {
        let unprotected = self.protection.as_ref().filter(|protection| protection.hindrance(&self.devices).is_some());
        let unprotected = unprotected.map(|protection| protection.pair.cathode);
        for (index, device) in self.devices.iter_mut().enumerate() {
            device.review(unprotected == Some(index), &mut self.answers);
        }
        if !self.devices.iter().any(|device| device.due.zero) {
            self.answers.extend(self.emergencies.drain(..).map(|ticket| (ticket, Ok(()))));
        }
    }
}
