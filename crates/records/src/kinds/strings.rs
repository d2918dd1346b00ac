//! `stringin` and `stringout`, and their long forms `lsi` and `lso`.

use asynd_port::{Array, Format, Severity, Status, Text, Timestamp, Value};

use super::{Output, Rules, lacks, unfit};
use crate::Shape;
use crate::engine::event::{CHANGE, LOG, VALUE};
use crate::engine::{Cx, Read, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;

fn string(name: &'static str, rules: &'static dyn Rules, text: Type) -> Kind {
    let kind = Kind::new(name, rules).value(text).with(text, FIXED, [OVAL]).with(
        Type::Menu(&["On Change", "Always"]),
        0,
        [MPST, APST],
    );
    match text {
        Type::LongText => kind.with(USHORT, FIXED, [SIZV]).with(ULONG, FIXED, [LEN, OLEN]).initial(SIZV, 41.0),
        _ => kind,
    }
}

pub(super) fn stringin() -> Kind {
    string("stringin", &In, STRING).with(STRING, PP, [SVAL]).input().devices(&["asynOctetRead", "stream"])
}

pub(super) fn lsi() -> Kind {
    string("lsi", &In, Type::LongText).input().devices(&["asynOctetRead", "stream"])
}

pub(super) fn stringout() -> Kind {
    string("stringout", &Out, STRING).output().invalid_action(STRING).devices(&["asynOctetWrite", "stream"])
}

pub(super) fn lso() -> Kind {
    string("lso", &Out, Type::LongText).output().invalid_action(STRING).devices(&["asynOctetWrite", "stream"])
}

fn is_long(record: &Record) -> bool {
    record.kind.has(SIZV)
}

/// `LEN` counts the closing zero, and is 0 until there is a value.
fn measure(record: &mut Record) {
    if is_long(record) {
        record.set_int(LEN, record.text(VAL).len() as i64 + 1);
    }
}

fn init(cx: &mut Cx, r: Slot, link: Field) {
    cx.init_simulation(r);
    if cx.load_value(r, link) {
        measure(&mut cx[r]);
    }
    let record = &mut cx[r];
    if is_long(record) {
        record.set_int(SIZV, record.text_size(VAL) as i64);
        record.copy(LEN, OLEN);
    }
    record.follow_text(VAL, OVAL);
}

fn post(cx: &mut Cx, r: Slot) {
    let mut events = cx.settle_alarm(r);
    let record = &mut cx[r];
    if record.follow_text(VAL, OVAL) || record.int(LEN) != record.int(OLEN) {
        events |= CHANGE;
    }
    events |= if record.flag(MPST) { VALUE } else { 0 } | if record.flag(APST) { LOG } else { 0 };
    cx.post_changed(r, LEN, OLEN, CHANGE);
    cx.post(r, VAL, events);
}

fn changed(cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
    if field == VAL && is_long(&cx[r]) {
        measure(&mut cx[r]);
        cx.post(r, LEN, CHANGE);
    }
    Ok(())
}

fn take(record: &mut Record, value: &Value) -> Result<Read, String> {
    record.set_text(VAL, &value.to_bytes().ok_or_else(|| unfit(record, value))?);
    measure(record);
    Ok(Read::Value)
}

fn to_device(record: &Record, format: Format) -> Result<Value, String> {
    if format == Format::Text { Ok(Value::text(record.text(VAL))) } else { Err(lacks(record, format)) }
}

struct In;

impl Rules for In {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init(cx, r, INP);
    }

    fn read_soft(&self, cx: &mut Cx, r: Slot) -> Read {
        cx.fetch_input(r)
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, read: Read, _: Timestamp) {
        let record = &mut cx[r];
        match read {
            Read::Value if !is_long(record) => record.set_int(UDF, false),
            Read::Value if !record.flag(SIMM) || record.is_linked(SIOL) => measure(record),
            _ => {}
        }
        post(cx, r);
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        changed(cx, r, field)
    }

    fn align(&self, record: &mut Record) {
        measure(record);
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        take(record, &value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        to_device(record, format)
    }
}

struct Out;

impl Rules for Out {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init(cx, r, DOL);
    }

    fn output(&self, _: &Record) -> Option<&dyn Output> {
        Some(self)
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        changed(cx, r, field)
    }

    fn align(&self, record: &mut Record) {
        measure(record);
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
        if !cx[r].flag(OMSL) {
            return true;
        }
        let fetched = cx.fetch(r, DOL, VAL);
        let record = &mut cx[r];
        if let Ok(got) = fetched {
            if got {
                measure(record);
            }
            if got || is_long(record) {
                record.set_int(UDF, false);
            }
        }
        fetched.is_ok() || is_long(record)
    }

    fn check_alarms(&self, record: &mut Record) {
        if is_long(record) && record.flag(UDF) {
            record.raise(Status::Udf, Severity::Invalid);
        }
        record.check_undefined();
    }

    fn substitute(&self, record: &mut Record) {
        record.follow_text(IVOV, VAL);
        measure(record);
    }

    fn write_soft(&self, cx: &mut Cx, r: Slot, link: Field, _: bool) -> bool {
        let text = cx[r].text(VAL);
        let value = match is_long(&cx[r]) && cx.link_shape(r, link).is_some_and(Shape::holds_characters) {
            true => Array::U8(text.iter().copied().chain([0]).take(cx[r].int(LEN) as usize).collect()).into(),
            false => Value::Text(Text::from_slice(text)),
        };
        cx.write_link(r, link, value)
    }

    fn post(&self, cx: &mut Cx, r: Slot) {
        post(cx, r);
    }
}
