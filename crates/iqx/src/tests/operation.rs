//! Set values, sequences and faults. Words are worked out by hand: a quarter of 32767 is 8192, a half 16384.

use asynd_port::{Direction, Severity, Status, Value};

use super::rig::*;
use crate::session::Property::*;

#[test]
pub fn set_values_scale_to_32767_at_nominal() {
    let mut rig = Rig::running();
    for (device, property, value, word) in [
        (CATHODE, VoltageSet, 10.0, 32767),
        (SENSOR, VoltageSet, 500.0, 8192),
        (HV, VoltageSet, -5000.0, 32767),
        (PULSER, VoltageSet, 75.0, 24575),
        (GAS, PressureSet, 2.5, 8192),
    ] {
        rig.put(device, property, value).unwrap();
        assert_eq!((rig.story(device), rig.get(device, property)), (vec![(0x06, word)], value));
    }
}

#[test]
pub fn a_set_value_outside_the_limits_is_refused_not_clamped() {
    let mut rig = Rig::running();
    rig.put(SENSOR, VoltageSet, 1800.0).unwrap();
    for wrong in [1800.1, -0.1, f64::NAN, f64::INFINITY] {
        assert_refused(rig.put(SENSOR, VoltageSet, wrong), "takes 0 to 1800");
    }
    assert_refused(rig.put(HV, VoltageSet, 1.0), "takes -5000 to 0");
    rig.run(400);
    assert_eq!((rig.story(SENSOR), rig.get(SENSOR, VoltageSet)), (vec![(0x06, 29490)], 1800.0));
}

#[test]
pub fn every_value_is_read_and_written_again_every_200_ms() {
    let mut rig = Rig::running();
    rig.run(1000);
    let cycles = [1600, 1800, 2000, 2200, 2400].map(ms);
    for device in CATHODE..=GAS {
        assert_eq!((rig.times(device, 0xC0), rig.times(device, 0x06)), (cycles.to_vec(), cycles.to_vec()));
    }
    assert_eq!(rig.times(CATHODE, 0x17), cycles);
    assert_eq!((rig.times(SWITCH, 0x06), rig.times(SENSOR, 0x18)), (vec![], vec![]));
}

#[test]
pub fn the_refresh_repairs_what_interference_damages() {
    let mut rig = Rig::running();
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    rig.plant.interference = 1.0;
    let mut damaged = 0;
    for _ in 0..100 {
        rig.run(90);
        damaged += usize::from(rig.plant.supplies[SENSOR].dac != 8192);
        rig.run(10);
        assert_eq!(rig.plant.supplies[SENSOR].dac, 8192);
        rig.run(100);
    }
    assert!(damaged > 0);
}

#[test]
fn the_idle_period_slows_only_devices_at_zero_outside_the_loop() {
    let mut rig = Rig::started(setup(&format!("idle_period = \"2s\"\n{SOURCE}")), true);
    rig.put(CATHODE, CurrentControl, 1.0).unwrap();
    rig.put(GAS, PressureSet, 1.0).unwrap();
    rig.sent.clear();
    rig.run(4000);
    for code in [0xC0, 0x06] {
        assert_eq!([HV, GAS, SENSOR, CATHODE].map(|device| rig.times(device, code).len()), [2, 20, 20, 20]);
    }
}

#[test]
pub fn actual_values_scale_with_their_sign_and_pressure_follows_the_polynomial() {
    let mut rig = Rig::running();
    let words = [(HV, 0x81, 0x7FFF), (HV, 0x82, 0xC000), (GAS, 0x81, 6553), (GAS, 0x82, 0x4000)];
    rig.forced.extend(words.map(|(device, code, word)| ((device, code), word)));
    rig.run(200);
    assert_near(rig.get(HV, VoltageActual), -5000.0);
    assert_near(rig.get(HV, CurrentActual), -0.005);
    // 6553 is 2 V: 1 + 2 * 2 + 3 * 4.
    assert_near(rig.get(GAS, PressureActual), 17.0);
    assert_near(rig.get(GAS, VoltageActual), 5.0);
}

