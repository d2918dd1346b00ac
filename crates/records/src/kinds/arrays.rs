//! `waveform`, `aai` and `aao`.

use asynd_port::{Array, Element, Format, Timestamp, Value};

use super::{Output, Rules, lacks};
use crate::engine::event::{CHANGE, LOG, VALUE};
use crate::engine::{Cx, Device, Read, Slot, to_array};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;
use crate::{Metadata, Shape, View};

const ELEMENTS: Menu =
    &["STRING", "CHAR", "UCHAR", "SHORT", "USHORT", "LONG", "ULONG", "INT64", "UINT64", "FLOAT", "DOUBLE", "ENUM"];
const READERS: [&str; 7] = [
    "asynOctetRead",
    "asynInt8ArrayIn",
    "asynInt16ArrayIn",
    "asynInt32ArrayIn",
    "asynInt64ArrayIn",
    "asynFloat32ArrayIn",
    "asynFloat64ArrayIn",
];
const WRITERS: [&str; 7] = [
    "asynOctetWrite",
    "asynInt8ArrayOut",
    "asynInt16ArrayOut",
    "asynInt32ArrayOut",
    "asynInt64ArrayOut",
    "asynFloat32ArrayOut",
    "asynFloat64ArrayOut",
];

fn array(name: &'static str, devices: &[&[&'static str]]) -> Kind {
    Kind::new(name, &Arrays)
        .value(Type::Array)
        .display(DOUBLE)
        .with(ULONG, FIXED, [NELM, NORD])
        .with(Type::Menu(ELEMENTS), FIXED, [FTVL])
        .with(Type::Menu(&["Always", "On Change"]), 0, [MPST, APST])
        .with(ULONG, 0, [HASH])
        .initial(NELM, 1.0)
        .devices(&[&devices.concat()[..], &["stream"]].concat())
}

pub(super) fn waveform() -> Kind {
    array("waveform", &[&READERS, &WRITERS]).with(SHORT, PP, [RARM]).with(SHORT, FIXED, [BUSY]).input()
}

pub(super) fn aai() -> Kind {
    array("aai", &[&READERS]).input()
}

pub(super) fn aao() -> Kind {
    array("aao", &[&WRITERS]).output()
}

/// The hash of EPICS base, over the bytes as they lie in its memory.
fn hash(array: &Array) -> u32 {
    let size = array.element().size();
    let bytes = array.iter().flat_map(|item| {
        let mut bytes = [0; 40];
        match item {
            Value::Text(text) => bytes.iter_mut().zip(text).for_each(|(byte, character)| *byte = character),
            Value::Float(number) if size == 4 => bytes[..4].copy_from_slice(&(number as f32).to_le_bytes()),
            Value::Float(number) => bytes[..8].copy_from_slice(&number.to_le_bytes()),
            other => bytes[..8].copy_from_slice(&other.as_i64().unwrap_or(0).to_le_bytes()),
        }
        bytes.into_iter().take(size).map(|byte| byte as i8 as u32)
    });
    bytes.enumerate().fold(0, |hash, (index, byte)| {
        hash ^ if index % 2 == 0 { !(hash << 11 ^ byte ^ hash >> 5) } else { hash << 7 ^ byte ^ hash >> 3 }
    })
}

fn post(cx: &mut Cx, r: Slot) {
    let alarm = cx.settle_alarm(r);
    let record = &mut cx[r];
    let on_change = if record.flag(MPST) { VALUE } else { 0 } | if record.flag(APST) { LOG } else { 0 };
    let hash = record.array().filter(|_| on_change != 0).map(hash).filter(|&hash| record.int(HASH) != hash.into());
    if let Some(hash) = hash {
        record.set_int(HASH, hash);
        cx.post(r, HASH, VALUE);
    }
    cx.post(r, VAL, alarm | if hash.is_some() { CHANGE } else { CHANGE & !on_change });
}

