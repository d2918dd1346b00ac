//! Telling subscribers about changes.

use std::sync::Arc;

use super::{Cx, Quantity, Slot};
use crate::View;
use crate::field::*;

/// The bits of a subscription's mask, as Channel Access numbers them.
pub mod event {
    pub const VALUE: u8 = 1;
    pub const LOG: u8 = 2;
    pub const ALARM: u8 = 4;
    pub const PROPERTY: u8 = 8;
    pub(crate) const CHANGE: u8 = VALUE | LOG;
}

pub trait Watcher: Send + Sync {
    /// Runs under the record's lock: it must not wait, nor call the database.
    fn update(&self, view: &View);
}

pub(crate) struct Watch {
    pub field: Field,
    pub long: bool,
    pub mask: u8,
    pub watcher: Arc<dyn Watcher>,
}

impl Cx<'_> {
    #[inline]
    pub fn post(&self, r: Slot, field: Field, events: u8) {
        for watch in self[r].watches.iter().filter(|watch| watch.field == field && watch.mask & events != 0) {
            watch.watcher.update(&View::new(self, r, field, watch.long));
        }
    }

    pub fn post_all(&self, r: Slot, events: u8) {
        for watch in self[r].watches.iter().filter(|watch| watch.mask & events != 0) {
            watch.watcher.update(&View::new(self, r, watch.field, watch.long));
        }
    }

    /// Posts a field that differs from its last posted value.
    #[inline]
    pub fn post_changed(&mut self, r: Slot, field: Field, last: Field, events: u8) {
        if self[r].follow(field, last) {
            self.post(r, field, events);
        }
    }

    /// Ends the run's alarms and posts `VAL` as `MDEL` and `ADEL` allow. Gives the events.
    #[inline]
    pub fn post_beyond_deadbands<T: Quantity>(&mut self, r: Slot) -> u8 {
        let mut events = self.settle_alarm(r);
        let record = &mut self[r];
        let value = T::of(record, VAL);
        if value.exceeds(T::of(record, MLST), T::of(record, MDEL)) {
            events |= event::VALUE;
            record.copy(VAL, MLST);
        }
        if value.exceeds(T::of(record, ALST), T::of(record, ADEL)) {
            events |= event::LOG;
            record.copy(VAL, ALST);
        }
        self.post(r, VAL, events);
        events
    }

    /// Ends the run's alarms and posts `VAL`, `RVAL` and `RBV` where they changed. Gives the alarm's events.
    pub fn post_discrete(&mut self, r: Slot) -> u8 {
        let alarm = self.settle_alarm(r);
        let changed = if self[r].follow(VAL, MLST) { event::CHANGE } else { 0 };
        self.post(r, VAL, alarm | changed);
        self.post_changed(r, RVAL, ORAW, alarm | event::CHANGE);
        self.post_changed(r, RBV, ORBV, alarm | event::CHANGE);
        alarm
    }
}
