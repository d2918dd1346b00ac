//! One device: what is known of it, and what it is owed.

use std::collections::VecDeque;
use std::time::Duration;

use asynd_port::{Alarm, Status};

use super::errors::{Error, ErrorLog};
use super::saved::SavedDevice;
use super::sequence::{Job, Switch};
use super::{Answer, CYCLE, Ticket, Time, Timing};
use crate::config::Spec;
use crate::wire::{Bit, Code, Sample, Transfer, Word};

/// A card counts as absent after this many failed polls in a row, so one lost datagram doesn't stop its refresh.
const MISSES: u8 = 3;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// What outlives the daemon.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Settings {
    pub value: f64,
    pub comparator: bool,
    pub emergency: bool,
    /// A power sequence has zeroed the card, and the stored value waits for power-on or the operator.
    pub parked: bool,
    /// The cold start is still owed.
    pub cold: bool,
}

/// Writes that don't wait for the next refresh.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Due {
    /// The set value has become zero. This goes before all else, also to a card that seems absent.
    pub zero: bool,
    pub value: bool,
    pub comparator: bool,
    pub interlock: bool,
}

pub struct Device {
    pub spec: Spec,
    pub timing: Timing,
    pub settings: Settings,
    pub sample: Result<Sample, Alarm>,
    pub online: bool,
    pub tried: bool,
    pub local: bool,
    /// Read in this cycle.
    pub fresh: bool,
    /// Not polled since a switching code.
    pub held: bool,
    /// Take the lower of the stored and the first measured value.
    pub cautious: bool,
    pub last_poll: Option<Time>,
    pub due: Due,
    pub jobs: VecDeque<Job>,
    /// When the warm-up must have ended.
    pub warming: Option<Time>,
    /// Stays until a sequence succeeds or the device is reset.
    pub failure: Option<Error>,
    pub write_fault: Option<Alarm>,
    pub errors: ErrorLog,
    /// Accepted requests, answered once nothing is due.
    pub waiting: Vec<Ticket>,
    pub answers: Vec<Answer>,
    misses: u8,
    quiet_until: Time,
}

impl Device {
    pub fn new(spec: Spec, timing: Timing, saved: Option<&SavedDevice>) -> Self {
        let mut settings = saved.map_or(Settings { cold: true, ..Settings::default() }, SavedDevice::settings);
        settings.comparator &= spec.comparator;
        // Sequences and the loop may leave a value between zero and the nearer limit.
        let possible = (spec.limits.0.min(0.0)..=spec.limits.1.max(0.0)).contains(&settings.value);
        if !possible || settings.emergency || settings.cold {
            settings.value = 0.0;
        }
        // The daemon before this one may have sent a switching code as its last act.
        let held = saved.is_none_or(|saved| saved.switching);
        Self {
            sample: Err(Alarm::invalid(Status::Udf, format!("{}: not read yet", spec.name))),
            spec,
            timing,
            settings,
            online: false,
            tried: false,
            local: false,
            fresh: false,
            held,
            cautious: false,
            last_poll: None,
            due: Due::default(),
            jobs: VecDeque::new(),
            warming: None,
            failure: (!possible).then_some(Error::SavedValue),
            write_fault: None,
            errors: ErrorLog::default(),
            waiting: Vec::new(),
            answers: Vec::new(),
            misses: 0,
            quiet_until: if held { timing.hold } else { Time::ZERO },
        }
    }

    /// Whether the card may get a code. Every transfer passes this test.
    pub fn free(&self, now: Time) -> bool {
        now >= self.quiet_until
    }

    pub fn word(&self) -> Word {
        if self.settings.parked { Word::ZERO } else { self.spec.word(self.settings.value) }
    }

    pub fn switching(&self) -> bool {
        self.held || !self.jobs.is_empty()
    }

    /// Whether this cycle may leave the device out: it is at zero, nothing is going on, and it was read lately.
    pub fn rests(&self, now: Time, period: Duration) -> bool {
        let busy = self.held || self.misses > 0 || self.warming.is_some() || self.settings.emergency;
        let read_lately = self.last_poll.is_some_and(|last| now + CYCLE / 2 < last + period);
        period > CYCLE && !busy && self.word() == Word::ZERO && read_lately
    }

    pub fn probe_due(&self, now: Time, eager: bool) -> bool {
        !self.online && (eager || self.last_poll.is_none_or(|last| now >= last + PROBE_INTERVAL))
    }

    pub fn zero_due(&self, now: Time) -> bool {
        self.due.zero && self.free(now)
    }

    /// Makes the set value due, and first of all if it is zero.
    pub fn send_value(&mut self) {
        if self.spec.kind.has_set_value() {
            self.due.value = true;
            self.due.zero = self.word() == Word::ZERO;
        }
    }

