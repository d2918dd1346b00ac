//! `mbbiDirect` and `mbboDirect`: a word with a field for each bit.

use asynd_port::{Format, Severity, Status, Timestamp, Value};

use super::binary::start_quiet;
use super::multibit::{fetch_defined, init_bits, read_masked, shifted_down, shifted_up, write_bits};
use super::{INTEGER_DEVICES, Output, Rules, lacks, masked_bits, within_mask};
use crate::engine::event::CHANGE;
use crate::engine::{Cx, Read, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;
use crate::{Metadata, View};

const BITS: usize = 32;

fn direct(name: &'static str, rules: &'static dyn Rules) -> Kind {
    Kind::new(name, rules)
        .value(LONG)
        .with(SHORT, FIXED, [NOBT])
        .with(USHORT, 0, [SHFT])
        .with(ULONG, FIXED, [RVAL, ORAW, MASK])
        .with(LONG, FIXED, [MLST])
        .devices(INTEGER_DEVICES)
}

pub(super) fn mbbi_direct() -> Kind {
    direct("mbbiDirect", &In).with(ULONG, PP, [RVAL]).with(UCHAR, PP, B0.series(BITS)).with(LONG, 0, [SVAL]).input()
}

pub(super) fn mbbo_direct() -> Kind {
    direct("mbboDirect", &Out)
        .with(UCHAR, PP | OPERATOR, B0.series(BITS))
        .with(ULONG, FIXED, [RBV, ORBV])
        .with(LONG, FIXED, [OBIT])
        .output()
        .with(Type::Menu(&["supervisory", "closed_loop"]), PP, [OMSL])
        .invalid_action(LONG)
}

/// Sets the bit fields from `VAL`, and gives those that changed.
fn spread(record: &mut Record) -> u32 {
    let word = record.int(VAL) as u32;
    bits(word | record.set_among(B0, BITS)).fold(0, |changed, bit| {
        let before = record.int(B0.nth(bit));
        record.set_int(B0.nth(bit), word >> bit & 1);
        changed | u32::from(before != record.int(B0.nth(bit))) << bit
    })
}

fn take(record: &mut Record, value: &Value) -> Result<Read, String> {
    record.set_int(RVAL, masked_bits(record, value)?);
    record.set_int(VAL, shifted_down(record) as i32);
    Ok(Read::Value)
}

fn to_device(record: &Record, format: Format) -> Result<Value, String> {
    match format {
        Format::Int => within_mask(i64::from(record.int(VAL) as u32) << (record.int(SHFT) % 32), record.int(MASK)),
        _ => Err(lacks(record, format)),
    }
}

fn describe(view: &View, metadata: &mut Metadata) -> Option<Field> {
    metadata.precision = if view.field == VAL { view.record.int(NOBT) as i16 } else { 0 };
    None
}

struct In;

impl Rules for In {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init_bits(cx, r);
        spread(&mut cx[r]);
        start_quiet(&mut cx[r]);
    }

    fn read_soft(&self, cx: &mut Cx, r: Slot) -> Read {
        match read_masked(cx, r, true) {
            Read::Failed if cx[r].is_raw() => Read::Raw,
            read => read,
        }
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, read: Read, _: Timestamp) {
        let record = &mut cx[r];
        match read {
            Read::Raw => record.set_int(VAL, shifted_down(record) as i32),
            Read::Value => {}
            _ if record.flag(UDF) => _ = record.raise(Status::Udf, Severity::Invalid),
            _ => {}
        }
        if matches!(read, Read::Raw | Read::Value) {
            record.set_int(UDF, false);
        }
        let changed = spread(record);
        let alarm = cx.post_discrete(r);
        for bit in bits(if alarm == 0 { changed } else { u32::MAX }) {
            cx.post(r, B0.nth(bit), if changed >> bit & 1 == 0 { alarm } else { alarm | CHANGE });
        }
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        describe(view, metadata)
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        take(record, &value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        to_device(record, format)
    }
}

fn to_raw(record: &mut Record) {
    record.set_int(RVAL, shifted_up(record, record.int(VAL) as u32));
}

struct Out;

impl Rules for Out {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init_bits(cx, r);
        let record = &mut cx[r];
        let word = (0..BITS).fold(0_u32, |word, bit| word | u32::from(record.flag(B0.nth(bit))) << bit);
        if !record.flag(UDF) {
            spread(record);
        } else if word != 0 {
            record.set_int(VAL, word as i32);
            record.set_int(UDF, false);
        }
        start_quiet(record);
    }

    fn output(&self, _: &Record) -> Option<&dyn Output> {
        Some(self)
    }

    fn allows(&self, record: &Record, field: Field) -> Result<(), String> {
        match field.within(B0, BITS) {
            Some(_) if record.flag(OMSL) => Err("bits cannot be set while OMSL is closed_loop".into()),
            _ => Ok(()),
        }
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        if let Some(bit) = field.within(B0, BITS) {
            let record = &mut cx[r];
            for word in [VAL, OBIT] {
                record.set_int(word, record.int(word) as i32 & !(1 << bit) | i32::from(record.flag(field)) << bit);
            }
            record.set_int(UDF, false);
            to_raw(record);
        }
        Ok(())
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        describe(view, metadata)
    }

    fn align(&self, record: &mut Record) {
        spread(record);
        to_raw(record);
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
        if cx[r].flag(UDF) && !cx.is_closed_loop(r) {
            let severity = cx[r].severity(UDFS);
            cx[r].raise_because(Status::Udf, severity, "UDFS");
        }
        if fetch_defined(cx, r) {
            self.align(&mut cx[r]);
        }
        true
    }

    fn check_alarms(&self, record: &mut Record) {
        if record.device().is_some() {
            record.check_undefined();
        }
    }

    fn substitute(&self, record: &mut Record) {
        record.copy(IVOV, VAL);
        to_raw(record);
    }

    fn write_soft(&self, cx: &mut Cx, r: Slot, link: Field, raw: bool) -> bool {
        let word = cx[r].int(VAL);
        write_bits(cx, r, link, raw, if link == OUT { (word as u32).into() } else { word })
    }

    fn post(&self, cx: &mut Cx, r: Slot) {
        spread(&mut cx[r]);
        let alarm = cx.post_discrete(r);
        for bit in bits(if alarm == 0 { (cx[r].int(OBIT) ^ cx[r].int(VAL)) as u32 } else { u32::MAX }) {
            cx.post(r, B0.nth(bit), alarm | CHANGE);
        }
        cx[r].copy(VAL, OBIT);
    }
}
