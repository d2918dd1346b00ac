//! States and Events, through real sockets.

use std::sync::atomic::{AtomicBool, Ordering};

use asynd_port::{Array, Element, Format, Record, Severity, Status};

use super::*;

#[tokio::test]
async fn the_first_frame_processes_every_record_and_later_ones_only_what_changed() {
    let waveform = Binding {
        interface: Interface::Array,
        element: Some(Element::I16),
        capacity: 100,
        ..input("array", "@asyn(P0_cfg 70)INT16")
    };
    let records = vec![
        input("far", "@asyn(P0_cfg 300)FLOAT32"),
        input("bit0", "@asynMask(P0_cfg 58 0x01)UINT8"),
        input("bit1", "@asynMask(P0_cfg 58 0x02)UINT8"),
        input("text", "@asyn(P0_cfg 60)STRING len=4"),
        waveform,
        Binding { interrupt: false, ..input("passive", "@asyn(P0_cfg 58)UINT8") },
        input("alive", "@asyn(P0)ALIVE"),
        input("connected", "@asyn(P0)CONNECTED"),
    ];
    let mut rig = Rig::new(308, "", records).await;
    rig.bench.start();
    let base = |alive| patched(states_with(alive, &[0; 246]), 60, b"\x04\x02okxx");
    let mut line = rig.connect(&base(1)).await;
    let changed = patched(patched(base(3), 58, &[0x02]), 300, &[0x41, 0xAC, 0, 0]);
    line.send(&[base(2), changed, base(4), patched(base(5), 268, &[0xFF, 0xFE])].concat()).await;
    value(&rig.probe("alive"), 5).await;

    assert_eq!(values(&rig.probe("bit0")), [Value::Int(0)]);
    assert_eq!(values(&rig.probe("bit1")), [0, 2, 0].map(Value::Int), "a change of one frame arrives");
    assert_eq!(values(&rig.probe("far")), [0.0, 21.5, 0.0].map(Value::Float));
    assert_eq!(values(&rig.probe("text")), [Value::text("ok")]);
    let array = |last| Value::Array(Array::I16([vec![0; 99], vec![last]].concat()));
    assert_eq!(values(&rig.probe("array")), [array(0), array(-2)]);
    assert_eq!(values(&rig.probe("passive")), []);
    assert_eq!(rig.probe("passive").read().await, Update::value(0).at(stamp_time()));

    line.send(&patched(base(6), 61, &[5])).await;
    assert_eq!(cause(rig.probe("text").next().await), "string length is 5, limit 4");
}

#[tokio::test]
async fn a_pini_read_waits_for_the_first_frame() {
    let mut rig = Rig::stand("").await;
    let probe = rig.probe("in");
    let read = probe.read();
    let _line = rig.start().await;
    assert_eq!(read.await, Update::value(7).at(stamp_time()));
    let skew = good(&rig.probe("skew")).await.value.unwrap().as_f64().unwrap();
    assert!((skew - (stamp_time().unix() - Timestamp::now().unix())).abs() < 100.0, "{skew}");
}

#[tokio::test]
async fn frames_may_be_split_at_any_byte() {
    let mut rig = Rig::stand("").await;
    let mut line = rig.start().await;
    let mut events = rig.events.accept().await;
    // Each piece ends one frame and begins the next, so the value shows that the driver has read up to the cut.
    let stream: Vec<u8> = (0..65).flat_map(|n| states(n as u16 + 2, 100 + n)).collect();
    let mut sent = 0;
    for cut in 0..64 {
        let end = 64 * (cut + 1) + cut;
        line.send(&stream[std::mem::replace(&mut sent, end)..end]).await;
        value(&rig.probe("in"), 100 + cut as i64).await;
    }
    let stream: Vec<u8> = (0..25).flat_map(|n| event(n, n as u8 & 1, n)).collect();
    let mut sent = 0;
    for cut in 0..24 {
        let end = 24 * (cut + 1) + cut;
        events.send(&stream[std::mem::replace(&mut sent, end)..end]).await;
        assert_eq!(good(&rig.probe("evt1")).await.value, Some(Value::Int(cut as i64 & 1)));
    }
    assert_eq!(rig.bench.port.health.report().errors, 0);
}

