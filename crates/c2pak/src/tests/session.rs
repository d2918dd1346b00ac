//! The session against the simulated rack, in simulated time.

use std::time::{Duration, Instant};

use asynd_port::{Alarm, Status};

use super::evaluator::{self, Arithmetic};
use super::*;
use crate::codes::Codes;
use crate::session::{Action, Life, Operation, Preference, Session, State};
use crate::sim::{Options, Rack};
use crate::units::U14Q2;
use crate::wire::{Control, Mode, Packet, Reply, Request};

const SECOND: Duration = Duration::from_secs(1);
const BREAKER_ON: Operation = Operation::Control(Control::BreakerOn);
const SET: Operation = Operation::SetCurrent { value: U14Q2(40_000), amperes: 1892.2 };

type Filter = Box<dyn FnMut(Option<Address>, &Request) -> bool>;

struct Rig {
    session: Session<()>,
    rack: Rack,
    now: Instant,
    sent: Vec<(Instant, Request)>,
    results: Vec<Result<(), Alarm>>,
    resets: usize,
    /// Picks the requests that arrive, but whose replies are lost.
    mute: Filter,
}

impl Rig {
    fn new(options: Options) -> Self {
        let (now, setup) = (Instant::now(), check(&format!("endpoint = 'router:1'\n{}", modules(0..8))).unwrap());
        let (rack, session) = (Rack::new(setup.codes, &options, now), Session::new(setup, now));
        Self { session, rack, now, sent: Vec::new(), results: Vec::new(), resets: 0, mute: Box::new(|_, _| false) }
    }

    /// With the cycle in module 0.
    fn loaded() -> Self {
        let mut rig = Self::new(Options { powered: true, ..Options::default() });
        rig.run(Operation::Upload(program(&CYCLE, &HOLEC))).unwrap();
        rig
    }

    fn exchange(&mut self) {
        let codes = Codes::simulator();
        self.rack.tick(self.now);
        loop {
            for packet in std::mem::take(&mut self.rack.outbox).iter().filter_map(|bytes| Packet::decode(bytes).ok()) {
                self.session.receive(&packet, Reply::decode(&packet, &codes).unwrap(), self.now);
            }
            self.session.tick(self.now);
            match self.session.next_action() {
                Some(Action::Send { to, id, request }) => {
                    self.rack.receive(&request.encode(to, id, &codes), self.now);
                    if (self.mute)(to, &request) {
                        self.rack.outbox.clear();
                    }
                    self.sent.push((self.now, request));
                }
                Some(Action::Done((), result)) => self.results.push(result),
                Some(Action::Reset(_)) => self.resets += 1,
                Some(Action::Changed(_)) => {}
                None => return,
            }
        }
    }

    fn until(&mut self, done: impl Fn(&Self) -> bool) {
        let limit = self.now + 600 * SECOND;
        self.exchange();
        while !done(self) {
            let next = self.rack.deadline().into_iter().fold(self.session.deadline(), Instant::min);
            assert!(self.now < next && next < limit, "the session spins or hangs");
            self.now = next.min(self.now + SECOND / 20);
            self.exchange();
        }
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        self.until(|rig| rig.now >= end);
    }

    fn submit(&mut self, number: u32, operation: Operation) {
        self.session.submit(module(number), operation, (), self.now);
    }

    fn run_on(&mut self, number: u32, operation: Operation) -> Result<(), Alarm> {
        self.submit(number, operation);
        self.until(|rig| !rig.results.is_empty());
        self.results.remove(0)
    }

    fn run(&mut self, operation: Operation) -> Result<(), Alarm> {
        self.run_on(0, operation)
    }

    fn state(&self) -> &State {
        self.session.state(module(0))
    }

    fn flags(&self) -> u16 {
        self.rack.modules[0].as_ref().unwrap().flags
    }

    fn dac(&mut self) -> u16 {
        self.rack.modules[0].as_mut().unwrap().dac(self.now)
    }

    fn carried_out(&self, deed: &str) -> usize {
        self.rack.journal.iter().filter(|line| line.contains(deed)).count()
    }

    fn mute_next(&mut self, mut count: u32, which: fn(&Request) -> bool) {
        self.mute = Box::new(move |_, request| {
            let muted = which(request) && count > 0;
            count -= u32::from(muted);
            muted
        });
    }
}

