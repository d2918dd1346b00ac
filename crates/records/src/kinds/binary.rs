//! `bi` and `bo`.

use asynd_port::{Format, Timestamp, Value};

use super::multibit::{state_to_device, take_state};
use super::{INTEGER_DEVICES, Output, Rules, link_mask, masked_bits};
use crate::engine::{Cx, Read, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;
use crate::{Metadata, View};

fn binary(name: &'static str, rules: &'static dyn Rules) -> Kind {
    Kind::new(name, rules)
        .value(Type::State)
        .with(SEVERITY, PP, [ZSV, OSV, COSV])
        .with(Type::Text(26), PP | PROPERTY, [ZNAM, ONAM])
        .with(ULONG, PP, [RVAL])
        .with(ULONG, FIXED, [ORAW, MASK])
        .with(USHORT, FIXED, [LALM, MLST])
        .devices(INTEGER_DEVICES)
}

pub(super) fn bi() -> Kind {
    binary("bi", &Bi).with(ULONG, 0, [SVAL]).input()
}

pub(super) fn bo() -> Kind {
    binary("bo", &Bo).with(DOUBLE, 0, [HIGH]).with(ULONG, FIXED, [RBV, ORBV]).output().invalid_action(USHORT)
}

fn init(cx: &mut Cx, r: Slot) {
    cx.init_simulation(r);
    let record = &mut cx[r];
    link_mask(record).into_iter().for_each(|mask| record.set_int(MASK, mask));
}

/// Takes the values that a record starts with as already posted.
pub(super) fn start_quiet(record: &mut Record) {
    record.copy(VAL, MLST);
    record.copy(VAL, LALM);
    record.copy(RVAL, ORAW);
}

fn take(record: &mut Record, value: Value) -> Result<Read, String> {
    match value {
        Value::Enum(index) => record.set_int(VAL, index != 0),
        Value::Text(_) => return take_state(record, value),
        _ => {
            record.set_int(RVAL, masked_bits(record, &value)?);
            record.set_int(VAL, record.flag(RVAL));
        }
    }
    Ok(Read::Value)
}

fn check_state(record: &mut Record) {
    record.check_state(if record.flag(VAL) { OSV } else { ZSV });
}

struct Bi;

impl Rules for Bi {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init(cx, r);
        if cx[r].is_raw() {
            cx.load_constant(r, INP, RVAL)
        } else {
            cx.load_value(r, INP)
        };
        start_quiet(&mut cx[r]);
    }

    fn read_soft(&self, cx: &mut Cx, r: Slot) -> Read {
        super::multibit::read_masked(cx, r, cx[r].flag(MASK))
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, read: Read, _: Timestamp) {
        let record = &mut cx[r];
        if read == Read::Raw {
            record.set_int(VAL, record.flag(RVAL));
        }
        if matches!(read, Read::Raw | Read::Value) {
            record.set_int(UDF, false);
        }
        if !record.check_undefined() && record.int(VAL) <= 1 {
            check_state(record);
        }
        cx.post_discrete(r);
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        take(record, value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        state_to_device(record, format, || Ok(record.int(RVAL).into()))
    }
}

struct Bo;

impl Rules for Bo {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init(cx, r);
        if cx.load_value(r, DOL) {
            let on = cx[r].flag(VAL);
            cx[r].set_int(VAL, on);
        }
        self.align(&mut cx[r]);
        start_quiet(&mut cx[r]);
    }

    fn output(&self, _: &Record) -> Option<&dyn Output> {
        Some(self)
    }

    /// The time of `HIGH` is over.
    fn wake(&self, cx: &mut Cx, r: Slot) {
        if cx[r].pact {
            return self.after_write(cx, r);
        }
        cx[r].set_int(VAL, 0);
        cx.process(r);
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        metadata.control = view.whole_range();
        if view.field == HIGH {
            metadata.seconds();
        }
        None
    }

    fn align(&self, record: &mut Record) {
        record.copy(if record.flag(VAL) && record.flag(MASK) { MASK } else { VAL }, RVAL);
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        take(record, value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        state_to_device(record, format, || Ok(record.int(RVAL).into()))
    }
}

impl Output for Bo {
    fn prepare(&self, cx: &mut Cx, r: Slot) -> bool {
        let fetched = cx.is_closed_loop(r).then(|| cx.fetch(r, DOL, VAL).is_ok());
        if fetched == Some(true) {
            cx[r].set_int(UDF, false);
        }
        self.align(&mut cx[r]);
        fetched != Some(false)
    }

    fn check_alarms(&self, record: &mut Record) {
        record.check_undefined();
        check_state(record);
    }

    fn substitute(&self, record: &mut Record) {
        record.copy(IVOV, VAL);
        self.align(record);
    }

    fn after_write(&self, cx: &mut Cx, r: Slot) {
        if cx[r].int(VAL) == 1 && cx[r].float(HIGH) > 0.0 {
            cx.wake_after(r, cx[r].float(HIGH));
        }
    }

    fn post(&self, cx: &mut Cx, r: Slot) {
        cx.post_discrete(r);
    }
}
