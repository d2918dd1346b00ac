//! `calc`, and the lettered inputs that it shares with `calcout` and `sel`.

use super::Rules;
use crate::calc::INPUTS;
use crate::engine::event::{ALARM, CHANGE};
use crate::engine::{Cx, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;
use crate::{Metadata, View};
use asynd_port::{Severity, Status};

pub(super) fn lettered(name: &'static str, rules: &'static dyn Rules, count: usize, flags: u8) -> Kind {
    Kind::new(name, rules)
        .with(DOUBLE, OPERATOR | RANGED, [VAL])
        .limits(DOUBLE)
        .with(IN_LINK, 0, INPA.series(count))
        .with(DOUBLE, PP | flags, A.series(count))
        .with(DOUBLE, FIXED | flags, LA.series(count))
}

pub(super) fn kind() -> Kind {
    lettered("calc", &Calc, INPUTS, 0).with(Type::Calc, PP, [CALC]).alarm_filter()
}

pub(super) fn load_inputs(cx: &mut Cx, r: Slot) {
    for input in bits(cx[r].set_among(INPA, INPUTS)) {
        cx.load_constant(r, INPA.nth(input), A.nth(input));
    }
}

/// Reads all inputs, and tells whether all could be read.
#[inline]
pub(super) fn fetch_inputs(cx: &mut Cx, r: Slot) -> bool {
    bits(cx[r].set_among(INPA, INPUTS)).filter(|&input| cx.fetch(r, INPA.nth(input), A.nth(input)).is_err()).count()
        == 0
}

/// Tells whether the expression is one.
#[inline]
pub(super) fn evaluate(record: &mut Record, expression: Field, result: Field) -> bool {
    let mut inputs = [0.0; INPUTS];
    let (value, writes) = match record.expression(expression).map(|expression| &expression.program) {
        None => (0.0, 0),
        Some(Err(_)) => return false,
        Some(Ok(program)) => {
            bits(program.reads).for_each(|input| inputs[input] = record.float(A.nth(input)));
            (program.run(&mut inputs, record.float(result)), program.writes)
        }
    };
    bits(writes).for_each(|input| record.set_float(A.nth(input), inputs[input]));
    record.set_float(result, value);
    record.set_int(UDF, value.is_nan());
    true
}

/// Posts the inputs that changed, or all of them.
#[inline]
pub(super) fn post_inputs(cx: &mut Cx, r: Slot, events: u8, all: bool) {
    for input in bits(if all { (1 << INPUTS) - 1 } else { cx[r].set_among(A, INPUTS) | cx[r].set_among(LA, INPUTS) }) {
        if all || cx[r].float(A.nth(input)) != cx[r].float(LA.nth(input)) {
            cx[r].copy(A.nth(input), LA.nth(input));
            cx.post(r, A.nth(input), events | CHANGE);
        }
    }
}

pub(super) fn link_of_input(field: Field) -> Option<Field> {
    field.within(A, INPUTS).or(field.within(LA, INPUTS)).map(|input| INPA.nth(input))
}

struct Calc;

impl Rules for Calc {
    fn init(&self, cx: &mut Cx, r: Slot) {
        load_inputs(cx, r);
    }

    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        cx[r].pact = true;
        if fetch_inputs(cx, r) && !evaluate(&mut cx[r], CALC, VAL) {
            cx[r].raise(Status::Calc, Severity::Invalid);
        }
        let before = cx[r].time;
        cx.stamp(r);
        cx[r].check_limits::<f64>(before);
        let events = cx.post_beyond_deadbands::<f64>(r);
        post_inputs(cx, r, events, events & ALARM != 0);
        cx.finish(r);
        true
    }

    fn changed(&self, cx: &mut Cx, r: Slot, field: Field) -> Result<(), String> {
        match cx[r].expression(CALC).filter(|_| field == CALC).map(|expression| &expression.program) {
            Some(Err(error)) => Err(format!("the expression is wrong: {error}")),
            _ => Ok(()),
        }
    }

    fn describe(&self, view: &View, _: &mut Metadata) -> Option<Field> {
        link_of_input(view.field)
    }
}
