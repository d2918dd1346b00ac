//! The whole port on a bench, with stand-in records.

use std::sync::Arc;

use asynd_port::testing::{Bench, Probe, binding};
use asynd_port::{Binding, Direction, Interface, Update, Value};

use super::rig::setup;
use crate::driver::Iqx;

pub fn bench(config: &str) -> Bench {
    Bench::new("UL3", Iqx::new(setup(config)))
}

/// `link` is what follows the port's name, such as `0x11)VOLTAGES`, and is the record's name too.
pub fn input(link: &str, interface: Interface) -> Binding {
    Binding { interrupt: true, ..binding(link, Direction::Input, interface, &format!("@asyn(UL3 {link}")) }
}

pub fn output(link: &str, interface: Interface) -> Binding {
    binding(link, Direction::Output, interface, &format!("@asyn(UL3 {link}"))
}

pub fn good(update: &Update, wanted: impl Fn(f64) -> bool) -> bool {
    update.alarm.is_none() && update.value.as_ref().and_then(Value::as_f64).is_some_and(wanted)
}

pub async fn until_state(state: &Arc<Probe>, word: &str) {
    state.until(|update| update.value == Some(Value::text(word))).await;
}
