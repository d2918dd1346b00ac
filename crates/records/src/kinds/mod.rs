//! The record types. Each file has the fields and rules of a type or of a family of types.

mod ai;
mod ao;
mod arrays;
mod binary;
mod calc;
mod calcout;
mod compress;
mod direct;
mod event;
mod fanout;
mod integers;
mod multibit;
mod sel;
mod seq;
mod strings;

use std::sync::LazyLock;

use asynd_port::{Array, Format, Timestamp, Value};

use crate::engine::{Cx, Read, Slot};
use crate::field::*;
use crate::number::Number;
use crate::record::Record;
use crate::schema::Kind;
use crate::view::display;
use crate::{Metadata, View};

/// In the order in which EPICS base starts them.
pub(crate) static KINDS: LazyLock<Vec<Kind>> = LazyLock::new(|| {
    let mut kinds = vec![
        arrays::aai(),
        arrays::aao(),
        ai::kind(),
        ao::kind(),
        binary::bi(),
        binary::bo(),
        calc::kind(),
        calcout::kind(),
        compress::kind(),
        fanout::dfanout(),
        event::kind(),
        fanout::fanout(),
        integers::int64in(),
        integers::int64out(),
        integers::longin(),
        integers::longout(),
        strings::lsi(),
        strings::lso(),
        multibit::mbbi(),
        direct::mbbi_direct(),
        multibit::mbbo(),
        direct::mbbo_direct(),
        sel::kind(),
        seq::kind(),
        strings::stringin(),
        strings::stringout(),
        arrays::waveform(),
    ];
    kinds.iter_mut().zip(0..).for_each(|(kind, rank)| kind.rank = rank);
    kinds
});

const INTEGER_DEVICES: &[&str] = &["asynInt32", "asynUInt32Digital", "asynInt64", "stream"];
const ANALOG_DEVICES: &[&str] = &["asynInt32", "asynFloat64", "asynInt64", "stream"];

/// How a type behaves. With the defaults it is an input, or an output if it has an [`Output`].
pub(crate) trait Rules: Sync {
    /// Once, when links are resolved and before anything processes.
    fn init(&self, cx: &mut Cx, r: Slot);

    /// One run, or the rest of one if the record is active. Tells whether its input or output worked.
    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        match self.output(&cx[r]) {
            Some(output) => cx.process_output(r, output),
            None => {
                let before = cx[r].time;
                let Some(read) = cx.read_input(r) else { return true };
                self.conclude(cx, r, read, before);
                cx.finish(r);
                read != Read::Failed
            }
        }
    }

    /// Reads `INP`. A constant counts as read.
    fn read_soft(&self, cx: &mut Cx, r: Slot) -> Read {
        match cx.fetch_input(r) {
            Read::Nothing => Read::Value,
            read => read,
        }
    }

    /// Converts what was read, checks alarms and posts monitors. `before` is the time of the previous run.
    fn conclude(&self, cx: &mut Cx, r: Slot, _read: Read, _before: Timestamp) {
        if let Some(output) = self.output(&cx[r]) {
            output.check_alarms(&mut cx[r]);
            output.post(cx, r);
        }
    }

    fn output(&self, _record: &Record) -> Option<&dyn Output> {
        None
    }

    /// Before a put.
    fn allows(&self, _record: &Record, _field: Field) -> Result<(), String> {
        Ok(())
    }

    /// After a put.
    fn changed(&self, _cx: &mut Cx, _r: Slot, _field: Field) -> Result<(), String> {
        Ok(())
    }

    /// After the time that the record asked for with [`Cx::wake_after`].
    fn wake(&self, _cx: &mut Cx, _r: Slot) {}

    /// Corrects the usual metadata, or names the link whose source has the right ones.
    fn describe(&self, _view: &View, _metadata: &mut Metadata) -> Option<Field> {
        None
    }

    /// Derives what follows from `VAL`, after it was set with no processing.
    fn align(&self, _record: &mut Record) {}

    fn store_array(&self, record: &mut Record, array: Array) {
        record.set_array(array);
    }

    /// Takes a value from a device. An output converts it all the way to `VAL`.
    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        Err(unfit(record, &value))
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        Err(lacks(record, format))
    }
}

/// The steps of an output's run, in their order.
pub(crate) trait Output {
    /// Fetches `DOL`, applies limits and converts. Tells whether `DOL` could be read.
    fn prepare(&self, cx: &mut Cx, r: Slot) -> bool;

    fn check_alarms(&self, record: &mut Record);

    /// Puts `IVOV` in the place of the value.
    fn substitute(&self, record: &mut Record);

    fn is_due(&self, _record: &mut Record) -> bool {
        true
    }

    fn write_soft(&self, cx: &mut Cx, r: Slot, link: Field, raw: bool) -> bool {
        let value = cx[r].number(if raw { RVAL } else { VAL });
        cx.write_link(r, link, value.into())
    }

    fn after_write(&self, _cx: &mut Cx, _r: Slot) {}

    fn post(&self, cx: &mut Cx, r: Slot);
}

fn unfit(record: &Record, value: &Value) -> String {
    format!("`{}` does not fit a {} record", display(value), record.kind.name)
}

fn lacks(record: &Record, format: Format) -> String {
    format!("a {} record has no {format:?} value", record.kind.name)
}

/// A device's value as 32 bits, cut to `MASK` where there is one.
fn masked_bits(record: &Record, value: &Value) -> Result<u32, String> {
    let bits = value
        .as_i64()
        .filter(|bits| (i32::MIN.into()..=u32::MAX.into()).contains(bits))
        .ok_or_else(|| unfit(record, value))?;
    Ok(bits as u32 & if record.flag(MASK) { record.int(MASK) as u32 } else { u32::MAX })
}

/// Bits for a device; one outside the mask is refused, not dropped.
fn within_mask(bits: i64, mask: i64) -> Result<Value, String> {
    if mask == 0 || bits & !mask == 0 {
        Ok(Value::Int(bits))
    } else {
        Err(format!("{bits:#x} has bits outside the mask {mask:#x}"))
    }
}

/// The mask of an `asynUInt32Digital` link.
fn link_mask(record: &Record) -> Option<u32> {
    record.device().filter(|device| device.interface == asynd_port::Interface::UInt32Digital)?.mask
}

/// `OOPT`, given whether the value changed and whether it was and is zero.
fn output_wanted(option: i64, changed: bool, was_zero: bool, is_zero: bool) -> bool {
    let wanted = [true, changed, is_zero, !is_zero, is_zero && !was_zero, was_zero && !is_zero];
    wanted.get(option as usize).copied().unwrap_or(false)
}

impl Record {
    pub fn hold_within_drive_limits(&mut self) {
        match self.number(VAL) {
            _ if !self.kind.has(DRVH) => {}
            Number::Float(value) => self.set_float(VAL, drive_limited(value, self.float(DRVL), self.float(DRVH))),
            Number::Int(value) => self.set_int(VAL, drive_limited(value, self.int(DRVL), self.int(DRVH))),
        }
    }
}

/// Holds a value between `DRVL` and `DRVH`, where those make a range.
fn drive_limited<T: PartialOrd>(value: T, low: T, high: T) -> T {
    match high > low {
        true if value > high => high,
        true if value < low => low,
        _ => value,
    }
}
