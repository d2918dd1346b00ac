//! The safety rules, under random requests, faults and timings.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::rig::*;
use crate::session::Property::{self, *};

#[derive(Clone, Debug)]
enum Action {
    Wait(u64),
    /// A part of the nominal value, which may be outside the limits.
    Set(usize, f64),
    Flag(usize, Property, bool),
    Limit(f64),
    Current(u16),
    Absent(usize, bool),
    Interlock(usize, bool),
    Local(usize, bool),
    BusDown(bool),
    Lose(u8, bool),
    TransferTime(u64),
    Emergency,
    Restart,
}

fn action() -> impl Strategy<Value = Action> {
    let device = || prop_oneof![2 => Just(CATHODE), 1 => Just(SENSOR), 3 => CATHODE..=SWITCH];
    let (flag, seldom) = (any::<bool>, || prop::bool::weighted(0.3));
    let flags = prop::sample::select(vec![Power, Power, PowerHv, Reset, Init, Comparator, CurrentControl]);
    let codes = prop::sample::select(vec![0x01, 0x02, 0x03, 0x06, 0x14, 0x15, 0x17, 0xC0]);
    prop_oneof![
        12 => prop_oneof![0..20u64, 0..1500u64].prop_map(Action::Wait),
        8 => (device(), -0.2..1.2).prop_map(|(device, part)| Action::Set(device, part)),
        8 => (device(), flags, flag()).prop_map(|(device, property, on)| Action::Flag(device, property, on)),
        2 => Just(Action::Flag(CATHODE, CurrentControl, true)),
        1 => (0.0..2.0).prop_map(Action::Limit),
        2 => any::<u16>().prop_map(Action::Current),
        1 => (device(), seldom()).prop_map(|(device, on)| Action::Absent(device, on)),
        3 => (device(), flag()).prop_map(|(device, on)| Action::Interlock(device, on)),
        1 => (device(), seldom()).prop_map(|(device, on)| Action::Local(device, on)),
        1 => seldom().prop_map(Action::BusDown),
        1 => (codes, flag()).prop_map(|(code, arrives)| Action::Lose(code, arrives)),
        1 => (0..30u64).prop_map(Action::TransferTime),
        1 => seldom().prop_map(|emergency| if emergency { Action::Emergency } else { Action::Restart }),
    ]
}

/// The rig, and what the rules need to know of the past.
struct Watch {
    rig: Rig,
    /// Devices that have had an emergency and no accepted reset.
    latched: [bool; 6],
    /// Devices that were asked to switch power. Only that, and the loop, may change a value that nobody wrote.
    power_asked: [bool; 6],
    steps: usize,
}

impl Watch {
    fn value(&self, device: usize) -> f64 {
        self.rig.get(device, VoltageSet)
    }

    fn act(&mut self, action: &Action) {
        let rig = &mut self.rig;
        match *action {
            Action::Wait(time) => self.wait(time),
            Action::Set(SWITCH, _) => {}
            Action::Set(device, part) => {
                let property = if device == GAS { PressureSet } else { VoltageSet };
                rig.ask(device, property, part * rig.setup.devices[device].nominal);
            }
            Action::Flag(device, property, _) if property.reserved_for(&rig.setup, device).is_some() => {}
            Action::Flag(device, property, on) => {
                let ticket = rig.ask(device, property, on.into());
                let accepted = !matches!(rig.answers.get(&ticket), Some(Err(_)));
                self.latched[device] &= !(accepted && on && matches!(property, Reset | Init));
                self.power_asked[device] |= accepted && property == Power;
            }
            Action::Limit(amperes) => _ = rig.ask(SENSOR, Threshold, amperes),
            Action::Current(word) => _ = rig.forced.insert((SENSOR, 0x82), word),
            Action::Absent(device, on) => rig.plant.supplies[device].faults.absent = on,
            Action::Interlock(device, on) => rig.plant.supplies[device].faults.interlock = on,
            Action::Local(device, on) => rig.plant.supplies[device].faults.local = on,
            Action::BusDown(down) => rig.bus_down = down,
            Action::Lose(code, arrives) => rig.losses.push((code, arrives)),
            Action::TransferTime(time) => rig.transfer_time = ms(time),
            Action::Emergency => {
                rig.emergency();
                self.latched = [true; 6];
            }
            Action::Restart => {
                rig.restart();
                // The clients of a dead daemon get no answer.
                (1..=rig.tickets).for_each(|ticket| _ = rig.answers.insert(crate::session::Ticket(ticket), Ok(())));
            }
        }
    }