#[test]
pub fn the_half_nominal_bit_changes_no_scale() {
    let mut rig = Rig::running();
    rig.forced.extend([((SENSOR, 0xC1), 0xBF), ((SENSOR, 0x82), 0x4000)]);
    rig.run(200);
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    assert_eq!(rig.plant.supplies[SENSOR].dac, 8192);
    assert_near(rig.get(SENSOR, CurrentActual), 1.0);
}

#[test]
pub fn power_on_sends_zero_then_the_code_then_after_a_second_the_stored_value() {
    let mut rig = Rig::switched_off();
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    assert_eq!(rig.get(SENSOR, Power), OFF);
    rig.put(SENSOR, Power, ON).unwrap();
    assert_eq!(rig.story(SENSOR), [(0x06, 8192), (0x06, 0), (0x02, 0), (0x06, 0), (0x06, 8192)]);
    assert_eq!((rig.now - rig.times(SENSOR, 0x02)[0], rig.get(SENSOR, Power)), (ms(1000), ON));
}

#[test]
pub fn power_on_leaves_a_power_rack_device_at_zero() {
    let mut rig = Rig::switched_off();
    rig.put(CATHODE, VoltageSet, 5.0).unwrap();
    let ticket = rig.ask(CATHODE, Power, ON);
    rig.run(300);
    assert_refused(rig.put(CATHODE, VoltageSet, 2.0), "must stay at zero");
    rig.wait(ticket).unwrap();
    rig.run(1000);
    assert_eq!(rig.story(CATHODE), [(0x06, 16384), (0x06, 0), (0x02, 0), (0x06, 0)]);
    assert_eq!((rig.get(CATHODE, VoltageSet), rig.get(CATHODE, Power)), (0.0, ON));
}

#[test]
fn power_on_does_nothing_to_a_running_supply() {
    let mut rig = Rig::running();
    rig.put(CATHODE, VoltageSet, 5.0).unwrap();
    rig.put(CATHODE, Power, ON).unwrap();
    rig.run(2000);
    assert_eq!(rig.story(CATHODE), [(0x06, 16384)]);
}

#[test]
fn power_on_stops_if_its_zero_may_be_lost() {
    let mut rig = Rig::switched_off();
    rig.losses.push((0x06, false));
    assert_refused(rig.put(SENSOR, Power, ON), "lost");
    rig.run(2000);
    assert_eq!(rig.times(SENSOR, 0x02), []);
}

#[test]
pub fn a_device_that_does_not_switch_fails_the_request_and_keeps_zero() {
    let mut rig = Rig::switched_off();
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    rig.losses.push((0x02, false));
    assert_refused(rig.put(SENSOR, Power, ON), "did not switch on");
    rig.run(3000);
    assert_eq!(rig.story(SENSOR), [(0x06, 8192), (0x06, 0), (0x02, 0), (0x06, 0)]);
    assert_eq!(rig.text(SENSOR, State), "error");

    rig.put(SENSOR, Power, ON).unwrap();
    assert_eq!(rig.text(SENSOR, State), "ready");
    rig.losses.push((0x03, false));
    assert_refused(rig.put(SENSOR, Power, OFF), "did not switch off");
    rig.run(3000);
    assert_eq!((rig.plant.supplies[SENSOR].dac, rig.severity(SENSOR, VoltageSet)), (0, Severity::Minor));
}

#[test]
pub fn a_pulser_gets_its_value_only_when_it_is_warm() {
    let mut rig = Rig::switched_off();
    rig.put(PULSER, VoltageSet, 25.0).unwrap();
    rig.put(PULSER, Power, ON).unwrap();
    rig.run(20_000);
    assert_eq!((rig.text(PULSER, State).as_str(), rig.plant.supplies[PULSER].dac), ("warming up", 0));
    assert_refused(rig.put(PULSER, PowerHv, ON), "warming up");
    rig.run(8000);
    assert_eq!((rig.text(PULSER, State).as_str(), rig.plant.supplies[PULSER].dac), ("ready", 8192));
}