#[tokio::test]
async fn each_bad_frame_alarms_all_records_names_its_check_and_heals() {
    let bad = |offset, bytes: &[u8]| patched(states(2, 666), offset, bytes);
    let cases = [
        (bad(1, &[0xF1]), "pattern is 02F18000, expected 02F08000 at byte 0"),
        (bad(63, &[0x00]), "pattern is FD0F7F00, expected FD0F7FFF at byte 60"),
        (states_with(2, &[6; 4]), "length is 66, expected 64"),
        (states_with(2, &[]), "length is 62, expected 64"),
        (bad(7, b"\x02V2"), "version is \"V2\", expected \"Cub_Mon_Proto\""),
        (bad(7, &[7]), "version is \"Cub_Mon\", expected \"Cub_Mon_Proto\""),
        (bad(7, &[41]), "version has 41 bytes, expected at most 40"),
        (bad(54, &[0x3A]), "clock is 120106043A570886, expected a BCD date"),
    ];
    let mut rig = Rig::stand("").await;
    let mut line = rig.start().await;
    for (frame, wanted) in cases {
        value(&rig.probe("in"), 7).await;
        line.send(&frame).await;
        let update = rig.probe("in").next().await;
        assert_eq!(update, asynd_port::Alarm::comm(wanted).into(), "no data of the frame comes first");
        for name in ["out", "cmd1", "evt1", "alive"] {
            alarmed(&rig.probe(name), wanted).await;
        }
        value(&rig.probe("fault"), wanted).await;
        value(&rig.probe("connected"), 0).await;
        assert_eq!(cause(rig.probe("in").read().await), wanted);
        line = rig.connect(&states(3, 7)).await;
        good(&rig.probe("out")).await;
    }
}

#[tokio::test]
async fn a_plc_with_an_old_clock_is_never_valid() {
    let mut rig = Rig::stand("max_clock_skew = '5m'").await;
    rig.bench.start();
    let mut line = rig.states.accept().await;
    line.send(&states(1, 7)).await;
    assert!(cause(rig.probe("in").next().await).starts_with("clock is off by -"));
}

#[tokio::test]
async fn a_silent_plc_is_a_timeout_and_is_dialled_again() {
    let mut rig = Rig::stand("timeout = '50ms'").await;
    let probe = rig.probe("in");
    let read = probe.read();
    rig.bench.start();
    let _first = rig.states.accept().await;
    let alarm = read.await.alarm.unwrap();
    assert_eq!((alarm.status, alarm.severity), (Status::Timeout, Severity::Invalid));
    assert_eq!(&*alarm.cause, "timeout: no States frame for 50ms");
    rig.states.accept().await;
}

