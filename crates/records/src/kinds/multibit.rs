//! `mbbi` and `mbbo`, and the bit field that they share with the direct types.

use asynd_port::{Format, Severity, Status, Timestamp, Value};

use super::binary::start_quiet;
use super::{INTEGER_DEVICES, Output, Rules, lacks, link_mask, masked_bits, unfit, within_mask};
use crate::engine::event::CHANGE;
use crate::engine::{Cx, Device, Read, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;

const STATES: usize = 16;
/// `VAL` when the raw value is that of no state.
const UNKNOWN: i64 = 0xFFFF;

fn multibit(name: &'static str, rules: &'static dyn Rules) -> Kind {
    Kind::new(name, rules)
        .value(Type::State)
        .with(ULONG, PP, ZRVL.series(STATES).chain([RVAL]))
        .with(Type::Text(26), PP | PROPERTY, ZRST.series(STATES))
        .with(SEVERITY, PP, ZRSV.series(STATES).chain([UNSV, COSV]))
        .with(ULONG, FIXED, [ORAW, MASK])
        .with(USHORT, FIXED, [NOBT, MLST, LALM])
        .with(SHORT, FIXED, [SDEF])
        .with(USHORT, 0, [SHFT])
        .devices(INTEGER_DEVICES)
}

pub(super) fn mbbi() -> Kind {
    multibit("mbbi", &Mbbi).alarm_filter().with(ULONG, 0, [SVAL]).input()
}

pub(super) fn mbbo() -> Kind {
    multibit("mbbo", &Mbbo).with(ULONG, FIXED, [RBV, ORBV]).output().invalid_action(USHORT)
}

/// Sets `MASK` and `SHFT`, and loads the constant of `INP` or `DOL`.
pub(super) fn init_bits(cx: &mut Cx, r: Slot) {
    cx.init_simulation(r);
    match (cx[r].kind.has(DOL), cx[r].is_raw()) {
        (true, _) => cx.load_value(r, DOL),
        (false, true) => cx.load_constant(r, INP, RVAL),
        (false, false) => cx.load_value(r, INP),
    };
    let record = &mut cx[r];
    let count = record.int(NOBT);
    if !record.flag(MASK) && (0..=32).contains(&count) {
        record.set_int(MASK, (1_i64 << count) - 1);
    }
    if let Some(mask) = link_mask(record) {
        record.set_int(MASK, mask);
        record.set_int(SHFT, mask.trailing_zeros() % 32);
    } else if record.is_raw() || record.device().is_some() {
        let whole = count == 0 && !is_stream(record);
        record.set_int(MASK, shifted_up(record, if whole { u32::MAX } else { record.int(MASK) as u32 }));
    }
}

fn is_stream(record: &Record) -> bool {
    record.device().is_some_and(Device::is_stream)
}

pub(super) fn shifted_up(record: &Record, bits: u32) -> u32 {
    bits.wrapping_shl(record.int(SHFT) as u32)
}

pub(super) fn shifted_down(record: &Record) -> u32 {
    (record.int(RVAL) as u32).wrapping_shr(record.int(SHFT) as u32)
}

pub(super) fn read_masked(cx: &mut Cx, r: Slot, masked: bool) -> Read {
    match cx.fetch_input(r) {
        Read::Raw if masked => {
            let bits = cx[r].int(RVAL) & cx[r].int(MASK);
            cx[r].set_int(RVAL, bits);
            Read::Raw
        }
        Read::Nothing => Read::Value,
        read => read,
    }
}

/// As in base, a failed write through `OUT` shows only as an alarm.
pub(super) fn write_bits(cx: &mut Cx, r: Slot, link: Field, raw: bool, value: i64) -> bool {
    let bits = cx[r].int(RVAL) & if link == OUT { cx[r].int(MASK) } else { -1 };
    cx.write_link(r, link, Value::Int(if raw { bits } else { value })) || link == OUT
}

/// Fetches `DOL`, and tells whether there is a value to convert.
pub(super) fn fetch_defined(cx: &mut Cx, r: Slot) -> bool {
    let defined = if cx.is_closed_loop(r) { cx.fetch(r, DOL, VAL).is_ok() } else { !cx[r].check_undefined() };
    if defined {
        cx[r].set_int(UDF, false);
    }
    defined
}

/// A state that a device gives by index or name.
pub(super) fn take_state(record: &mut Record, value: Value) -> Result<Read, String> {
    let state = match &value {
        Value::Text(name) => record.state_named(name).map(|state| state as u16),
        other => other.as_i64().and_then(|state| state.try_into().ok()),
    };
    record.set_int(VAL, state.ok_or_else(|| unfit(record, &value))?);
    Ok(Read::Value)
}

pub(super) fn state_to_device(
    record: &Record,
    format: Format,
    raw: impl FnOnce() -> Result<Value, String>,
) -> Result<Value, String> {
    let state = if record.kind.has(ZNAM) { record.flag(VAL).into() } else { record.int(VAL) as usize };
    let name = record.state_name(state);
    match format {
        _ if name.is_none() && record.has_states() && record.kind.has(OUT) => Err(format!("there is no state {state}")),
        Format::Int => raw(),
        Format::Enum => Ok(Value::Enum(state as u32)),
        Format::Text => name.map(Value::text).ok_or_else(|| lacks(record, format)),
        Format::Float => Err(lacks(record, format)),
    }
}

/// StreamDevice goes through `RVAL` only where a state has a value.
fn bypasses_raw(record: &Record) -> bool {
    is_stream(record) && !record.has_state_values()
}

fn take(record: &mut Record, value: Value) -> Result<Read, String> {
    if matches!(value, Value::Enum(_) | Value::Text(_)) {
        return take_state(record, value);
    }
    record.set_int(RVAL, masked_bits(record, &value)?);
    if bypasses_raw(record) {
        return take_state(record, Value::Int(shifted_down(record).into()));
    }
    from_raw(record);
    Ok(Read::Value)
}

fn to_device(record: &Record, format: Format) -> Result<Value, String> {
    let raw = if bypasses_raw(record) { shifted_up(record, record.int(VAL) as u32).into() } else { record.int(RVAL) };
    state_to_device(record, format, || within_mask(raw, record.int(MASK)))
}

fn from_raw(record: &mut Record) {
    let raw = shifted_down(record);
    let state =
        || (0..STATES).find(|&state| record.int(ZRVL.nth(state)) == raw.into()).map_or(UNKNOWN, |state| state as i64);
    record.set_int(VAL, if record.flag(SDEF) { state() } else { (raw as u16).into() });
}

fn states_changed(cx: &mut Cx, r: Slot, field: Field) {
    let defined = cx[r].has_states();
    cx[r].set_int(SDEF, defined);
    if field.within(ZRST, STATES) == Some(cx[r].int(VAL) as usize) {
        cx.post(r, VAL, CHANGE);
    }
}

fn check_state(record: &mut Record) {
    let state = record.int(VAL) as usize;
    record.check_state(if state < STATES { ZRSV.nth(state) } else { UNSV });
}

struct Mbbi;

impl Rules for Mbbi {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init_bits(cx, r);
        states_changed(cx, r, VAL);
        start_quiet(&mut cx[r]);
    }

    fn read_soft(&self, cx: &mut Cx, r: Slot) -> Read {
        read_masked(cx, r, true)
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, read: Read, _: Timestamp) {
        let record = &mut cx[r];
        if read == Read::Raw {
            from_raw(record);
        }
        if matches!(read, Read::Raw | Read::Value) {
            record.set_int(UDF, false);
        }
        // AFTC has no effect on this type in EPICS base either.
        if !record.check_undefined() {
            check_state(record);
        }
        cx.post_discrete(r);
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        states_changed(cx, r, field);
        Ok(())
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        take(record, value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        to_device(record, format)
    }
}

fn to_raw(record: &mut Record) {
    let state = record.int(VAL) as usize;
    match (record.flag(SDEF), state < STATES) {
        (true, false) => _ = record.raise(Status::Soft, Severity::Invalid),
        (true, true) => record.set_int(RVAL, shifted_up(record, record.int(ZRVL.nth(state)) as u32)),
        (false, _) => record.set_int(RVAL, shifted_up(record, state as u32)),
    }
}

struct Mbbo;

impl Rules for Mbbo {
    fn init(&self, cx: &mut Cx, r: Slot) {
        init_bits(cx, r);
        states_changed(cx, r, VAL);
        to_raw(&mut cx[r]);
        start_quiet(&mut cx[r]);
    }

    fn output(&self, _: &Record) -> Option<&dyn Output> {
        Some(self)
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        states_changed(cx, r, field);
        Ok(())
    }

    fn align(&self, record: &mut Record) {
        to_raw(record);
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        take(record, value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        to_device(record, format)
    }
}

impl Output for Mbbo {
    fn prepare(&self, cx: &mut Cx, r: Slot) -> bool {
        if fetch_defined(cx, r) {
            to_raw(&mut cx[r]);
        }
        true
    }

    fn check_alarms(&self, record: &mut Record) {
        if record.device().is_some() {
            record.check_undefined();
        }
        check_state(record);
    }

    fn substitute(&self, record: &mut Record) {
        record.copy(IVOV, VAL);
        to_raw(record);
    }

    fn write_soft(&self, cx: &mut Cx, r: Slot, link: Field, raw: bool) -> bool {
        write_bits(cx, r, link, raw, cx[r].int(VAL))
    }

    fn post(&self, cx: &mut Cx, r: Slot) {
        cx.post_discrete(r);
    }
}
