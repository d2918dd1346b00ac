//! The loop from the accelerating supply's current to the cathode's voltage.

use asynd_port::Severity;

use super::rig::*;
use crate::session::Property::*;
use crate::sim::Source;

/// The loop is on with a threshold of 1 A, the cathode has settled at 5 V, and the current reads 1.5 A from now on.
fn too_high() -> Rig {
    let mut rig = Rig::running();
    rig.put(CATHODE, VoltageSet, 5.0).unwrap();
    rig.put(SENSOR, Threshold, 1.0).unwrap();
    rig.put(CATHODE, CurrentControl, 1.0).unwrap();
    rig.run(2000);
    rig.forced.insert((SENSOR, 0x82), 24575);
    rig
}

/// The set value in tenths of a volt after each cycle, in which the voltage reads as given.
fn cycles(rig: &mut Rig, volts: &[f64]) -> Vec<i32> {
    let cycle = |volts: &f64| {
        rig.forced.insert((CATHODE, 0x81), (volts * 3276.7) as u16);
        rig.run(200);
        let value = rig.get(CATHODE, VoltageSet);
        assert_eq!(rig.plant.supplies[CATHODE].dac, (value * 3276.7).round() as i16, "sent in the same cycle");
        (value * 10.0).round() as i32
    };
    volts.iter().map(cycle).collect()
}

#[test]
pub fn the_first_step_comes_at_once_and_the_next_one_cycle_after_the_voltage_has_followed() {
    // 4.9 is not above 0.98 times 5.01.
    assert_eq!(cycles(&mut too_high(), &[5.0, 5.01, 5.01, 4.9, 4.9, 4.8, 4.8]), [49, 49, 49, 49, 48, 48, 47]);
}

#[test]
pub fn there_is_no_step_while_the_voltage_is_still_well_above_its_set_value() {
    assert_eq!(cycles(&mut too_high(), &[5.2, 5.11, 5.09]), [50, 50, 49]);
}

#[test]
pub fn the_loop_stops_at_zero_and_never_raises() {
    let mut rig = too_high();
    rig.put(CATHODE, VoltageSet, 0.15).unwrap();
    cycles(&mut rig, &[0.0; 8]);
    assert_eq!(rig.get(CATHODE, VoltageSet), 0.0);
    rig.forced.insert((SENSOR, 0x82), 0);
    assert_eq!(cycles(&mut rig, &[0.0; 4]), [0; 4]);
}

#[test]
pub fn the_loop_acts_only_while_it_is_on_and_the_threshold_is_exceeded() {
    let mut rig = too_high();
    rig.put(SENSOR, Threshold, 1.51).unwrap();
    assert_eq!(cycles(&mut rig, &[5.0; 3]), [50; 3]);
    rig.put(SENSOR, Threshold, 1.49).unwrap();
    rig.put(CATHODE, CurrentControl, 0.0).unwrap();
    assert_eq!(cycles(&mut rig, &[5.0; 3]), [50; 3]);
    rig.put(CATHODE, CurrentControl, 1.0).unwrap();
    assert_eq!((cycles(&mut rig, &[5.0]), rig.get(SENSOR, Threshold)), (vec![49], 1.49));
    assert_refused(rig.put(SENSOR, Threshold, 2.1), "takes 0 to 2");
}

#[test]
pub fn a_higher_set_value_is_refused_while_the_current_is_too_high() {
    let mut rig = too_high();
    rig.run(200);
    assert_refused(rig.put(CATHODE, VoltageSet, 4.95), "too high");
    rig.put(CATHODE, VoltageSet, 4.0).unwrap();
    rig.put(SENSOR, VoltageSet, 100.0).unwrap();
    rig.forced.clear();
    rig.run(200);
    rig.put(CATHODE, VoltageSet, 6.0).unwrap();
}

#[test]
pub fn the_cathodes_comparator_stays_on_while_the_loop_is() {
    let mut rig = too_high();
    assert_refused(rig.put(CATHODE, Comparator, 0.0), "CURRCTRL");
    rig.put(CATHODE, CurrentControl, 0.0).unwrap();
    rig.put(CATHODE, Comparator, 0.0).unwrap();
    rig.put(CATHODE, CurrentControl, 1.0).unwrap();
    assert_eq!(rig.severity(CATHODE, CurrentControl), Severity::Minor);
}

#[test]
fn without_a_current_the_loop_holds_refuses_increases_and_alarms() {
    let blindings: [fn(&mut Rig); 2] =
        [|rig| rig.plant.supplies[SENSOR].faults.absent = true, |rig| _ = rig.ask(SENSOR, Reset, 1.0)];
    for blind in blindings {
        let mut rig = too_high();
        blind(&mut rig);
        assert_eq!(cycles(&mut rig, &[5.0; 3]), [50; 3]);
        assert_eq!((rig.get(CATHODE, CurrentControl), rig.severity(CATHODE, CurrentControl)), (1.0, Severity::Major));
        assert_refused(rig.put(CATHODE, VoltageSet, 5.1), "can't be read");
        rig.plant.supplies[SENSOR].faults.absent = false;
        assert_eq!(cycles(&mut rig, &[5.0; 2])[1], 49);
        assert_eq!(rig.severity(CATHODE, CurrentControl), Severity::None);
    }
}

#[test]
fn one_negative_supply_may_be_both_ends_of_the_loop() {
    let mut rig = Rig::started(setup(&SOURCE.replace(r#""B", lowers = "A""#, r#""C", lowers = "C""#)), true);
    rig.put(HV, VoltageSet, -5000.0).unwrap();
    rig.put(HV, Threshold, 0.00601).unwrap();
    rig.put(HV, CurrentControl, 1.0).unwrap();
    rig.run(20_000);
    // The simulated load draws 8 mA at full voltage.
    assert_near(rig.get(HV, VoltageSet), -3750.0);
}

/// The PIG source with its cathode set a little too high. Gives seconds, set voltage and current for each cycle.
pub fn overheat(protected: bool) -> (Rig, Vec<[f64; 3]>) {
    let setup = Source::Pig.setup();
    let pair = setup.protection.unwrap();
    let mut rig = Rig::started(setup, true);
    rig.put(pair.sensor, VoltageSet, 2000.0).unwrap();
    rig.put(pair.sensor, Threshold, 0.8).unwrap();
    rig.put(pair.cathode, CurrentControl, protected.into()).unwrap();
    rig.put(pair.cathode, VoltageSet, 8.0).unwrap();
    let cycle = |count: i32| {
        rig.run(200);
        [f64::from(count) * 0.2, rig.get(pair.cathode, VoltageSet), rig.get(pair.sensor, CurrentActual)]
    };
    let course = (1..=600).map(cycle).collect();
    (rig, course)
}

#[test]
pub fn a_cathode_that_burns_out_with_the_loop_off_survives_with_it_on() {
    assert!(overheat(false).0.plant.burnt_out);
    let (rig, course) = overheat(true);
    let [_, _, current] = course[course.len() - 1];
    assert!(!rig.plant.burnt_out && (0.2..=0.8).contains(&current), "ends at {current} A");
}
