//! The layouts of the properties that only report.

use super::rig::*;
use crate::session::Property::*;

fn status_for(low: u16, high: u16) -> u32 {
    let mut rig = Rig::running();
    rig.forced.extend([((SENSOR, 0xC0), low), ((SENSOR, 0xC1), high)]);
    rig.run(200);
    rig.get(SENSOR, Status) as u32
}

#[test]
pub fn status_has_the_hardware_bits_at_8_to_23_and_a_summary_below() {
    assert_eq!(status_for(0x00FF, 0x00FF), 0x00FF_FFF3);
    assert_eq!(status_for(0xAB3E, 0xCD95), 0x0095_3EF2, "off; the high bytes of the answers don't count");
    assert_eq!(status_for(0x00FF, 0x007F), 0x007F_FFF1, "local");
}

#[test]
pub fn only_bits_9_to_11_give_a_hardware_warning() {
    for bit in 8..24 {
        let hardware = !(1u16 << (bit - 8));
        assert_eq!(status_for(hardware & 0xFF, hardware >> 8) & 0x40 == 0, (9..=11).contains(&bit), "bit {bit}");
    }
}

#[test]
pub fn version_is_four_fields_of_twelve_characters() {
    let program = format!("{:12}", concat!("asynd ", env!("CARGO_PKG_VERSION")));
    assert_eq!(Rig::running().text(HV, Version), format!("{program}{program}{program}hv-supply   "));
}

#[test]
pub fn infostat_is_25_words_with_status_activity_error_mode_and_warning_mask() {
    let mut rig = Rig::running();
    rig.forced.insert((SENSOR, 0xC0), 0xDF);
    rig.run(200);
    let mut expected = [0; 25];
    expected[..3].copy_from_slice(&[0x00FF_DFD3, 0xFFFF_0000, 3]);
    (expected[19], expected[21]) = (0x0002_0002, 0x0E00);
    assert_eq!(rig.words(SENSOR, InfoStat), expected);
    rig.emergency();
    assert_eq!(rig.words(SENSOR, InfoStat)[2], 1, "the gravest error");
}

#[test]
pub fn eqmerror_lists_the_present_errors_and_then_a_ring() {
    let mut rig = Rig::running();
    assert_eq!(rig.words(SENSOR, EqmError)[..5], [0, 128, 0, 0, 0]);
    rig.plant.supplies[SENSOR].faults.interlock = true;
    rig.run(1000);
    rig.emergency();
    let words = rig.words(SENSOR, EqmError);
    assert_eq!((words.len(), &words[..9]), (348, &[2, 1, 3, 128, 2, 2, 3, 1, 0][..]));
    for _ in 0..127 {
        assert_refused(rig.put(SENSOR, VoltageSet, -1.0), "takes");
    }
    assert_eq!(rig.words(SENSOR, EqmError)[..9], [2, 1, 3, 128, 128, 1, 10, 1, 10], "the ring has wrapped");
}

#[test]
fn a_failed_sequence_is_a_software_warning_until_reset() {
    let mut rig = Rig::running();
    rig.losses.push((0x15, false));
    assert_refused(rig.put(HV, PowerHv, OFF), "did not switch");
    assert_eq!(rig.get(HV, Status) as u32 & 0x80, 0);
    rig.put(HV, Reset, 1.0).unwrap();
    assert_eq!(rig.get(HV, Status) as u32 & 0x80, 0x80);
}

#[test]
pub fn a_dc_device_is_always_active_and_copies_nothing() {
    let mut rig = Rig::running();
    assert_refused(rig.put(GAS, Active, 1.0), "DC");
    assert_refused(rig.put(GAS, CopySet, 3.0), "DC");
    assert_eq!(rig.get(GAS, Active), 1.0);
}