    fn writable(&self) -> bool {
        self.online && (!self.local || self.settings.emergency)
    }

    pub fn value_refresh(&self) -> Option<Transfer> {
        (self.writable() && self.spec.kind.has_set_value()).then(|| Transfer::Set(self.word()))
    }

    pub fn comparator_refresh(&self) -> Option<Transfer> {
        // With its comparator off a supply ignores the set value, and so it would an emergency's zero.
        let on = self.settings.comparator || self.settings.emergency;
        let code = if on { Code::ComparatorOn } else { Code::ComparatorOff };
        (self.writable() && self.spec.comparator).then_some(Transfer::Function(code))
    }

    /// The next transfer that a request or a change of state has caused.
    pub fn requested(&self, now: Time) -> Option<Transfer> {
        if !self.free(now) {
            return None;
        }
        self.sequence_step(now)
            .or_else(|| self.value_refresh().filter(|_| self.due.value))
            .or_else(|| self.comparator_refresh().filter(|_| self.due.comparator))
            .or_else(|| self.due.interlock.then_some(Transfer::EnableInterlock))
    }

    pub fn deadline(&self) -> Option<Time> {
        let wanted = if self.due == Due::default() { self.jobs.front()?.not_before } else { Time::ZERO };
        Some(wanted.max(self.quiet_until))
    }

    pub fn polled(&mut self, began: Time, sample: Sample) {
        let was_in_reach = self.online && !self.local;
        (self.online, self.tried, self.fresh, self.held, self.misses) = (true, true, true, false, 0);
        (self.sample, self.last_poll, self.local) = (Ok(sample), Some(began), !sample.status.has(Bit::Remote));
        if std::mem::take(&mut self.cautious) {
            let measured = sample.first.fraction().max(0.0);
            if measured < self.settings.value / self.spec.nominal {
                self.settings.value = measured * self.spec.nominal;
            }
        }
        self.sequence_polled(began, sample.status);
        if self.local {
            self.cancel(|_| true, &Alarm::write(format!("{} is in local mode", self.spec.name)));
        } else if self.settings.cold {
            self.jobs.push_back(Job::new(Switch::Reset, None));
            self.settings.cold = false;
        } else if !was_in_reach {
            self.send_all();
        }
    }

    pub fn send_all(&mut self) {
        self.send_value();
        (self.due.comparator, self.due.interlock) = (true, true);
    }

    pub fn missed(&mut self, began: Time, alarm: Alarm) {
        (self.tried, self.held, self.last_poll) = (true, false, Some(began));
        self.misses = self.misses.saturating_add(1);
        self.sequence_missed(began, &alarm);
        if self.misses >= MISSES {
            let zero = self.due.zero;
            self.lose(alarm);
            self.due.zero = zero;
        } else {
            self.sample = Err(alarm);
        }
    }

    /// The card is out of reach. No command waits for its return.
    pub fn lose(&mut self, alarm: Alarm) {
        self.cancel(|_| true, &alarm);
        (self.online, self.tried, self.sample) = (false, true, Err(alarm));
        (self.due, self.warming, self.write_fault) = (Due::default(), None, None);
    }

    pub fn wrote(&mut self, now: Time, transfer: Transfer, result: Result<(), Alarm>) {
        match transfer {
            Transfer::Set(_) => {
                (self.due.zero, self.due.value) = (false, false);
                self.write_fault = result.clone().err();
            }
            Transfer::Function(code) if code.switches() => {
                // Counted from the transfer's end and whatever its result: the code may have arrived until now.
                (self.quiet_until, self.held) = (now + self.timing.hold, true);
            }
            Transfer::Function(_) => self.due.comparator = false,
            Transfer::EnableInterlock => self.due.interlock = false,
            Transfer::Poll => {}
        }
        self.sequence_wrote(now, transfer, result);
    }

    pub fn review(&mut self, unprotected: bool, answers: &mut Vec<Answer>) {
        // What can't be sent now is sent when the card is back in reach.
        self.due.value &= self.value_refresh().is_some();
        self.due.comparator &= self.comparator_refresh().is_some();
        self.due.interlock &= self.writable();
        answers.append(&mut self.answers);
        if self.due == Due::default() {
            answers.extend(self.waiting.drain(..).map(|ticket| (ticket, Ok(()))));
        }
        let lasting = [
            self.settings.emergency.then_some(Error::Emergency),
            (self.tried && self.sample.is_err() || self.write_fault.is_some()).then_some(Error::Timeout),
            self.sample.as_ref().is_ok_and(|sample| sample.status.interlock()).then_some(Error::Interlock),
            unprotected.then_some(Error::Unprotected),
            self.failure,
        ];
        self.errors.update(lasting);
    }
}
