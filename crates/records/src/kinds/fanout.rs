//! `fanout`, which processes other records, and `dfanout`, which writes to them.

use asynd_port::{Severity, Status, Timestamp};

use super::Rules;
use crate::engine::event::CHANGE;
use crate::engine::{Cx, Slot};
use crate::field::*;
use crate::record::Record;
use crate::schema::*;
use crate::{Metadata, View};

pub(super) const LINKS: usize = 16;

fn selecting(name: &'static str, rules: &'static dyn Rules) -> Kind {
    Kind::new(name, rules)
        .with(SELECTION, 0, [SELM])
        .with(USHORT, 0, [SELN])
        .with(IN_LINK, 0, [SELL])
        .initial(SELN, 1.0)
}

/// The fields that `fanout` shares with `seq`.
pub(super) fn numbered(name: &'static str, rules: &'static dyn Rules) -> Kind {
    selecting(name, rules).value(LONG).with(SHORT, 0, [OFFS, SHFT]).initial(SHFT, -1.0)
}

pub(super) fn fanout() -> Kind {
    numbered("fanout", &Fanout).with(Type::Link(Role::Forward), 0, LNK0.series(LINKS))
}

pub(super) fn dfanout() -> Kind {
    selecting("dfanout", &Dfanout)
        .value(DOUBLE)
        .limits(DOUBLE)
        .with(OUT_LINK, 0, OUTA.series(LINKS))
        .desired()
        .invalid_action(DOUBLE)
}

/// The selected links as a bit set. A selection out of range raises an alarm.
pub(super) fn selected(record: &mut Record) -> u32 {
    let (number, shift) = (record.int(SELN), record.int(SHFT));
    let selected = match (record.int(SELM), number + record.int(OFFS)) {
        (0, _) => 0xFFFF,
        (1, 0) if record.kind.has(OUTA) => 0,
        (1, link @ 1..=16) if record.kind.has(OUTA) => 1 << (link - 1),
        (1, link @ 0..16) => 1 << link,
        (2, _) if (0..16).contains(&shift) => number >> shift,
        (2, _) if (-15..0).contains(&shift) => number << -shift,
        _ => {
            record.raise(Status::Soft, Severity::Invalid);
            0
        }
    };
    (selected as u16).into()
}

/// Ends a run of `fanout` or `seq`.
pub(super) fn conclude(cx: &mut Cx, r: Slot, earlier_selection: i64) {
    cx[r].set_int(UDF, false);
    cx.stamp(r);
    let alarm = cx.settle_alarm(r);
    cx.post(r, VAL, alarm);
    if cx[r].int(SELN) != earlier_selection {
        cx.post(r, SELN, alarm | CHANGE);
    }
}

struct Fanout;

impl Rules for Fanout {
    fn init(&self, cx: &mut Cx, r: Slot) {
        cx.load_constant(r, SELL, SELN);
    }

    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        let earlier = cx[r].int(SELN);
        cx[r].pact = true;
        let _ = cx.fetch(r, SELL, SELN);
        bits(selected(&mut cx[r]) & cx[r].set_among(LNK0, LINKS)).for_each(|link| cx.forward(r, LNK0.nth(link)));
        conclude(cx, r, earlier);
        cx.finish(r);
        true
    }
}

struct Dfanout;

impl Rules for Dfanout {
    fn init(&self, cx: &mut Cx, r: Slot) {
        cx.load_constant(r, SELL, SELN);
        if cx.load_value(r, DOL) {
            let undefined = cx[r].float(VAL).is_nan();
            cx[r].set_int(UDF, undefined);
        }
    }

    fn process(&self, cx: &mut Cx, r: Slot) -> bool {
        let fetched = cx.is_closed_loop(r).then(|| cx.fetch(r, DOL, VAL).is_ok());
        let record = &mut cx[r];
        if fetched == Some(true) {
            record.set_int(UDF, record.float(VAL).is_nan());
        }
        record.pact = true;
        cx.stamp(r);
        let _ = cx.fetch(r, SELL, SELN);
        cx[r].check_limits::<f64>(Timestamp::default());
        if cx.may_drive(r, |cx| cx[r].copy(IVOV, VAL)) {
            for link in bits(selected(&mut cx[r]) & cx[r].set_among(OUTA, LINKS)) {
                cx.write_link(r, OUTA.nth(link), cx[r].float(VAL).into());
            }
        }
        cx.post_beyond_deadbands::<f64>(r);
        cx.finish(r);
        fetched != Some(false)
    }

    fn describe(&self, view: &View, metadata: &mut Metadata) -> Option<Field> {
        if matches!(view.field, HIHI | HIGH | LOW | LOLO) {
            metadata.control = view.whole_range();
        }
        None
    }
}
