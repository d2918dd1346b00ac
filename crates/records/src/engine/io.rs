//! A record's input or output: simulated, through a link, or through a port.

use asynd_port::{Element, Severity, Status};

use super::process::DEVICE_TIME;
use super::{Cx, Failed, Slot};
use crate::field::*;
use crate::kinds::Output;
use crate::number::Number;
use crate::schema::{NO_SCAN, Type};

const SIMULATE: i64 = 1;
const SIMULATE_RAW: i64 = 2;
const DONT_DRIVE: i64 = 1;
const SUBSTITUTE: i64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Read {
    /// `VAL` is new.
    Value,
    /// `RVAL` is new.
    Raw,
    /// There is nothing to read from, or the device sent no value.
    Nothing,
    Failed,
}

enum Source {
    Real,
    Simulated { raw: bool },
    Delayed,
    Invalid,
}

impl Cx<'_> {
    pub fn init_simulation(&mut self, r: Slot) {
        let before = self[r].int(SIMM);
        if self.load_constant(r, SIML, SIMM) {
            self.switch_simulation(r, before);
        }
        if self[r].kind.has(SVAL) {
            self.load_constant(r, SIOL, SVAL);
        }
    }

    /// Entering or leaving simulation swaps `SCAN` and `SSCN`.
    pub(super) fn switch_simulation(&mut self, r: Slot, before: i64) {
        let record = &mut self[r];
        let other = record.int(SSCN);
        if other != NO_SCAN {
            record.set_int(OLDSIMM, before);
            if record.int(SIMM) != before {
                record.copy(SCAN, SSCN);
                record.set_int(SCAN, other);
                self.reschedule(r);
            }
        }
    }

    #[inline]
    fn source(&mut self, r: Slot) -> Source {
        if !self[r].pact && (self[r].is_set(SIML) || self[r].is_set(SSCN)) {
            let before = self[r].int(SIMM);
            match self.try_read(r, SIML, |source| source.number(0, Element::U16)) {
                Ok(mode) => mode.into_iter().for_each(|mode| self[r].set_number(SIMM, mode)),
                Err(Failed) if self[r].nsev == Severity::None => self[r].nsta = Status::Link,
                Err(Failed) => {}
            }
            self.switch_simulation(r, before);
        }
        let record = &mut self[r];
        let raw = match record.int(SIMM) {
            0 => return Source::Real,
            SIMULATE => false,
            SIMULATE_RAW if record.kind.has(RVAL) => true,
            _ => {
                record.raise(Status::Soft, Severity::Invalid);
                return Source::Invalid;
            }
        };
        record.raise(Status::Simm, record.severity(SIMS));
        let delay = record.float(SDLY);
        if record.pact || delay < 0.0 {
            return Source::Simulated { raw };
        }
        record.pact = true;
        self.resume_after(r, delay);
        Source::Delayed
    }

    /// Reads an input and stamps it. Gives nothing while the value is still to come.
    #[inline]
    pub fn read_input(&mut self, r: Slot) -> Option<Read> {
        let read = match self.source(r) {
            Source::Real if self[r].device().is_some() => self.read_device(r)?,
            Source::Real => self.read_soft(r),
            Source::Simulated { raw } => self.read_simulated(r, raw),
            Source::Delayed => return None,
            Source::Invalid => Read::Failed,
        };
        self[r].pact = true;
        self.stamp(r);
        Some(read)
    }

    fn read_soft(&mut self, r: Slot) -> Read {
        let read = self[r].kind.rules.read_soft(self, r);
        if read != Read::Failed && self[r].int(TSE) == DEVICE_TIME && !self[r].is_linked(TSEL) {
            self.copy_time(r, INP);
        }
        read
    }

    /// Reads `INP` into `VAL`, or for a raw record into `RVAL`.
    pub fn fetch_input(&mut self, r: Slot) -> Read {
        let raw = self[r].is_raw();
        match self.fetch(r, INP, if raw { RVAL } else { VAL }) {
            Ok(_) if raw => Read::Raw,
            Ok(true) => Read::Value,
            Ok(false) => Read::Nothing,
            Err(Failed) => Read::Failed,
        }
    }

    fn read_simulated(&mut self, r: Slot, raw: bool) -> Read {
        let buffered = self[r].kind.has(SVAL);
        if self.fetch(r, SIOL, if buffered { SVAL } else { VAL }).is_err() {
            return Read::Failed;
        }
        let record = &mut self[r];
        record.set_int(UDF, false);
        match record.kind.type_of(SVAL) {
            _ if !buffered => {}
            Type::Text(_) => _ = record.follow_text(SVAL, VAL),
            _ if raw && record.kind.has(ZNAM) => record.set_int(RVAL, record.int(SVAL) as u16),
            _ if raw => record.set_number(RVAL, Number::Float(record.number(SVAL).float().floor())),
            _ => record.set_number(VAL, record.number(SVAL)),
        }
        if raw { Read::Raw } else { Read::Value }
    }

    /// Whether `VAL` comes from `DOL`.
    #[inline]
    pub fn is_closed_loop(&self, r: Slot) -> bool {
        self[r].flag(OMSL) && self[r].is_linked(DOL)
    }

    /// Whether the output is to be written, given `IVOA`; `substitute` sets `IVOV` where that is wanted.
    pub fn may_drive(&mut self, r: Slot, substitute: impl FnOnce(&mut Self)) -> bool {
        match self[r].int(IVOA) {
            _ if self[r].nsev < Severity::Invalid => true,
            SUBSTITUTE => {
                substitute(self);
                true
            }
            action => action < DONT_DRIVE,
        }
    }

    /// One run of an output, or the rest of one that had to wait.
    pub fn process_output(&mut self, r: Slot, output: &dyn Output) -> bool {
        let resumed = self[r].pact;
        let answered = self.take_answer(r);
        let mut worked = resumed || output.prepare(self, r);
        if !resumed {
            self.stamp(r);
        }
        output.check_alarms(&mut self[r]);
        let substitute = |cx: &mut Self| {
            if !resumed {
                output.substitute(&mut cx[r])
            }
        };
        if !answered && self.may_drive(r, substitute) {
            match self.source(r) {
                Source::Delayed => return true,
                Source::Invalid => worked = false,
                Source::Simulated { raw } => worked = output.write_soft(self, r, SIOL, raw),
                Source::Real if !output.is_due(&mut self[r]) => {
                    self.keep_device_alarm(r);
                    worked = true;
                }
                Source::Real if self[r].device().is_some() => match self.write_device(r) {
                    Some(accepted) => worked = accepted,
                    None => return true,
                },
                Source::Real => worked = output.write_soft(self, r, OUT, self[r].is_raw()),
            }
        }
        self[r].pact = true;
        if resumed {
            self.stamp(r);
        }
        output.after_write(self, r);
        output.post(self, r);
        self.finish(r);
        worked
    }
}
