//! `ai`, and the linear conversion that it shares with `ao`.

use asynd_port::{Element, Format, Timestamp, Value};

use super::{ANALOG_DEVICES, Rules, lacks, unfit};
use crate::engine::event::CHANGE;
use crate::engine::{Cx, Failed, Read, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;

const SLOPE: i64 = 1;
const LINEAR: i64 = 2;

pub(super) fn analog(name: &'static str, rules: &'static dyn Rules) -> Kind {
    Kind::new(name, rules)
        .value(DOUBLE)
        .limits(DOUBLE)
        .with(Type::Menu(&["NO CONVERSION", "SLOPE", "LINEAR"]), PP, [LINR])
        .with(DOUBLE, PP, [EGUF, EGUL, ESLO, EOFF])
        .with(DOUBLE, PP | UNITLESS, [AOFF, ASLO])
        .with(ULONG, PP, [ROFF])
        .with(LONG, PP, [RVAL])
        .with(LONG, FIXED, [ORAW])
        .with(SHORT, FIXED, [INIT, LBRK])
        .initial(ESLO, 1.0)
        .devices(ANALOG_DEVICES)
}

pub(super) fn kind() -> Kind {
    analog("ai", &Ai)
        .alarm_filter()
        .with(DOUBLE, UNITLESS, [SMOO])
        .with(DOUBLE, RANGED, [SVAL])
        .initial(ASLO, 1.0)
        .input()
}

/// `keeps_slope`: whether `EOFF` stays as it is with `LINR "SLOPE"`.
pub(super) fn init_conversion(record: &mut Record, keeps_slope: bool) {
    record.set_int(INIT, true);
    if record.float(ESLO) == 1.0 && record.float(EOFF) == 0.0 && !(keeps_slope && record.int(LINR) == SLOPE) {
        record.copy(EGUL, EOFF);
    }
    fit_range(record);
}

/// Maps the device's raw range to `EGUL` and `EGUF`.
fn fit_range(record: &mut Record) -> bool {
    let range = record.device().filter(|_| record.int(LINR) == LINEAR).and_then(|device| device.attachment.range());
    let Some((low, high)) = range.filter(|(low, high)| low != high).map(|(low, high)| (low as f64, high as f64)) else {
        return false;
    };
    let (bottom, top) = (record.float(EGUL), record.float(EGUF));
    record.set_float(ESLO, (top - bottom) / (high - low));
    record.set_float(EOFF, (high * bottom - low * top) / (high - low));
    true
}

pub(super) fn conversion_changed(cx: &mut Cx, r: Slot, field: Field) {
    if matches!(field, LINR | EGUF | EGUL) {
        cx[r].set_int(INIT, true);
        if fit_range(&mut cx[r]) {
            cx.post(r, EOFF, CHANGE);
            cx.post(r, ESLO, CHANGE);
        }
    }
}

#[inline]
pub(super) fn adjust(record: &Record, value: f64) -> f64 {
    let slope = record.float(ASLO);
    (if slope == 0.0 { value } else { value * slope }) + record.float(AOFF)
}

pub(super) fn unadjust(record: &Record, value: f64) -> f64 {
    let (value, slope) = (value - record.float(AOFF), record.float(ASLO));
    if slope == 0.0 { value } else { value / slope }
}

#[inline]
pub(super) fn from_raw(record: &Record) -> f64 {
    let value = adjust(record, record.int(RVAL) as f64 + record.int(ROFF) as f64);
    if record.flag(LINR) { value * record.float(ESLO) + record.float(EOFF) } else { value }
}

#[inline]
fn smooth(record: &mut Record, value: f64, earlier: Option<f64>) {
    let weight = record.float(SMOO);
    let earlier = earlier.filter(|_| weight != 0.0 && record.float(VAL).is_finite());
    record.set_float(VAL, earlier.map_or(value, |earlier| value * (1.0 - weight) + earlier * weight));
}

struct Ai;

impl Rules for Ai {
    fn init(&self, cx: &mut Cx, r: Slot) {
        cx.init_simulation(r);
        init_conversion(&mut cx[r], true);
        if cx[r].is_raw() {
            cx.load_constant(r, INP, RVAL)
        } else {
            cx.load_value(r, INP)
        };
    }

    fn read_soft(&self, cx: &mut Cx, r: Slot) -> Read {
        if cx[r].is_raw() {
            return cx.fetch_input(r);
        }
        let read = cx.read_number(r, INP, Element::F64);
        let record = &mut cx[r];
        match read {
            Ok(None) => {}
            Ok(Some(number)) => {
                let earlier = (std::mem::replace(&mut record.memory, 1) == 1).then(|| record.float(VAL));
                smooth(record, number.float(), earlier);
            }
            Err(Failed) => {
                record.memory = 0;
                return Read::Failed;
            }
        }
        Read::Value
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, read: Read, before: Timestamp) {
        let record = &mut cx[r];
        if read == Read::Raw {
            let value = from_raw(record);
            smooth(record, value, Some(if record.flag(INIT) { value } else { record.float(VAL) }));
        }
        let got = matches!(read, Read::Raw | Read::Value);
        if got {
            record.set_int(UDF, record.float(VAL).is_nan());
        }
        record.check_limits::<f64>(before);
        let events = cx.post_beyond_deadbands::<f64>(r);
        if events != 0 {
            cx.post_changed(r, RVAL, ORAW, events);
        }
        // After a device's fault, smoothing starts afresh and not from a stale value.
        let restart = !got && cx[r].device().is_some();
        cx[r].set_int(INIT, restart);
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        conversion_changed(cx, r, field);
        Ok(())
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        if let Value::Int(raw) = value {
            record.set_int(RVAL, raw);
            return Ok(Read::Raw);
        }
        let number = adjust(record, value.as_f64().ok_or_else(|| unfit(record, &value))?);
        smooth(record, number, Some(record.float(VAL)).filter(|_| !record.flag(INIT) && !record.flag(UDF)));
        Ok(Read::Value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        match format {
            Format::Float => Ok(unadjust(record, record.float(VAL)).into()),
            Format::Int => Ok(record.int(RVAL).into()),
            _ => Err(lacks(record, format)),
        }
    }
}
