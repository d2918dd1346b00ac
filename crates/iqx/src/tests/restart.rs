//! Cold starts, warm starts, and restarts of the daemon.

use super::rig::*;
use crate::session::Property::*;
use crate::session::Saved;

pub const VERSION_1: &str = include_str!("state-v1.toml");

fn in_use() -> Rig {
    let mut rig = Rig::running();
    rig.put(CATHODE, VoltageSet, 5.0).unwrap();
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    rig.put(SENSOR, Threshold, 1.25).unwrap();
    rig.put(CATHODE, CurrentControl, 1.0).unwrap();
    rig.run(4000);
    rig.sent.clear();
    rig
}

/// Set value, threshold, loop, and the comparator as the card has it.
fn settings(rig: &Rig) -> (f64, f64, f64, bool) {
    let comparator = rig.plant.supplies[CATHODE].comparator;
    (rig.get(CATHODE, VoltageSet), rig.get(SENSOR, Threshold), rig.get(CATHODE, CurrentControl), comparator)
}

#[test]
pub fn without_saved_state_the_daemon_resets_and_zeroes_every_card() {
    let mut rig = Rig::cold(setup(SOURCE), true);
    (rig.plant.supplies[CATHODE].dac, rig.plant.supplies[CATHODE].comparator) = (5000, true);
    assert_eq!(rig.read(CATHODE, VoltageActual).value, None, "no value from before the start");
    rig.run(1500);
    for device in CATHODE..=GAS {
        assert_eq!((rig.story(device), rig.times(device, 0x12).len()), (vec![(0x01, 0), (0x06, 0)], 1));
    }
    assert_eq!((settings(&rig), rig.violations()), ((0.0, 0.0, 0.0, false), 0));
}

#[test]
pub fn init_resets_and_clears_value_threshold_loop_and_comparator() {
    let mut rig = in_use();
    rig.put(CATHODE, Init, 1.0).unwrap();
    assert_eq!((rig.story(CATHODE), rig.times(CATHODE, 0x12).len()), (vec![(0x01, 0), (0x06, 0)], 1));
    assert_eq!((settings(&rig), rig.get(SENSOR, VoltageSet)), ((0.0, 0.0, 0.0, false), 500.0));

    let mut rig = in_use();
    rig.put(HV, Init, 1.0).unwrap();
    assert_eq!(settings(&rig), (5.0, 1.25, 1.0, true));
    rig.put(SENSOR, Init, 1.0).unwrap();
    assert_eq!(settings(&rig), (5.0, 0.0, 0.0, true));
}

#[test]
pub fn reset_keeps_value_threshold_loop_and_comparator() {
    let mut rig = in_use();
    rig.put(CATHODE, Reset, 1.0).unwrap();
    rig.put(SENSOR, Reset, 1.0).unwrap();
    assert_eq!((settings(&rig), rig.story(CATHODE)), ((5.0, 1.25, 1.0, true), vec![(0x01, 0), (0x06, 16384)]));
}

#[test]
fn a_restart_sends_no_reset_and_no_other_value() {
    let mut rig = in_use();
    rig.forced.insert((CATHODE, 0x81), 16390);
    rig.restart();
    rig.run(0);
    assert_eq!(rig.times(CATHODE, 0x06).len(), 1, "the refresh goes on at once");
    rig.run(2000);
    assert_eq!((rig.story(CATHODE), rig.story(SENSOR)), (vec![(0x06, 16384)], vec![(0x06, 8192)]));
    assert_eq!((settings(&rig), rig.times(CATHODE, 0x18)), ((5.0, 1.25, 1.0, true), vec![]));
}

#[test]
fn with_the_loop_on_the_cathode_restarts_from_the_lower_of_saved_and_measured() {
    for (on, word) in [(1.0, 13000), (0.0, 16384)] {
        let mut rig = in_use();
        rig.put(CATHODE, CurrentControl, on).unwrap();
        rig.forced.insert((CATHODE, 0x81), 13000);
        rig.restart();
        rig.run(1000);
        assert_eq!(rig.story(CATHODE), [(0x06, word)]);
    }
}

#[test]
fn an_emergency_and_a_switched_off_supply_stay_at_zero_across_a_restart() {
    let mut rig = in_use();
    rig.put(SENSOR, Power, OFF).unwrap();
    rig.restart();
    rig.run(1000);
    assert_eq!((rig.plant.supplies[SENSOR].dac, rig.get(SENSOR, VoltageSet)), (0, 500.0));
    rig.emergency();
    rig.restart();
    rig.run(1000);
    assert_refused(rig.put(CATHODE, VoltageSet, 1.0), "emergency");
    assert_eq!(rig.plant.supplies[CATHODE].dac, 0);
}

#[test]
fn the_600_ms_hold_across_a_restart() {
    let mut rig = in_use();
    rig.ask(HV, PowerHv, OFF);
    rig.run(100);
    rig.restart();
    rig.run(2000);
    assert_eq!((rig.violations(), rig.times(HV, 0x15).len(), rig.get(HV, PowerHv)), (0, 1, OFF));
}

#[test]
fn a_card_that_was_never_seen_gets_its_cold_start_when_it_comes_and_alone() {
    let mut rig = Rig::cold(setup(SOURCE), true);
    rig.plant.supplies[HV].faults.absent = true;
    rig.run(2000);
    rig.restart();
    rig.sent.clear();
    rig.plant.supplies[HV].faults.absent = false;
    rig.run(2000);
    assert!(rig.sent.iter().filter(|sent| sent.code == 0x01).map(|sent| sent.device).eq([HV]));
}

#[test]
fn a_version_1_text_is_still_read() {
    let mut rig = in_use();
    rig.forced.insert((CATHODE, 0x81), 32767);
    rig.restart_from(VERSION_1);
    rig.run(1000);
    assert_eq!(settings(&rig), (7.5, 1.5, 1.0, true));
    assert_eq!((rig.story(SENSOR), rig.text(HV, State)), (vec![(0x06, 16384)], "emergency".into()));
    assert!(Saved::parse(&VERSION_1.replace("version = 1", "version = 2")).unwrap_err().contains("version 2"));
}

#[test]
fn a_saved_value_goes_neither_to_another_card_nor_past_the_limits() {
    let mut rig = in_use();
    rig.restart_from(&VERSION_1.replace("address = 17", "address = 99").replace("value = 1000.0", "value = 1900.0"));
    rig.run(2000);
    assert_eq!((rig.story(CATHODE), rig.story(SENSOR)), (vec![(0x01, 0), (0x06, 0)], vec![(0x06, 0)]));
    assert!(rig.model.problem(SENSOR).unwrap().contains("outside its limits"));
}