/// A ramp of several packets, different for each number.
fn sawtooth(number: u32) -> Program {
    let point = |i: u32| (f64::from(i) * 0.01, 500.0 + f64::from(number) + f64::from(i % 2) * 50.0);
    program(&(0..30 + number % 70).map(point).collect::<Vec<_>>(), &HOLEC)
}

/// Returns how many of 200 uploads succeeded.
fn endure(options: Options) -> usize {
    let (mut rig, mut loaded) = (Rig::new(options), 0);
    for number in 0..200 {
        rig.until(|rig| rig.state().life == Life::Alive);
        let ramp = sawtooth(number);
        if rig.run(Operation::Upload(ramp.clone())).is_ok() {
            let expected = evaluator::play(&super::compiler::datagrams(&ramp), Arithmetic::HornerCut).0;
            let memory = &rig.rack.modules[0].as_ref().unwrap().memory.points;
            assert!(memory.iter().map(|&(tick, value)| (tick as i64, value)).eq(expected), "upload {number}");
            loaded += 1;
        }
        let commands = [
            (Operation::Trigger, "software_trigger"),
            (BREAKER_ON, "mcb_on"),
            (Operation::Control(Control::BreakerOff), "mcb_off"),
        ];
        for (operation, deed) in commands {
            let before = rig.carried_out(deed);
            let result = rig.run(operation);
            rig.wait(SECOND / 10);
            let times = rig.carried_out(deed) - before;
            assert!(times == 1 || times == 0 && result.is_err(), "{deed} {times} times, {result:?}");
        }
    }
    let counts = ["software_trigger", "mcb_on", "mcb_off"].map(|deed| rig.carried_out(deed));
    println!("{loaded} of 200 uploads loaded; triggers, breaker on and off carried out: {counts:?}");
    assert!(counts.iter().all(|count| (100..=200).contains(count)));
    loaded
}

#[test]
fn with_a_fifth_of_the_datagrams_lost_uploads_are_exact_or_fail_and_no_command_is_doubled() {
    assert!((150..200).contains(&endure(Options { lose: 0.2, ..Options::default() })));
}

#[test]
fn doubled_late_and_corrupt_replies_and_resets_break_no_rule() {
    let reset_every = Some(3 * SECOND);
    assert!(
        endure(Options { lose: 0.05, double: 0.2, late: 0.05, corrupt: 0.05, reset_every, ..Options::default() }) > 150
    );
}

#[test]
fn all_eight_modules_get_their_settings_and_no_more_at_the_start() {
    let mut rig = Rig::new(Options::default());
    rig.wait(5 * SECOND);
    assert_eq!(rig.carried_out("l2_control set=0x0000 clear=0x0000 standby=2112 slew=147"), 7);
    assert_eq!((rig.rack.journal.len(), rig.resets), (8, 0));
    assert_eq!(rig.run_on(5, Operation::Upload(program(&[(0.0, 0.0), (1.0, 1.0)], &BRIDGE))), Ok(()));
}

#[test]
fn running_modules_are_only_read_until_something_is_written() {
    let mut rig = Rig::new(Options { configured: true, ..Options::default() });
    rig.wait(5 * SECOND);
    assert!(rig.rack.journal.is_empty());
    assert_eq!(rig.sent.iter().filter(|sent| sent.1 == Request::Status).count(), 8 * 6);
    rig.run(SET).unwrap();
    assert!(rig.rack.journal[0].ends_with("slew=147") && rig.rack.journal[1].ends_with("dac_set value=40000"));
}

#[test]
fn a_ramp_plays_only_when_armed_and_triggered() {
    let mut rig = Rig::loaded();
    rig.run(Operation::Trigger).unwrap();
    rig.wait(SECOND);
    assert_eq!(rig.dac(), 2112);
    rig.run(Operation::Arm).unwrap();
    rig.run(Operation::Trigger).unwrap();
    rig.wait(2 * SECOND);
    assert_eq!(rig.dac(), 59_192);
    rig.wait(3 * SECOND);
    assert_eq!((rig.dac(), rig.flags() & 0x80), (21_140, 0));
}

#[test]
fn an_upload_leaves_an_armed_module_disarmed() {
    let mut rig = Rig::loaded();
    rig.run(Operation::Arm).unwrap();
    rig.run(Operation::Upload(sawtooth(1))).unwrap();
    assert_eq!(rig.flags(), 0x1);
}

