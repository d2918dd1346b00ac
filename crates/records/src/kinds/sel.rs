//! `sel`: one of twelve inputs, or their highest, lowest or median.

use asynd_port::{Severity, Status, Timestamp};
use smallvec::SmallVec;

use super::Rules;
use super::calc::{fetch_inputs, lettered, load_inputs, post_inputs};
use crate::engine::event::CHANGE;
use crate::engine::{Cx, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;

const INPUTS: usize = 12;

pub(super) fn kind() -> Kind {
    lettered("sel", &Sel, INPUTS, RANGED)
        .with(DOUBLE, FIXED | OPERATOR | RANGED, [VAL])
        .with(Type::Menu(&["Specified", "High Signal", "Low Signal", "Median Signal"]), 0, [SELM])
        .with(USHORT, 0, [SELN])
        .with(USHORT, FIXED, [NLST])
        .with(IN_LINK, 0, [NVL])
}

/// Tells whether to select.
fn fetch(cx: &mut Cx, r: Slot) -> bool {
    if cx[r].flag(SELM) {
        // In base only the last input's failure stops the selection.
        let last = INPA.nth(INPUTS - 1);
        return fetch_inputs(cx, r) || !cx[r].is_linked(last) || cx.link_shape(r, last).is_some();
    }
    if cx.fetch(r, NVL, SELN).is_err() {
        return false;
    }
    let input = cx[r].int(SELN) as usize;
    input >= INPUTS || cx.fetch(r, INPA.nth(input), A.nth(input)).is_ok()
}

fn select(record: &mut Record) {
    let chosen = record.int(SELN) as usize;
    let defined = (0..INPUTS).map(|input| (input, record.float(A.nth(input)))).filter(|(_, value)| !value.is_nan());
    let (chosen, value) = match record.int(SELM) {
        0 if chosen < INPUTS => (chosen, record.float(A.nth(chosen))),
        1 => defined.fold((chosen, f64::NEG_INFINITY), |best, next| if next.1 > best.1 { next } else { best }),
        2 => defined.fold((chosen, f64::INFINITY), |best, next| if next.1 < best.1 { next } else { best }),
        3 => {
            let mut values: SmallVec<[f64; INPUTS]> = defined.map(|(_, value)| value).collect();
            values.sort_unstable_by(f64::total_cmp);
            (values.len(), values.get(values.len() / 2).copied().unwrap_or(f64::NAN))
        }
        mode => {
            record.raise(if mode == 0 { Status::Soft } else { Status::Calc }, Severity::Invalid);
            return;
        }
    };
    record.set_int(SELN, chosen as i64);
    record.set_float(VAL, value);
    record.set_int(UDF, value.is_nan());
}

struct Sel;

impl Rules for Sel {
    fn init(&self, cx: &mut Cx, r: Slot) {
        cx.load_constant(r, NVL, SELN);
        A.series(INPUTS).for_each(|input| cx[r].set_float(input, f64::NAN));
        load_inputs(cx, r);
    }

    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        cx[r].pact = true;
        if fetch(cx, r) {
            select(&mut cx[r]);
        }
        cx.stamp(r);
        cx[r].check_limits::<f64>(Timestamp::default());
        let events = cx.post_beyond_deadbands::<f64>(r);
        cx.post_changed(r, SELN, NLST, events | CHANGE);
        post_inputs(cx, r, events, false);
        cx.finish(r);
        true
    }
}
