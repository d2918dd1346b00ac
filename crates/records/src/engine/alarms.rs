//! Raising alarms, and the checks that several record types share.

use std::sync::Arc;

use asynd_port::{Alarm, Severity, Status, Timestamp};

use super::event::{ALARM, VALUE};
use super::{Cx, Slot};
use crate::calc::INPUTS;
use crate::field::*;
use crate::link::Inherit;
use crate::record::Record;

/// The type of `VAL` and its limits. Integers are widened so that no difference overflows.
pub(crate) trait Quantity:
    Copy + PartialOrd + std::ops::Add<Output = Self> + std::ops::Sub<Output = Self>
{
    fn of(record: &Record, field: Field) -> Self;

    fn exceeds(self, last: Self, deadband: Self) -> bool;
}

impl Quantity for f64 {
    #[inline(always)]
    fn of(record: &Record, field: Field) -> Self {
        record.float(field)
    }

    #[inline]
    fn exceeds(self, last: Self, deadband: Self) -> bool {
        let same = self == last || (self.is_nan() && last.is_nan());
        let distance = if same { 0.0 } else { (self - last).abs() };
        (if distance.is_nan() { f64::INFINITY } else { distance }) > deadband
    }
}

impl Quantity for i128 {
    #[inline(always)]
    fn of(record: &Record, field: Field) -> Self {
        record.int(field).into()
    }

    #[inline]
    fn exceeds(self, last: Self, deadband: Self) -> bool {
        (self - last).abs() > deadband
    }
}

/// From the lowest range to the highest, but for the normal one.
const LEVELS: [(usize, Field, Field, Status); 4] = [
    (5, HIHI, HHSV, Status::HiHi),
    (1, LOLO, LLSV, Status::LoLo),
    (4, HIGH, HSV, Status::High),
    (2, LOW, LSV, Status::Low),
];
const NORMAL: usize = 3;

impl Record {
    /// Tells whether this is now the worst alarm of this run.
    #[inline]
    pub fn raise(&mut self, status: Status, severity: Severity) -> bool {
        let worse = severity > self.nsev;
        if worse {
            (self.nsta, self.nsev) = (status, severity);
            if let Some(extra) = &mut self.extra {
                extra.next_message = None;
            }
        }
        worse
    }

    pub fn raise_because(&mut self, status: Status, severity: Severity, cause: impl Into<Arc<str>>) {
        if self.raise(status, severity) {
            self.extra().next_message = Some(cause.into());
        }
    }

    pub fn raise_alarm(&mut self, alarm: &Alarm) {
        self.raise_because(alarm.status, alarm.severity, alarm.cause.clone());
    }

    pub(super) fn inherit(&mut self, mode: Inherit, status: Status, severity: Severity, cause: Option<Arc<str>>) {
        match (mode, cause) {
            (Inherit::Nms, _) => {}
            (Inherit::Msi, _) if severity < Severity::Invalid => {}
            (Inherit::Ms | Inherit::Msi, _) => _ = self.raise(Status::Link, severity),
            (Inherit::Mss, Some(cause)) => self.raise_because(status, severity, cause),
            (Inherit::Mss, None) => _ = self.raise(status, severity),
        }
    }

    /// Tells whether the record is undefined.
    #[inline]
    pub fn check_undefined(&mut self) -> bool {
        if self.flag(UDF) {
            self.raise(Status::Udf, self.severity(UDFS));
        }
        self.flag(UDF)
    }

    /// `before` is the time of the previous run, for the alarm filter.
    #[inline]
    pub fn check_limits<T: Quantity>(&mut self, before: Timestamp) {
        if self.check_undefined() {
            return self.set_float(AFVL, 0.0);
        }
        // Covers the four severities, HYST, AFTC and AFVL.
        if self.set_among(HHSV, 7) == 0 {
            return self.copy(VAL, LALM);
        }
        let (value, hysteresis, last) = (T::of(self, VAL), T::of(self, HYST), T::of(self, LALM));
        let reached = LEVELS.into_iter().find(|&(range, limit, severity, _)| {
            let limit = T::of(self, limit);
            self.flag(severity)
                && match range > NORMAL {
                    true => value >= limit || (last == limit && value >= limit - hysteresis),
                    false => value <= limit || (last == limit && value <= limit + hysteresis),
                }
        });
        let range = self.filter(reached.map_or(NORMAL, |level| level.0), before);
        match LEVELS.into_iter().find(|level| level.0 == range && self.flag(level.2)) {
            Some((_, limit, severity, status)) if self.raise(status, self.severity(severity)) => self.copy(limit, LALM),
            Some(_) => {}
            None => self.copy(VAL, LALM),
        }
    }