#[test]
pub fn a_warm_up_that_takes_too_long_is_an_error() {
    let mut rig = Rig::switched_off();
    rig.forced.insert((PULSER, 0xC0), 0xF2);
    rig.put(PULSER, VoltageSet, 25.0).unwrap();
    rig.put(PULSER, Power, ON).unwrap();
    rig.run(28_800);
    assert_eq!(rig.text(PULSER, State), "warming up");
    rig.run(400);
    assert_eq!((rig.text(PULSER, State).as_str(), rig.plant.supplies[PULSER].dac), ("error", 0));
}

#[test]
pub fn power_off_sends_zero_then_the_code_and_checks_after_a_second() {
    let mut rig = Rig::running();
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    rig.put(SENSOR, Power, OFF).unwrap();
    assert_eq!(rig.now - rig.times(SENSOR, 0x03)[0], ms(1000));
    rig.run(1000);
    assert_eq!(rig.story(SENSOR), [(0x06, 8192), (0x06, 0), (0x03, 0), (0x06, 0)]);
    assert_eq!((rig.get(SENSOR, Power), rig.get(SENSOR, VoltageSet)), (OFF, 500.0));
}

#[test]
fn power_off_overrules_a_power_on_that_is_under_way() {
    let mut rig = Rig::switched_off();
    let on = rig.ask(SENSOR, Power, ON);
    rig.run(100);
    assert_eq!(rig.model.read(SENSOR, Power, Direction::Output).value, Some(Value::Int(0)));
    rig.put(SENSOR, Power, OFF).unwrap();
    assert_refused(rig.wait(on), "overruled");
    assert_eq!((rig.plant.supplies[SENSOR].on, rig.violations()), (None, 0));
}

#[test]
pub fn power_on_is_refused_until_the_transformer_has_run_down() {
    let mut rig = Rig::running();
    rig.put(CATHODE, VoltageSet, 7.0).unwrap();
    rig.run(2000);
    rig.plant.supplies[CATHODE].on = None;
    assert_refused(rig.put(CATHODE, Power, ON), "transformer");
    assert_eq!((rig.times(CATHODE, 0x02), rig.get(CATHODE, VoltageSet)), (vec![], 7.0));
    rig.run(6000);
    rig.put(CATHODE, Power, ON).unwrap();
}

#[test]
pub fn powerhv_switches_high_voltage_or_pulsing_with_0_for_on() {
    let mut rig = Rig::running();
    for (device, bit) in [(HV, 1 << 17), (PULSER, 1 << 11)] {
        for (value, code) in [(OFF, 0x15), (ON, 0x14)] {
            rig.put(device, PowerHv, value).unwrap();
            assert_eq!((rig.times(device, code).len(), rig.get(device, PowerHv)), (1, value));
            assert_eq!(rig.get(device, Status) as u32 & bit != 0, value == ON);
        }
    }
    assert_refused(rig.put(HV, PowerHv, 2.0), "only 0 or 1");
    assert_refused(Rig::switched_off().put(HV, PowerHv, ON), "is off");
}

#[test]
pub fn a_switch_has_power_and_no_values() {
    let mut rig = Rig::switched_off();
    rig.put(SWITCH, Power, ON).unwrap();
    rig.put(SWITCH, Power, OFF).unwrap();
    assert_eq!(rig.story(SWITCH), [(0x02, 0), (0x03, 0)]);
}

#[test]
pub fn reset_is_followed_by_600_ms_of_silence_and_then_the_set_value() {
    let mut rig = Rig::running();
    rig.put(CATHODE, VoltageSet, 5.0).unwrap();
    rig.sent.clear();
    rig.put(CATHODE, Reset, 1.0).unwrap();
    let cathode = rig.sent.iter().filter(|sent| sent.device == CATHODE).map(|sent| (sent.time, sent.code, sent.word));
    let after = ms(2100);
    assert!(cathode.eq([(ms(1500), 0x01, 0), (after, 0x06, 16384), (after, 0x17, 0), (after, 0x12, 0)]));
    assert_eq!(rig.times(SENSOR, 0x06), [1600, 1800, 2000].map(ms), "other cards go on");
}

