//! `ao`.

use asynd_port::{Element, Format, Timestamp, Value};

use super::ai::{adjust, analog, conversion_changed, from_raw, init_conversion, unadjust};
use super::{Output, Rules, drive_limited, lacks, unfit};
use crate::engine::event::CHANGE;
use crate::engine::{Cx, Read, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;
use crate::{Metadata, View};

pub(super) fn kind() -> Kind {
    analog("ao", &Ao)
        .with(DOUBLE, 0, [OROC])
        .with(DOUBLE, PP | PROPERTY, [DRVH, DRVL])
        .with(Type::Menu(&["Full", "Incremental"]), 0, [OIF])
        .with(LONG, FIXED, [RBV, ORBV])
        .with(UCHAR, FIXED, [OMOD])
        .with(DOUBLE, FIXED | RANGED, [PVAL])
        .output()
        .invalid_action(DOUBLE)
        .with(DOUBLE, RANGED, [OVAL, IVOV])
}

/// `OVAL` as a raw number, rounded.
fn to_raw(record: &Record) -> f64 {
    let value = match (record.flag(LINR), record.float(ESLO)) {
        (false, _) => record.float(OVAL),
        (true, 0.0) => 0.0,
        (true, slope) => (record.float(OVAL) - record.float(EOFF)) / slope,
    };
    let raw = unadjust(record, value) - record.int(ROFF) as f64;
    (raw + 0.5_f64.copysign(raw)).trunc()
}

fn set_output(record: &mut Record, value: f64) {
    record.set_int(OMOD, record.float(OVAL) != value);
    record.set_float(OVAL, value);
    let raw = to_raw(record);
    record.set_int(RVAL, if raw.is_nan() { i32::MIN } else { raw as i32 });
}

fn drive(record: &mut Record, wanted: f64) {
    let value = drive_limited(wanted, record.float(DRVL), record.float(DRVH));
    record.set_float(VAL, value);
    record.set_float(PVAL, value);
    let (step, output) = (record.float(OROC), record.float(OVAL));
    let distance = value - output;
    let limited = step != 0.0 && step < distance.abs();
    set_output(record, if limited { output + if distance < 0.0 { -step } else { step } } else { value });
}

struct Ao;

impl Rules for Ao {
    fn init(&self, cx: &mut Cx, r: Slot) {
        cx.init_simulation(r);
        let constant = cx.load_value(r, DOL);
        let record = &mut cx[r];
        if constant {
            record.set_int(UDF, record.float(VAL).is_nan());
        }
        init_conversion(record, !record.is_raw());
        [OVAL, PVAL, MLST, ALST, LALM].into_iter().for_each(|field| record.copy(VAL, field));
        record.copy(RVAL, ORAW);
    }

    fn output(&self, _: &Record) -> Option<&dyn Output> {
        Some(self)
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        conversion_changed(cx, r, field);
        Ok(())
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        if view.field == IVOV {
            metadata.control = view.whole_range();
        } else if view.record.kind.definition(view.field).is(RANGED) {
            metadata.control = [view.record.float(DRVH), view.record.float(DRVL)];
        }
        if matches!(view.field, OVAL | PVAL) {
            metadata.precision = view.record.int(PREC) as i16;
        }
        None
    }

    fn align(&self, record: &mut Record) {
        record.copy(VAL, PVAL);
        set_output(record, record.float(VAL));
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        let number = match value {
            Value::Int(raw) => {
                record.set_int(RVAL, raw);
                record.set_int(RBV, raw);
                from_raw(record)
            }
            _ => adjust(record, value.as_f64().ok_or_else(|| unfit(record, &value))?),
        };
        record.set_float(VAL, number);
        Ok(Read::Value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        let output = record.float(OVAL);
        match format {
            Format::Float => Ok(unadjust(record, output).into()),
            Format::Int => Value::Float(to_raw(record))
                .as_i64()
                .map(Value::Int)
                .ok_or_else(|| format!("{output} has no raw value")),
            _ => Err(lacks(record, format)),
        }
    }
}

impl Output for Ao {
    fn prepare(&self, cx: &mut Cx, r: Slot) -> bool {
        let mut wanted = Some(cx[r].float(VAL));
        if cx.is_closed_loop(r) {
            cx[r].copy(PVAL, VAL);
            let fetched = cx.read_number(r, DOL, Element::F64).ok().flatten();
            wanted =
                fetched.map(|number| if cx[r].flag(OIF) { number.float() + cx[r].float(VAL) } else { number.float() });
        }
        let record = &mut cx[r];
        wanted.into_iter().for_each(|wanted| drive(record, wanted));
        record.set_int(UDF, record.float(VAL).is_nan());
        wanted.is_some()
    }

    fn check_alarms(&self, record: &mut Record) {
        record.check_limits::<f64>(Timestamp::default());
    }

    fn substitute(&self, record: &mut Record) {
        drive(record, record.float(IVOV));
    }

    fn write_soft(&self, cx: &mut Cx, r: Slot, link: Field, raw: bool) -> bool {
        let value = cx[r].number(if raw { RVAL } else { OVAL });
        cx.write_link(r, link, value.into())
    }

    fn post(&self, cx: &mut Cx, r: Slot) {
        let events = cx.post_beyond_deadbands::<f64>(r) | if cx[r].flag(OMOD) { CHANGE } else { 0 };
        if events != 0 {
            cx[r].set_int(OMOD, false);
            cx.post(r, OVAL, events);
            cx.post_changed(r, RVAL, ORAW, events | CHANGE);
            cx.post_changed(r, RBV, ORBV, events | CHANGE);
        }
        cx[r].set_int(INIT, false);
    }
}