#[test]
fn after_each_reset_a_module_gets_its_settings_and_is_never_armed() {
    let mut rig = Rig::loaded();
    rig.run(Operation::Prefer(Preference::Mode(Mode::Periodic))).unwrap();
    rig.run(Operation::Arm).unwrap();
    for count in 1..=2 {
        rig.run(Operation::Reset(module(0))).unwrap();
        assert_eq!((rig.resets, rig.flags()), (count, 0x10));
        rig.wait(SECOND);
    }
    assert!(rig.state().ramp_alarm().unwrap().cause.contains("gone"));
    assert_eq!(rig.run(Operation::Arm), Err(Alarm::write("no ramp is loaded")));
}

#[test]
fn commands_that_wait_during_a_reset_are_dropped() {
    let mut rig = Rig::loaded();
    rig.run(Operation::Control(Control::AuxOn)).unwrap();
    rig.submit(0, BREAKER_ON);
    rig.rack.modules[0].as_mut().unwrap().reset(rig.now);
    rig.wait(SECOND);
    assert_eq!(rig.results, [Err(Alarm::write("not sent: the module was reset"))]);
    assert_eq!(rig.carried_out("mcb_on"), 0);
}

#[test]
fn an_unacknowledged_command_is_not_repeated_and_its_outcome_is_unknown() {
    let commands = [
        (BREAKER_ON, "mcb_on"),
        (Operation::Trigger, "software_trigger"),
        (Operation::Reset(module(0)), "l2_reset"),
        (Operation::Reset(None), "l3_reset"),
    ];
    for (operation, deed) in commands {
        let mut rig = Rig::loaded();
        rig.mute_next(1, |_| true);
        assert!(rig.run(operation).unwrap_err().cause.starts_with("outcome unknown"));
        rig.wait(5 * SECOND);
        assert_eq!(rig.carried_out(deed), 1);
    }
}

#[test]
fn a_single_shot_that_has_fired_is_not_armed_again_by_a_retry() {
    let mut rig = Rig::new(Options { trigger_every: Some(SECOND / 10), ..Options::default() });
    rig.run(Operation::Upload(program(&CYCLE, &HOLEC))).unwrap();
    rig.run(Operation::Prefer(Preference::Mode(Mode::Once))).unwrap();
    rig.mute_next(1, |request| matches!(request, Request::Configure(_)));
    assert!(rig.run(Operation::Arm).unwrap_err().cause.starts_with("outcome unknown"));
    assert_eq!((rig.carried_out("set=0x0020"), rig.flags() & 0xA0), (1, 0x80));
}

#[test]
fn a_set_value_is_retried() {
    let mut rig = Rig::loaded();
    rig.mute_next(3, |request| matches!(request, Request::SetDac(_)));
    assert_eq!((rig.run(SET), rig.carried_out("dac_set value=40000")), (Ok(()), 4));
}

#[test]
fn an_upload_whose_end_is_not_confirmed_cannot_be_armed() {
    let mut rig = Rig::loaded();
    rig.mute_next(u32::MAX, |request| matches!(request, Request::Ramp(_)));
    assert!(rig.run(Operation::Upload(program(&CYCLE, &HOLEC))).is_err());
    assert_eq!(rig.flags(), 0x1);
    assert!(rig.run(Operation::Arm).is_err() && !rig.state().ramp_loaded());
}

#[test]
fn a_ramp_that_the_module_cannot_hold_fails() {
    let mut rig = Rig::new(Options { max_points: 100, ..Options::default() });
    assert_eq!(rig.run(Operation::Upload(program(&CYCLE, &HOLEC))), Err(Alarm::write("the module refused the ramp")));
}

#[test]
fn control_commands_are_120_ms_apart() {
    let mut rig = Rig::new(Options::default());
    [Control::AuxOn, Control::BreakerOn, Control::Release]
        .into_iter()
        .for_each(|line| rig.submit(0, Operation::Control(line)));
    rig.wait(SECOND);
    let times: Vec<_> =
        rig.sent.iter().filter(|sent| matches!(sent.1, Request::Control(_))).map(|sent| sent.0).collect();
    assert_eq!([times[1] - times[0], times[2] - times[1]], [Duration::from_millis(120); 2]);
    assert_eq!(rig.state().status.unwrap().supply, 0xCF00);
}

