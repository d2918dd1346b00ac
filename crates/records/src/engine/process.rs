//! What happens around every run of a record: the active and disable checks, the time stamp, the forward link.

use asynd_port::{Severity, Status, Timestamp};

use super::event::{ALARM, CHANGE, VALUE};
use super::{Cx, Slot};
use crate::field::*;
use crate::scan::PASSIVE;
use crate::worker::Job;

/// An active record that is asked this often gets a `SCAN` alarm.
const MAX_MISSED: u8 = 10;
/// A chain of links goes on in a new thread, with a stack of its own, at this depth and after each further stretch.
const FIRST_STRETCH: usize = 150;
const STRETCH: usize = 10_000;
const STRETCH_STACK: usize = 128 << 20;
/// `TSE`: the device gives the time.
pub(super) const DEVICE_TIME: i64 = -2;

impl Cx<'_> {
    /// Tells whether the record's input or output worked.
    #[inline]
    pub fn process(&mut self, r: Slot) -> bool {
        if self[r].pact {
            self.miss(r);
            return true;
        }
        self[r].lcnt = 0;
        let asked = !self[r].is_set(SDIS) || self.fetch(r, SDIS, DISA).is_ok();
        if self.is_disabled(r) {
            self.disable(r);
            return asked;
        }
        if self[r].flag(TPRO) {
            tracing::info!(record = self.name(r), "processing");
        }
        let worked = self[r].kind.rules.process(self, r);
        if !self[r].pact {
            self.release_put(r);
        }
        worked
    }

    #[inline]
    pub(super) fn is_disabled(&self, r: Slot) -> bool {
        self[r].int(DISA) == self[r].int(DISV)
    }

    fn miss(&mut self, r: Slot) {
        let record = &mut self[r];
        if record.stat == Status::Scan {
            return;
        }
        let missed = record.lcnt;
        record.lcnt = missed.wrapping_add(1);
        if missed >= MAX_MISSED && record.sevr < Severity::Invalid {
            record.raise_because(Status::Scan, Severity::Invalid, "Async in progress");
            let events = self.settle_alarm(r);
            self.post(r, VAL, events | CHANGE);
        }
    }

    fn disable(&mut self, r: Slot) {
        let record = &mut self[r];
        (record.rpro, record.putf) = (false, false);
        if record.stat != Status::Disable {
            (record.stat, record.sevr) = (Status::Disable, record.severity(DISS));
            (record.nsta, record.nsev, record.since) = (Status::None, Severity::None, Timestamp::now().seconds);
            self.post(r, STAT, VALUE);
            self.post(r, SEVR, VALUE);
            self.post(r, VAL, VALUE | ALARM);
        }
        self.release_put(r);
    }

    /// Processes for a put or a `CP` link: now, or again once the record is free.
    pub fn request(&mut self, r: Slot) -> bool {
        if self[r].pact {
            self[r].rpro = true;
            return true;
        }
        self[r].putf = true;
        self.process(r)
    }

    #[inline]
    pub(super) fn process_passive(&mut self, source: Slot, target: Slot) -> bool {
        self[target].scan != PASSIVE || self.process_linked(source, target)
    }

    pub(super) fn process_linked(&mut self, source: Slot, target: Slot) -> bool {
        let looped = source == target || self[target].in_chain;
        let before = (self[source].pact, self[source].in_chain, self[target].in_chain);
        (self[source].pact, self[source].in_chain, self[target].in_chain) = (true, true, true);
        if !self[target].pact {
            self.share_put(source, target);
            self[target].putf = self[source].putf;
        } else if !looped && (self[source].putf || self[target].device().is_some_and(|device| device.owes_write)) {
            (self[target].putf, self[target].rpro) = (false, true);
        }
        self.depth += 1;
        let worked = if self.depth % STRETCH == FIRST_STRETCH {
            self.process_on_new_stack(target)
        } else {
            self.process(target)
        };
        self.depth -= 1;
        (self[source].pact, self[source].in_chain, self[target].in_chain) = before;
        worked
    }

    #[cold]
    fn process_on_new_stack(&mut self, r: Slot) -> bool {
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(STRETCH_STACK).spawn_scoped(scope, || self.process(r));
            thread.is_ok_and(|thread| thread.join().unwrap_or(false))
        })
    }

    /// Ends a run: the forward link, a waiting put, and a run that was asked for meanwhile.
    #[inline]
    pub fn finish(&mut self, r: Slot) {
        if self[r].is_set(FLNK) {
            self.forward(r, FLNK);
        }
        self.release_put(r);
        if self[r].rpro && self.answered != Some(r) {
            self[r].rpro = false;
            self.db.worker.submit(self[r].int(PRIO), Job::Scan(self[r].id));
        }
        (self[r].putf, self[r].pact) = (false, false);
    }

    #[inline]
    pub fn stamp(&mut self, r: Slot) {
        if self[r].is_linked(TSEL) {
            if self[r].link(TSEL).and_then(|link| link.target()).is_some_and(|target| target.time) {
                return self.copy_time(r, TSEL);
            }
            let _ = self.fetch(r, TSEL, TSE);
        }
        match self[r].int(TSE) {
            0 | -1 => self[r].time = Timestamp::now(),
            DEVICE_TIME if self[r].flag(SIMM) && self[r].kind.has(INP) && self[r].is_linked(SIOL) => {
                self.copy_time(r, SIOL)
            }
            DEVICE_TIME if self[r].flag(SIMM) => self[r].time = Timestamp::now(),
            _ => {}
        }
    }

    /// Calls the type's `wake` after this many seconds, in place of any such call that is due.
    pub fn wake_after(&self, r: Slot, seconds: f64) {
        self.db.worker.delay(self[r].int(PRIO), seconds, Job::Wake(self[r].id));
    }

    /// Calls the type's `process` on the active record after this many seconds.
    pub fn resume_after(&self, r: Slot, seconds: f64) {
        self.db.worker.delay(self[r].int(PRIO), seconds, Job::Resume(self[r].id));
    }

    /// Processes the records that wait for the event that this field names.
    pub fn post_event(&self, r: Slot, field: Field) {
        if let Some(event) = crate::scan::event_name(self[r].text(field)) {
            self.db.worker.submit(self[r].int(PRIO), Job::Event(event));
        }
    }

    /// After a change of `SCAN`, `PHAS`, `PRIO` or `EVNT`.
    pub fn reschedule(&mut self, r: Slot) {
        let record = &mut self.records[r.0 as usize];
        self.db.scans.place(record);
        let on_interrupt = record.scan == crate::scan::INTERRUPT;
        match record.device_mut() {
            Some(device) => device.set_interrupt(on_interrupt),
            None if on_interrupt => record.scan = PASSIVE,
            None => {}
        }
    }
}