    /// Lets a change of range through only once it has lasted for about `AFTC` seconds.
    fn filter(&mut self, range: usize, before: Timestamp) -> usize {
        /// 1 - 1/e.
        const THRESHOLD: f64 = 0.6321;
        let (constant, level) = (self.float(AFTC), self.float(AFVL));
        if constant <= 0.0 || level == 0.0 {
            self.set_float(AFVL, if constant > 0.0 { range as f64 } else { 0.0 });
            return range;
        }
        // The sign remembers which way to round.
        let weight = constant / (self.time.unix() - before.unix() + constant);
        let level = weight * level + (1.0 - weight) * level.signum() * range as f64;
        let level = if level - level.floor() > THRESHOLD { -level } else { level };
        self.set_float(AFVL, level);
        level.floor().abs() as usize
    }

    /// The alarms of a state and of a change of state.
    pub fn check_state(&mut self, severity: Field) {
        self.raise(Status::State, self.severity(severity));
        // Multi-bit records keep the old state for as long as the change is their worst alarm.
        let changed = self.int(VAL) != self.int(LALM);
        if changed && !(self.raise(Status::Cos, self.severity(COSV)) && self.kind.has(UNSV)) {
            self.copy(VAL, LALM);
        }
    }
}

impl Cx<'_> {
    /// Makes the alarm of this run the record's, and gives the events that follow for `VAL`.
    #[inline]
    pub fn settle_alarm(&mut self, r: Slot) -> u8 {
        let record = &mut self[r];
        if let Some((_, alarm)) = record.extra.as_ref().and_then(|extra| extra.stale.last()) {
            record.raise_alarm(&alarm.clone());
        }
        let (status, severity) = (std::mem::take(&mut record.nsta), std::mem::take(&mut record.nsev));
        let mut reworded = false;
        if let Some(extra) = &mut record.extra {
            reworded = extra.next_message != extra.message;
            extra.message = extra.next_message.take();
        }
        if (status, severity, reworded) == (record.stat, record.sevr, false) {
            return 0;
        }
        self.announce_alarm(r, status, severity, reworded)
    }

    fn announce_alarm(&mut self, r: Slot, status: Status, severity: Severity, reworded: bool) -> u8 {
        let mut events = if reworded { ALARM } else { 0 };
        if std::mem::replace(&mut self[r].stat, status) != status {
            events |= VALUE;
        }
        if std::mem::replace(&mut self[r].sevr, severity) != severity {
            events |= ALARM;
            self[r].since = Timestamp::now().seconds;
            self.post(r, SEVR, VALUE);
        }
        self.post(r, STAT, events);
        self.post(r, AMSG, if reworded { events | VALUE } else { events });
        if !self[r].flag(ACKT) || severity >= self[r].severity(ACKS) {
            self[r].set_int(ACKS, severity as i64);
            self.post(r, ACKS, VALUE);
        }
        ALARM
    }

    /// Shows an alarm outside of a run, and leaves what a run in progress has raised.
    pub(super) fn show_alarm(&mut self, r: Slot, alarm: &Alarm) {
        let record = &mut self[r];
        let cause = record.extra().next_message.replace(alarm.cause.clone());
        let raised =
            (std::mem::replace(&mut record.nsta, alarm.status), std::mem::replace(&mut record.nsev, alarm.severity));
        if record.message() != Some(&alarm.cause) || record.sevr != alarm.severity {
            record.time = Timestamp::now();
        }
        let events = self.settle_alarm(r);
        self.post(r, VAL, events);
        let record = &mut self[r];
        ((record.nsta, record.nsev), record.extra().next_message) = (raised, cause);
    }

    /// See [`asynd_port::Field::invalidate`].
    pub fn mark_stale(&mut self, r: Slot, field: Field, alarm: Alarm) {
        let carries_value = field == VAL || field == RVAL || field.within(A, INPUTS).is_some();
        if carries_value && self[r].device().is_none() {
            let stale = &mut self[r].extra().stale;
            match stale.iter_mut().find(|(known, _)| *known == field) {
                Some((_, earlier)) => *earlier = alarm.clone(),
                None => stale.push((field, alarm.clone())),
            }
            self.show_alarm(r, &alarm);
        }
    }

    /// A client has seen alarms up to this severity.
    pub fn acknowledge(&mut self, r: Slot, severity: Severity) {
        if severity >= self[r].severity(ACKS) {
            self[r].set_int(ACKS, 0);
            self.post(r, ACKS, VALUE | ALARM);
            self.post_all(r, ALARM);
        }
    }

    /// Sets whether alarms that have passed need acknowledging.
    pub fn acknowledge_transient(&mut self, r: Slot, needed: bool) {
        if needed == self[r].flag(ACKT) {
            return;
        }
        self[r].set_int(ACKT, needed);
        self.post(r, ACKT, VALUE | ALARM);
        if !needed && self[r].severity(ACKS) > self[r].sevr {
            self[r].copy(SEVR, ACKS);
            self.post(r, ACKS, VALUE | ALARM);
        }
        self.post_all(r, ALARM);
    }
}