    fn wait(&mut self, time: u64) {
        let end = self.rig.now + ms(time);
        loop {
            let (before, seen) = ([0, 1, 2, 3, 4].map(|device| self.value(device)), self.rig.sent.len());
            let more = self.rig.step(end);
            for (device, before) in before.into_iter().enumerate() {
                let after = self.value(device);
                assert!(after.abs() <= before.abs(), "the model raised a value by itself");
                let by_loop = device == CATHODE && self.rig.get(CATHODE, CurrentControl) == 1.0;
                let by_power_on = device == CATHODE && self.power_asked[device] && after == 0.0;
                assert!(after == before || by_loop || by_power_on, "a fault, such as an interlock, changed a value");
                self.steps += usize::from(after != before && by_loop);
            }
            self.rig.sent[seen..].iter().for_each(|sent| self.judge(sent));
            if !more {
                return;
            }
        }
    }

    fn judge(&self, sent: &Sent) {
        let (spec, latched) = (&self.rig.setup.devices[sent.device], self.latched[sent.device]);
        assert!(!latched || (sent.word == 0 && sent.code != 0x02 && sent.code != 0x14), "{sent:?} in an emergency");
        if sent.code == 0x06 {
            let highest = if sent.device == SENSOR { 29490 } else { 32767 };
            assert!((0..=highest).contains(&sent.word), "{sent:?} is outside the limits");
            let stored = (self.value(sent.device) / spec.nominal * 32767.0).round() as i16;
            assert!(sent.word == stored || sent.word == 0 && self.power_asked[sent.device], "{sent:?} is not {stored}");
        }
    }

    /// Ends every fault and lets the model come to rest.
    fn finish(&mut self) {
        self.rig.plant.supplies.iter_mut().for_each(|supply| supply.faults = Default::default());
        (self.rig.bus_down, self.rig.losses, self.rig.transfer_time) = (false, Vec::new(), ms(0));
        self.wait(8000);
        assert_eq!(self.rig.answers.len() as u64, self.rig.tickets, "a request was never answered");
        for device in CATHODE..=SWITCH {
            let sent: Vec<_> = self.rig.sent.iter().filter(|sent| sent.device == device).collect();
            for pair in sent.windows(2).filter(|pair| matches!(pair[0].code, 0x01..=0x03 | 0x14 | 0x15)) {
                assert!(pair[1].time - pair[0].time >= ms(600), "{pair:?}");
            }
            let supply = &self.rig.plant.supplies[device];
            assert!(!self.latched[device] || supply.dac == 0 && supply.voltage.abs() < 0.01, "not at zero");
        }
        assert_eq!(self.rig.violations(), 0);
    }
}

fn play(actions: &[Action], on: bool) -> Watch {
    let rig = if on { Rig::running() } else { Rig::switched_off() };
    let mut watch = Watch { rig, latched: [false; 6], power_asked: [false; 6], steps: 0 };
    actions.iter().for_each(|action| watch.act(action));
    watch.finish();
    watch
}

#[test]
fn the_safety_rules_hold_whatever_happens() {
    let config = ProptestConfig { rng_seed: RngSeed::Fixed(43), failure_persistence: None, ..Default::default() };
    let (steps, emergencies) = (std::cell::Cell::new(0), std::cell::Cell::new(0));
    proptest!(config, |(actions in prop::collection::vec(action(), 1..120), on in prop::bool::weighted(0.7))| {
        let watch = play(&actions, on);
        steps.set(steps.get() + watch.steps);
        emergencies.set(emergencies.get() + usize::from(watch.latched[CATHODE]));
    });
    assert!(steps.get() > 100 && emergencies.get() > 10, "the cases reach too little: {steps:?}, {emergencies:?}");
}
