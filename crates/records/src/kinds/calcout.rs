//! `calcout`.

use asynd_port::{Format, Severity, Status, Timestamp, Value};

use super::calc::{evaluate, fetch_inputs, lettered, link_of_input, load_inputs, post_inputs};
use super::{Rules, lacks, output_wanted, unfit};
use crate::calc::INPUTS;
use crate::engine::event::{ALARM, CHANGE, VALUE};
use crate::engine::{Cx, Read, Slot};
use crate::field::*;
use crate::link::Way;
use crate::record::Record;
use crate::schema::*;
use crate::{Metadata, View};

const CONSTANT: u8 = 3;

pub(super) fn kind() -> Kind {
    let kind = lettered("calcout", &Calcout, INPUTS, 0)
        .with(Type::Calc, PP, [CALC, OCAL])
        .with(LONG, 0, [CLCV, OCLV])
        .with(OUT_LINK, 0, [OUT])
        .with(Type::Menu(&["Ext PV NC", "Ext PV OK", "Local PV", "Constant"]), FIXED, INAV.series(INPUTS + 1))
        .with(OUTPUT_OPTION, 0, [OOPT])
        .with(Type::Menu(&["Use CALC", "Use OCAL"]), 0, [DOPT])
        .with(DOUBLE, 0, [PVAL])
        .with(DOUBLE, OPERATOR, [ODLY, OVAL, POVL])
        .with(USHORT, FIXED | OPERATOR, [DLYA])
        .with(STRING, OPERATOR, [OEVT])
        .invalid_action(DOUBLE)
        .devices(&["stream"]);
    INAV.series(INPUTS + 1).fold(kind, |kind, field| kind.initial(field, CONSTANT.into()))
}

/// Sets `INAV` to `OUTV`.
fn show_link_states(cx: &mut Cx, r: Slot) {
    for (link, shown) in INPA.series(INPUTS).chain([OUT]).zip(INAV.series(INPUTS + 1)) {
        let state = match cx[r].link(link).and_then(|link| link.target()).map(|target| &target.way) {
            None => CONSTANT,
            Some(Way::Direct(_)) => 2,
            Some(_) => cx.link_shape(r, link).is_some().into(),
        };
        if cx[r].int(shown) != state.into() {
            cx[r].set_int(shown, state);
            cx.post(r, shown, VALUE);
        }
    }
}

fn show_validity(record: &mut Record, expression: Field) -> Field {
    let shown = if expression == CALC { CLCV } else { OCLV };
    record.set_int(
        shown,
        -i64::from(record.expression(expression).is_some_and(|expression| expression.program.is_err())),
    );
    shown
}

fn set_delayed(cx: &mut Cx, r: Slot, delayed: bool) {
    cx[r].set_int(DLYA, delayed);
    cx.post(r, DLYA, VALUE);
}

/// Tells whether the output is over, which a device's is not.
fn write(cx: &mut Cx, r: Slot) -> bool {
    let record = &mut cx[r];
    if !record.flag(DOPT) {
        record.copy(VAL, OVAL);
    } else if !evaluate(record, OCAL, OVAL) {
        record.raise_because(Status::Calc, Severity::Invalid, "OCAL calcPerform");
    }
    record.check_undefined();
    if !cx.may_drive(r, |cx| cx[r].copy(IVOV, OVAL)) {
        return true;
    }
    let over = match cx[r].device() {
        Some(_) => cx.write_device(r).is_some(),
        None => {
            cx.write_link(r, OUT, cx[r].float(OVAL).into());
            true
        }
    };
    cx.post_event(r, OEVT);
    over
}

struct Calcout;

impl Rules for Calcout {
    fn init(&self, cx: &mut Cx, r: Slot) {
        load_inputs(cx, r);
        show_link_states(cx, r);
        let record = &mut cx[r];
        show_validity(record, CALC);
        show_validity(record, OCAL);
        [PVAL, MLST, ALST, LALM].into_iter().for_each(|field| record.copy(VAL, field));
        record.copy(OVAL, POVL);
    }

    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        let mut writes = cx[r].flag(DLYA);
        if cx[r].pact {
            cx.take_answer(r);
            cx.stamp(r);
            if writes {
                set_delayed(cx, r, false);
            }
        } else {
            cx[r].pact = true;
            if fetch_inputs(cx, r) && !evaluate(&mut cx[r], CALC, VAL) {
                cx[r].raise_because(Status::Calc, Severity::Invalid, "calcPerform");
            }
            cx[r].check_limits::<f64>(Timestamp::default());
            cx.stamp(r);
            let record = &mut cx[r];
            let (before, value) = (record.float(PVAL), record.float(VAL));
            let same = (before - value).abs() <= record.float(MDEL);
            writes = output_wanted(record.int(OOPT), !same, before == 0.0, value == 0.0);
            record.copy(VAL, PVAL);
            if writes && record.float(ODLY) > 0.0 {
                set_delayed(cx, r, true);
                cx.resume_after(r, cx[r].float(ODLY));
                return true;
            }
        }
        if !writes || write(cx, r) {
            self.conclude(cx, r, Read::Nothing, Timestamp::default());
            cx.finish(r);
        }
        true
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, _: Read, _: Timestamp) {
        cx.keep_device_alarm(r);
        if !cx[r].pact {
            cx[r].check_limits::<f64>(Timestamp::default());
        }
        let events = cx.post_beyond_deadbands::<f64>(r);
        post_inputs(cx, r, events, events & ALARM != 0);
        if cx[r].float(POVL) != cx[r].float(OVAL) {
            cx[r].copy(OVAL, POVL);
            cx.post(r, OVAL, events | CHANGE);
        }
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        if matches!(field, CALC | OCAL) {
            let shown = show_validity(&mut cx[r], field);
            cx.post(r, shown, VALUE);
        } else if let Type::Link(_) = cx[r].kind.type_of(field) {
            let value = field.within(INPA, INPUTS).map(|input| A.nth(input)).or((field == OUT).then_some(OVAL));
            value.into_iter().for_each(|value| cx.post(r, value, VALUE));
            show_link_states(cx, r);
        }
        Ok(())
    }

    /// A link has connected or disconnected.
    fn wake(&self, cx: &mut Cx, r: Slot) {
        show_link_states(cx, r);
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        if view.field == ODLY {
            metadata.seconds();
            metadata.display[1] = 0.0;
        }
        link_of_input(view.field)
    }

    fn take(&self, record: &mut Record, value: Value) -> Result<Read, String> {
        record.set_float(VAL, value.as_f64().ok_or_else(|| unfit(record, &value))?);
        Ok(Read::Value)
    }

    fn to_device(&self, record: &Record, format: Format) -> Result<Value, String> {
        let output = record.float(OVAL);
        match (format, Value::Float(output.trunc()).as_i64()) {
            (Format::Float, _) => Ok(output.into()),
            (Format::Int, Some(whole)) => Ok(whole.into()),
            (Format::Enum, Some(whole)) => Ok(u32::try_from(whole).map_or(whole.into(), Value::Enum)),
            _ => Err(lacks(record, format)),
        }
    }
}
