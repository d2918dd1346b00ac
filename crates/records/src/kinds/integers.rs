//! `longin`, `longout`, `int64in` and `int64out`.

use asynd_port::{Element, Format, Timestamp, Value};

use super::{INTEGER_DEVICES, Output, Rules, lacks, link_mask, output_wanted, unfit, within_mask};
use crate::engine::{Cx, Read, Slot};
use crate::field::*;
use crate::number::Number;
use crate::record::Record;
use crate::schema::*;
use crate::{Metadata, View};

fn input(name: &'static str, number: Type) -> Kind {
    Kind::new(name, &In)
        .value(number)
        .limits(number)
        .alarm_filter()
        .with(number, RANGED, [SVAL])
        .input()
        .devices(INTEGER_DEVICES)
}

fn output(name: &'static str, number: Type) -> Kind {
    Kind::new(name, &Out)
        .value(number)
        .limits(number)
        .with(number, PP | PROPERTY, [DRVH, DRVL])
        .output()
        .invalid_action(number)
        .devices(INTEGER_DEVICES)
}

pub(super) fn longin() -> Kind {
    input("longin", LONG)
}

pub(super) fn int64in() -> Kind {
    input("int64in", INT64)
}

pub(super) fn longout() -> Kind {
    output("longout", LONG)
        .with(LONG, 0, [PVAL])
        .with(YES_NO, 0, [OOCH])
        .with(OUTPUT_OPTION, 0, [OOPT])
        .initial(OOCH, 1.0)
}

pub(super) fn int64out() -> Kind {
    output("int64out", INT64)
}

fn init(cx: &mut Cx, r: Slot, link: Field) {
    cx.init_simulation(r);
    cx.load_value(r, link);
    [MLST, ALST, LALM].into_iter().for_each(|field| cx[r].copy(VAL, field));
}

fn take(record: &mut Record, value: &Value) -> Result<Read, String> {
    // 32 unsigned bits go into a 32-bit record as they are, as in asyn.
    let fits = |&number: &i64| {
        [record.element(VAL), Element::U32].into_iter().any(|element| Number::Int(number).fits(element))
    };
    let number = value.as_i64().filter(fits).ok_or_else(|| unfit(record, value))?;
    record.set_number(VAL, Number::Int(link_mask(record).map_or(number, |mask| number & i64::from(mask))));
    Ok(Read::Value)
}

fn to_device(record: &Record, format: Format) -> Result<Value, String> {
    match (format, link_mask(record)) {
        (Format::Int, Some(mask)) if record.element(VAL) == Element::I32 => {
            within_mask((record.int(VAL) as u32).into(), mask.into())
        }
        (Format::Int, Some(mask)) => within_mask(record.int(VAL), mask.into()),
        (Format::Int, None) => Ok(record.int(VAL).into()),
        (Format::Enum, _) => Ok(u32::try_from(record.int(VAL)).map_or(record.int(VAL).into(), Value::Enum)),
        (Format::Float, _) => Ok((record.int(VAL) as f64).into()),
        (Format::Text, _) => Err(lacks(record, format)),
    }
}

struct In;

impl Rules for In {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init(cx, r, INP);
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, read: Read, before: Timestamp) {
        if read == Read::Value {
            cx[r].set_int(UDF, false);
        }
        cx[r].check_limits::<i128>(before);
        cx.post_beyond_deadbands::<i128>(r);
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        take(record, &value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        to_device(record, format)
    }
}

/// In the record's memory: `OOPT "On Change"` has written since the start or since `OUT` changed.
const WRITTEN: u16 = 1;

struct Out;

impl Rules for Out {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init(cx, r, DOL);
        cx[r].copy(VAL, PVAL);
    }

    fn output(&self, _: &Record) -> Option<&dyn Output> {
        Some(self)
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        if field == OUT && cx[r].flag(OOCH) {
            cx[r].memory = 0;
        }
        Ok(())
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        let (high, low) = (view.record.int(DRVH), view.record.int(DRVL));
        if high > low && view.record.kind.definition(view.field).is(RANGED) {
            metadata.control = [high as f64, low as f64];
        }
        None
    }

    fn align(&self, record: &mut Record) {
        record.copy(VAL, PVAL);
        record.memory = 0;
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        take(record, &value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        to_device(record, format)
    }
}

impl Output for Out {
    fn prepare(&self, cx: &mut Cx, r: Slot) -> bool {
        if cx.is_closed_loop(r) {
            if cx.fetch(r, DOL, VAL).is_err() {
                return false;
            }
            cx[r].set_int(UDF, false);
        }
        cx[r].hold_within_drive_limits();
        true
    }

    fn check_alarms(&self, record: &mut Record) {
        record.check_limits::<i128>(Timestamp::default());
    }

    fn substitute(&self, record: &mut Record) {
        record.copy(IVOV, VAL);
    }

    fn is_due(&self, record: &mut Record) -> bool {
        let (before, value) = (record.int(PVAL), record.int(VAL));
        let first = std::mem::replace(&mut record.memory, WRITTEN) != WRITTEN;
        record.copy(VAL, PVAL);
        output_wanted(record.int(OOPT), first || before != value, before == 0, value == 0)
    }

    fn write_soft(&self, cx: &mut Cx, r: Slot, link: Field, _: bool) -> bool {
        let worked = cx.write_link(r, link, cx[r].int(VAL).into());
        if link == OUT {
            cx[r].copy(VAL, PVAL);
        }
        // As in base, a failed write through OUT shows only as an alarm.
        worked || link == OUT
    }

    fn post(&self, cx: &mut Cx, r: Slot) {
        cx.post_beyond_deadbands::<i128>(r);
    }
}