#[test]
fn a_reset_button_that_falls_back_to_zero_resets_nothing() {
    let mut rig = Rig::running();
    rig.put(CATHODE, Reset, 0.0).unwrap();
    rig.put(CATHODE, Init, 0.0).unwrap();
    rig.run(1000);
    assert_eq!(rig.times(CATHODE, 0x01), []);
}

#[test]
pub fn the_comparator_is_switched_by_17_and_18_and_not_by_a_set_value() {
    let mut rig = Rig::running();
    assert_eq!(rig.get(CATHODE, Comparator), 0.0, "an input shows the status, which is not read yet");
    rig.run(200);
    assert_eq!(rig.get(CATHODE, Comparator), 1.0);
    rig.put(CATHODE, Comparator, 0.0).unwrap();
    assert_eq!(rig.sent.last().unwrap().code, 0x18);
    rig.put(CATHODE, VoltageSet, 5.0).unwrap();
    rig.run(2000);
    assert_eq!((rig.get(CATHODE, Comparator), rig.get(CATHODE, VoltageActual)), (0.0, 0.0));
}

#[test]
pub fn local_mode_is_shown_and_left_alone_and_remote_brings_the_stored_value_back() {
    let mut rig = Rig::running();
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    rig.sent.clear();
    (rig.plant.supplies[SENSOR].faults.local, rig.plant.supplies[SENSOR].dac) = (true, 123);
    rig.run(1000);
    assert_eq!((rig.text(SENSOR, State).as_str(), rig.get(SENSOR, Status) as u32 & 0x80_0002), ("local", 0));
    assert_refused(rig.put(SENSOR, VoltageSet, 1.0), "local");
    assert_refused(rig.put(SENSOR, Power, OFF), "local");
    assert_eq!(rig.story(SENSOR), []);
    rig.plant.supplies[SENSOR].faults.local = false;
    rig.run(200);
    assert_eq!(rig.story(SENSOR), [(0x06, 8192)]);
}

#[test]
pub fn an_interlock_is_shown_and_changes_no_set_value() {
    for status in [0xEF, 0xDF] {
        let mut rig = Rig::running();
        rig.put(SENSOR, VoltageSet, 500.0).unwrap();
        rig.forced.insert((SENSOR, 0xC0), status);
        rig.run(1000);
        assert_eq!((rig.text(SENSOR, State).as_str(), rig.severity(SENSOR, State)), ("interlock", Severity::Major));
        assert_eq!(rig.get(SENSOR, Status) as u32 & 0xF0, 0xD0, "an interlock, and no warning");
        rig.forced.clear();
        rig.run(400);
        assert_eq!((rig.story(SENSOR), rig.get(SENSOR, VoltageSet)), (vec![(0x06, 8192)], 500.0));
        assert_eq!(rig.text(SENSOR, State), "ready");
    }
}

#[test]
pub fn an_emergency_zeroes_everything_at_once_until_each_reset() {
    let mut rig = Rig::running();
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    rig.put(HV, VoltageSet, -500.0).unwrap();
    let (ticket, then) = (rig.emergency(), rig.now);
    rig.wait(ticket).unwrap();
    assert!(rig.now == then && rig.plant.supplies.iter().all(|supply| supply.dac == 0));
    assert_refused(rig.put(SENSOR, VoltageSet, 1.0), "emergency");
    assert_refused(rig.put(SENSOR, Power, ON), "emergency");
    assert_refused(rig.put(HV, PowerHv, ON), "emergency");
    rig.put(SENSOR, VoltageSet, 0.0).unwrap();
    rig.plant.supplies[SENSOR].dac = 999;
    rig.run(200);
    assert_eq!((rig.plant.supplies[SENSOR].dac, rig.get(SENSOR, Status) as u32 & 0x10), (0, 0));

    rig.put(SENSOR, Reset, 1.0).unwrap();
    assert_eq!((rig.get(SENSOR, VoltageSet), rig.plant.supplies[SENSOR].dac), (0.0, 0));
    rig.put(SENSOR, VoltageSet, 1.0).unwrap();
    assert_refused(rig.put(HV, VoltageSet, -1.0), "emergency");
}

