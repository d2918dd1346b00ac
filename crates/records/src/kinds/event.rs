//! `event`: processes the records that wait for the event named in `VAL`.

use asynd_port::Timestamp;

use super::Rules;
use crate::engine::event::VALUE;
use crate::engine::{Cx, Read, Slot};
use crate::field::*;
use crate::schema::*;

pub(super) fn kind() -> Kind {
    Kind::new("event", &Event).with(STRING, OPERATOR, [VAL]).with(STRING, 0, [SVAL]).input().devices(&[])
}

struct Event;

impl Rules for Event {
    fn init(&self, cx: &mut Cx, r: Slot) {
        cx.init_simulation(r);
        cx.load_value(r, INP);
    }

    fn read_soft(&self, cx: &mut Cx, r: Slot) -> Read {
        cx.fetch_input(r)
    }

    fn conclude(&self, cx: &mut Cx, r: Slot, read: Read, _: Timestamp) {
        if read == Read::Value {
            cx[r].set_int(UDF, false);
        }
        cx.post_event(r, VAL);
        let alarm = cx.settle_alarm(r);
        cx.post(r, VAL, alarm | VALUE);
    }
}