#[test]
fn a_command_keeps_its_place_behind_a_ramp_that_is_compiling() {
    let mut rig = Rig::loaded();
    rig.submit(0, Operation::Compiling(1));
    rig.submit(0, Operation::Arm);
    rig.wait(2 * SECOND);
    assert!(rig.results.is_empty());
    rig.session.compiled(module(0).unwrap(), 1, Ok(Operation::Upload(sawtooth(1))));
    rig.wait(SECOND);
    assert_eq!((rig.flags(), rig.results), (0x21, vec![Ok(()), Ok(())]));
}

#[test]
fn a_silent_module_alarms_alone_and_nothing_waits_for_its_return() {
    let mut rig = Rig::loaded();
    rig.mute = Box::new(|to, _| to == module(0));
    rig.submit(0, Operation::ReadStatus);
    rig.submit(0, BREAKER_ON);
    let start = rig.now;
    assert_eq!((rig.run_on(1, SET), rig.now), (Ok(()), start));
    rig.wait(2 * SECOND);
    assert_eq!(std::mem::take(&mut rig.results), vec![Err(Alarm::timeout("no answer from module 0")); 2]);
    assert_eq!(rig.run(BREAKER_ON).unwrap_err().status, Status::Timeout);
    assert_eq!((rig.session.alarm(module(1)), rig.session.outage()), (None, None));
    rig.mute = Box::new(|_, _| false);
    rig.wait(2 * SECOND);
    assert_eq!((rig.session.alarm(module(0)), rig.carried_out("mcb_on")), (None, 0));
}

#[test]
fn the_port_is_down_while_nothing_answers() {
    let mut rig = Rig::loaded();
    rig.rack.options.lose = 1.0;
    rig.wait(2 * SECOND);
    assert_eq!(rig.run(BREAKER_ON), Err(Alarm::comm("no answer from the router: router:1")));
    rig.rack.options.lose = 0.0;
    rig.wait(2 * SECOND);
    assert!((0..8).all(|number| rig.session.alarm(module(number)).is_none()));
}

#[test]
fn a_late_answer_does_not_replace_a_newer_value() {
    let mut rig = Rig::loaded();
    (rig.rack.options.late, rig.rack.options.late_by) = (1.0, SECOND / 2);
    rig.submit(0, Operation::ReadStatus);
    rig.exchange();
    rig.rack.options.late = 0.0;
    rig.submit(0, Operation::Control(Control::BreakerOff));
    rig.until(|rig| rig.rack.deadline().is_none());
    assert_eq!(rig.state().status.unwrap().supply & 0x800, 0);
}

#[test]
fn the_adc_is_not_triggered_while_a_ramp_plays() {
    let mut rig = Rig::loaded();
    rig.run(Operation::Arm).unwrap();
    rig.run(Operation::ReadAdc).unwrap();
    assert_eq!(rig.sent.last().unwrap().1, Request::ReadAdc { trigger: true });
    // The driver hears nothing of this trigger.
    rig.rack.modules[0].as_mut().unwrap().trigger(rig.now);
    rig.rack.tick(rig.now);
    rig.rack.outbox.clear();
    rig.run(Operation::ReadAdc).unwrap();
    assert_eq!(rig.sent.last().unwrap().1, Request::ReadAdc { trigger: false });
    assert_eq!(rig.state().adc, Some(Ok(U14Q2(21_140))));
}

#[test]
fn a_watched_current_is_polled_unless_the_module_sends_it() {
    let mut rig = Rig::loaded();
    let polls = |rig: &Rig| rig.sent.iter().filter(|sent| matches!(sent.1, Request::ReadAdc { .. })).count();
    rig.session.watch_adc(module(0).unwrap(), true);
    for _ in 0..10 {
        rig.run(Operation::ReadStatus).unwrap();
        rig.wait(SECOND / 2);
    }
    assert_eq!(polls(&rig), 6);
    rig.run(Operation::Prefer(Preference::AdcInterval(10_000))).unwrap();
    rig.run(Operation::Prefer(Preference::AdcAuto(true))).unwrap();
    rig.run(SET).unwrap();
    rig.wait(5 * SECOND);
    assert_eq!((polls(&rig), &rig.state().adc), (6, &Some(Ok(U14Q2(40_000)))));
}