#[tokio::test]
async fn a_stopped_plc_does_not_flicker() {
    let mut rig = Rig::stand("timeout = '500ms'").await;
    let probe = rig.probe("in");
    rig.bench.start();
    let (server, alive) = (&rig.states, std::cell::Cell::new(9));
    let connections = tokio::sync::watch::Sender::new(0);
    let plc = async {
        loop {
            let mut line = server.accept().await;
            connections.send_modify(|count| *count += 1);
            while line.0.write_all(&states(alive.get(), 7)).await.is_ok() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
    };
    let test = async {
        alarmed(&probe, "alive counter stays at 9").await;
        let seen = *connections.borrow();
        soon(connections.subscribe().wait_for(|count| *count >= seen + 2)).await.unwrap();
        assert_eq!(values(&probe), []);
        alive.set(10);
        value(&probe, 7).await;
    };
    tokio::select! { () = plc => {}, () = test => {} }
}

#[tokio::test]
async fn a_burst_of_events_arrives_whole_and_in_order_with_its_time_stamps() {
    let mut rig = Rig::stand("").await;
    let _line = rig.start().await;
    let burst: Vec<u8> = (0..1000).flat_map(|n| event(65_000u16.wrapping_add(n), 1 << (n % 2), n)).collect();
    let mut events = rig.events.accept().await;
    events.send(&burst).await;
    for n in 0..1000 {
        let time = Timestamp::from_unix(STAMP_UNIX, n as u32 * 1_000_000);
        assert_eq!(good(&rig.probe("evt1")).await, Update::value(1 - n % 2).at(time));
        assert_eq!(good(&rig.probe("evt2")).await, Update::value(2 * (n % 2)).at(time));
    }
    assert_eq!(values(&rig.probe("lost")), [Value::Int(0)]);
    events.send(&event(467, 0, 0)).await;
    assert_eq!(rig.probe("lost").next().await, Update::value(3));
}

#[tokio::test]
async fn events_are_invalid_while_states_is_and_none_is_lost_meanwhile() {
    let mut rig = Rig::stand("").await;
    let (line, probe) = (rig.start().await, rig.probe("evt1"));
    let mut events = rig.events.accept().await;
    assert_eq!(cause(probe.read().await), "no event since connecting");
    events.send(&event(1, 1, 1)).await;
    value(&probe, 1).await;

    drop(line);
    alarmed(&probe, "connection closed").await;
    let line = rig.connect(&states(2, 7)).await;
    assert_eq!(probe.next().await.value, Some(Value::Int(1)), "the last event holds again");

    drop(line);
    alarmed(&probe, "connection closed").await;
    events.send(&[event(2, 0, 2), event(3, 1, 3)].concat()).await;
    let line = rig.states.accept().await;
    assert_eq!(values(&probe), []);
    drop(line);
    let _line = rig.connect(&states(3, 7)).await;
    for (bit, millis) in [(0, 2), (1, 3)] {
        assert_eq!(good(&probe).await, Update::value(bit).at(Timestamp::from_unix(STAMP_UNIX, millis * 1_000_000)));
    }
}

#[tokio::test]
async fn a_bad_event_connection_leaves_states_running_and_shows_no_old_event_as_good() {
    let mut rig = Rig::stand("").await;
    let (mut line, probe) = (rig.start().await, rig.probe("evt1"));
    let mut events = rig.events.accept().await;
    events.send(&[event(1, 1, 1), patched(event(2, 0, 2), 17, &[26])].concat()).await;
    value(&probe, 1).await;
    assert_eq!(cause(probe.next().await), "length is 26, expected 24 (events)");
    let mut events = rig.events.accept().await;
    assert_eq!(cause(probe.next().await), "no event since connecting");
    events.send(&event(3, 1, 3)).await;
    value(&probe, 1).await;
    value(&rig.probe("lost"), 1).await;

    line.send(&states(2, 8)).await;
    for wanted in [7, 8] {
        assert_eq!(rig.probe("in").next().await, Update::value(wanted).at(stamp_time()));
    }
}

#[tokio::test]
async fn a_reload_gives_new_inputs_the_present_value_and_leaves_the_others_alone() {
    let mut rig = Rig::stand("").await;
    let mut line = rig.start().await;
    assert_eq!(rig.bench.load(stand_records().into_iter().chain([input("new", "@asyn(P0_cfg 59)UINT8")])), []);
    assert_eq!(rig.probe("new").next().await, Update::value(7).at(stamp_time()));
    line.send(&states(2, 8)).await;
    value(&rig.probe("new"), 8).await;
    assert_eq!(values(&rig.probe("in")), [7, 8].map(Value::Int));
}

/// A record whose `SCAN` can change.
#[derive(Default)]
struct Rescannable(Probe, AtomicBool);

impl Record for Rescannable {
    fn push(&self, update: Update) {
        self.0.push(update);
    }
    fn initialize(&self, _: Update) {}
    fn complete(&self, _: Update) {}
    fn setpoint(&self) -> Option<Value> {
        None
    }
    fn formatted(&self, _: Format) -> Option<Value> {
        None
    }
    fn on_interrupt(&self) -> bool {
        self.1.load(Ordering::Relaxed)
    }
}

#[tokio::test]
async fn a_record_that_changes_to_interrupt_gets_the_present_value_and_the_next() {
    let mut rig = Rig::stand("").await;
    let (record, mut plan) = (Arc::new(Rescannable::default()), rig.bench.port.plan());
    let (attachment, _) = plan.bind(input("r", "@asyn(P0_cfg 58)INT16"), record.clone()).unwrap();
    for name in ["ALIVE", "CONNECTED"] {
        plan.bind(input(name, &format!("@asyn(P0){name}")), rig.probe(&name.to_lowercase())).unwrap();
    }
    plan.commit();
    let mut line = rig.start().await;
    line.send(&states(2, 8)).await;
    value(&rig.probe("alive"), 2).await;
    record.1.store(true, Ordering::Relaxed);
    attachment.rescanned();
    assert_eq!(record.0.next().await.value, Some(Value::Int(8)));
    line.send(&states(3, 9)).await;
    assert_eq!(record.0.next().await.value, Some(Value::Int(9)));
}
