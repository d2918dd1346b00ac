//! `seq`: up to sixteen steps, each of which waits, reads and writes.

use super::Rules;
use super::fanout::{LINKS, conclude, numbered, selected};
use crate::engine::event::CHANGE;
use crate::engine::{Cx, Slot};
use crate::field::*;
use crate::schema::*;
use crate::{Metadata, View};

pub(super) fn kind() -> Kind {
    numbered("seq", &Seq)
        .with(USHORT, 0, [OLDN])
        .with(SHORT, 0, [PREC])
        .with(DOUBLE, 0, DLY0.series(LINKS).chain(DO0.series(LINKS)))
        .with(IN_LINK, 0, DOL0.series(LINKS))
        .with(OUT_LINK, 0, LNK0.series(LINKS))
}

/// The record's memory holds the steps that are left, as a bit set.
fn go_on(cx: &mut Cx, r: Slot) {
    if let Some(step) = bits(cx[r].memory.into()).next() {
        return cx.wake_after(r, cx[r].float(DLY0.nth(step)));
    }
    conclude(cx, r, cx[r].int(OLDN));
    cx[r].copy(SELN, OLDN);
    cx.finish(r);
}

struct Seq;

impl Rules for Seq {
    fn init(&self, cx: &mut Cx, r: Slot) {
        cx.load_constant(r, SELL, SELN);
        (0..LINKS).for_each(|step| _ = cx.load_constant(r, DOL0.nth(step), DO0.nth(step)));
        cx[r].copy(SELN, OLDN);
    }

    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        cx[r].pact = true;
        if cx[r].flag(SELM) {
            let _ = cx.fetch(r, SELL, SELN);
        }
        let record = &mut cx[r];
        let steps =
            bits(selected(record)).filter(|&step| record.is_linked(DOL0.nth(step)) || record.is_linked(LNK0.nth(step)));
        record.memory = steps.fold(0, |steps, step| steps | 1 << step);
        go_on(cx, r);
        true
    }

    fn wake(&self, cx: &mut Cx, r: Slot) {
        let Some(step) = bits(cx[r].memory.into()).next() else { return };
        let (value, before) = (DO0.nth(step), cx[r].float(DO0.nth(step)));
        let _ = cx.fetch(r, DOL0.nth(step), value);
        cx.stamp(r);
        cx.write_link(r, LNK0.nth(step), cx[r].float(value).into());
        if cx[r].float(value) != before {
            cx.post(r, value, CHANGE);
        }
        cx[r].memory &= !(1 << step);
        go_on(cx, r);
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        (metadata.display, metadata.control) = (view.whole_range(), view.whole_range());
        if view.field.within(DLY0, LINKS).is_some() {
            metadata.seconds();
            metadata.display = [0.0, 10.0];
        }
        view.field.within(DO0, LINKS).map(|step| DOL0.nth(step))
    }
}