#[test]
fn a_zero_that_is_due_is_the_first_thing_after_the_600_ms() {
    let mut rig = Rig::running();
    rig.put(HV, VoltageSet, -500.0).unwrap();
    rig.run(100);
    rig.ask(HV, PowerHv, OFF);
    rig.run(50);
    rig.sent.clear();
    rig.emergency();
    rig.run(1000);
    let first = rig.sent.iter().find(|sent| sent.device == HV).unwrap();
    assert_eq!((first.time, first.code, first.word), (ms(2200), 0x06, 0));
}

#[test]
fn an_emergency_brings_down_a_supply_whose_comparator_is_off() {
    let mut rig = Rig::running();
    rig.put(CATHODE, VoltageSet, 5.0).unwrap();
    rig.run(2000);
    rig.put(CATHODE, Comparator, 0.0).unwrap();
    rig.emergency();
    rig.run(3000);
    assert_eq!(rig.get(CATHODE, VoltageActual), 0.0);
    rig.put(CATHODE, Reset, 1.0).unwrap();
    assert!(!rig.plant.supplies[CATHODE].comparator);
}

#[test]
fn an_emergency_during_an_outage_says_so_and_is_carried_out_afterwards() {
    let mut rig = Rig::running();
    rig.put(SENSOR, VoltageSet, 500.0).unwrap();
    rig.bus_down = true;
    rig.run(400);
    let ticket = rig.emergency();
    rig.wait(ticket).unwrap();
    assert_eq!(rig.model.read_emergency().alarm.unwrap().severity, Severity::Major);
    rig.bus_down = false;
    rig.run(200);
    assert_eq!((rig.plant.supplies[SENSOR].dac, rig.model.read_emergency().alarm), (0, None));
}

#[test]
pub fn a_silent_card_is_a_timeout_at_once_and_is_probed_until_it_is_back() {
    let mut rig = Rig::running();
    rig.put(HV, VoltageSet, -1250.0).unwrap();
    rig.plant.supplies[HV].faults.absent = true;
    rig.run(200);
    for property in [VoltageActual, VoltageSet, Status, Power, InfoStat] {
        let alarm = rig.read(HV, property).alarm.unwrap();
        assert_eq!((alarm.status, alarm.severity), (Status::Timeout, Severity::Invalid));
    }
    assert_refused(rig.put(HV, VoltageSet, -1.0), "C: no answer");
    rig.run(400);
    rig.sent.clear();
    rig.run(5000);
    assert_eq!((rig.text(HV, State).as_str(), rig.get(HV, Online)), ("offline", 0.0));
    assert_eq!((rig.times(HV, 0xC0).len(), rig.times(HV, 0x06).len(), rig.times(GAS, 0x06).len()), (5, 0, 25));
    let probed = rig.times(HV, 0xC0)[0];
    assert_eq!(rig.sent.iter().rfind(|sent| sent.time == probed).unwrap().device, HV, "a probe comes last");

    rig.plant.supplies[HV].faults.absent = false;
    rig.run(1200);
    assert_eq!((rig.story(HV), rig.severity(HV, VoltageActual)), (vec![(0x06, 8192)], Severity::None));
}

#[test]
fn no_command_waits_for_a_bus_that_is_down() {
    let mut rig = Rig::switched_off();
    let waiting = rig.ask(SENSOR, Power, ON);
    rig.bus_down = true;
    assert_refused(rig.wait(waiting), "no gateway");
    assert_refused(rig.put(HV, Power, ON), "no gateway");
    assert_eq!(rig.read(GAS, PressureActual).alarm.unwrap().status, Status::Comm);
    rig.bus_down = false;
    rig.run(3000);
    assert!(rig.sent.iter().all(|sent| sent.code != 0x02) && rig.text(SENSOR, State) == "ready");
}

#[test]
fn a_client_that_never_stops_writing_starves_nothing() {
    let mut rig = Rig::running();
    rig.transfer_time = ms(1);
    let off = rig.ask(SENSOR, Power, OFF);
    for round in 0..2000 {
        rig.ask(CATHODE, VoltageSet, f64::from(round % 3));
        rig.step(rig.now + ms(1));
    }
    assert_eq!((rig.answers[&off].clone(), rig.times(GAS, 0x06).len()), (Ok(()), 10));
}