fn holds_characters(record: &Record) -> bool {
    Shape::of(record, VAL, false).holds_characters()
}

struct Arrays;

impl Rules for Arrays {
    fn init(&self, cx: &mut Cx, r: Slot) {
        cx.init_simulation(r);
        let record = &mut cx[r];
        record.set_int(NELM, record.capacity() as i64);
        // In base an array of one starts with that element, unless soft support empties it.
        let emptied = record.device().is_some() || record.kind.has(RARM) || record.kind.has(OUT);
        let mut array = Array::new(record.element(VAL));
        array.resize((record.capacity() == 1 && !emptied).into());
        record.set_array(array);
        if !cx[r].kind.has(DOL) || cx[r].flag(OMSL) {
            cx.load_value(r, if cx[r].kind.has(DOL) { DOL } else { INP });
        }
    }

    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        if self.output(&cx[r]).is_some() {
            // Such a run ends at once, and its alarm shows with the next.
            if !cx[r].pact && cx.is_closed_loop(r) && cx.fetch(r, DOL, VAL).is_err() {
                cx[r].set_int(UDF, false);
                return false;
            }
            return cx.process_output(r, self);
        }
        let count = cx[r].int(NORD);
        let Some(read) = cx.read_input(r) else { return true };
        if read != Read::Failed && cx[r].flag(SIMM) && cx[r].kind.has(RARM) && !cx[r].is_linked(SIOL) {
            let empty = Array::new(cx[r].element(VAL));
            cx[r].set_array(empty);
        }
        if read != Read::Failed || cx[r].device().is_none() {
            cx[r].set_int(UDF, false);
        }
        if cx[r].int(NORD) != count {
            cx.post(r, NORD, CHANGE);
        }
        post(cx, r);
        cx.finish(r);
        read != Read::Failed
    }

    fn read_soft(&self, cx: &mut Cx, r: Slot) -> Read {
        let count = cx[r].int(NORD);
        let read = cx.fetch_input(r);
        // In base a waveform's new length is posted twice.
        if cx[r].kind.has(RARM) && cx[r].int(NORD) != count {
            cx.post(r, NORD, CHANGE);
        }
        read
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, _: Read, _: Timestamp) {
        post(cx, r);
    }

    fn output(&self, record: &Record) -> Option<&dyn Output> {
        (record.kind.has(OUT) || record.device().is_some_and(Device::is_output)).then_some(self)
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        if matches!(view.field, NORD | BUSY) {
            metadata.display = [if view.field == NORD { view.record.capacity() as f64 } else { 1.0 }, 0.0];
            metadata.control = metadata.display;
        } else if view.field == SDLY {
            metadata.units.clear();
        }
        None
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        let value = match value {
            Value::Text(text) if holds_characters(record) => Array::U8(text.into_vec()).into(),
            other => other,
        };
        record.set_array(to_array(record, value)?);
        Ok(Read::Value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        let array = Value::Array(record.array().cloned().ok_or_else(|| lacks(record, format))?);
        match (format == Format::Text, record.element(VAL) == Element::Text) {
            (true, false) => array.to_bytes().map(Value::text).ok_or_else(|| lacks(record, format)),
            (false, true) => Err(lacks(record, format)),
            _ => Ok(array),
        }
    }
}

impl Output for Arrays {
    fn prepare(&self, cx: &mut Cx, r: Slot) -> bool {
        cx[r].set_int(UDF, false);
        true
    }

    fn check_alarms(&self, record: &mut Record) {
        record.check_undefined();
    }

    fn substitute(&self, _: &mut Record) {}

    fn write_soft(&self, cx: &mut Cx, r: Slot, link: Field, _: bool) -> bool {
        if let Some(array) = cx[r].array().filter(|_| cx[r].is_linked(link)).cloned() {
            cx.write_link(r, link, array.into());
        }
        true
    }

    fn post(&self, cx: &mut Cx, r: Slot) {
        post(cx, r);
    }
}
