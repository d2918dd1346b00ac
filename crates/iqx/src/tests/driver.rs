//! The task between records, store and clock, on the `records` bus and in paused time.

use std::sync::Arc;

use asynd_port::testing::{Bench, MemoryStore, Probe, binding};
use asynd_port::{Array, Binding, Direction, Done, Element, Interface, Severity, Status, Store, Value};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::bench::*;
use super::restart::VERSION_1;
use super::rig::ms;

const WIRED: &str = r#"
    bus = "records"
    protection = { current_from = "B", lowers = "A" }
    devices.A = { address = 0x11, kind = "supply", nominal = 10, nominal_second = 100, wiring = "K:" }
    devices.B = { address = 0x12, kind = "supply", nominal = 2000, nominal_second = 2, wiring = "B:" }
"#;

fn bindings() -> Vec<Binding> {
    vec![
        output("0x11)VOLTAGES", Interface::Float64),
        output("0x12)VOLTAGES", Interface::Float64),
        output("0x11)POWER", Interface::Int32),
        output("0x11)RESET", Interface::Int32),
        output("0x12)RESET", Interface::Int32),
        output("0x11)CURRCTRL", Interface::Int32),
        output(")EMERGENCY", Interface::Int32),
        input("0x12)CURRENTI", Interface::Float64),
        input("0x11)STATE", Interface::Octet),
        input(")CYCLES", Interface::Int64),
        input(")CYCLES_MISSED", Interface::Int64),
        input(")CYCLE_LATE", Interface::Float64),
        input(")CYCLE_LATE_MAX", Interface::Float64),
    ]
}

fn set(bench: &Bench, record: &str, word: i64) {
    *bench.probe(record).value.lock() = Some(Value::Int(word));
}

/// The words written since the last call, with repeated ones left out.
fn taken(probe: &Probe) -> Vec<i64> {
    let mut words: Vec<_> =
        probe.updates.lock().drain(..).map(|update| update.value.unwrap().as_i64().unwrap()).collect();
    words.dedup();
    words
}

/// Both supplies on and remote, the cathode at 7.5 V.
async fn started(store: Option<Arc<dyn Store>>) -> Bench {
    let mut bench = bench(WIRED);
    for prefix in ["K:", "B:"] {
        for (signal, word) in
            [("SOLL", 0), ("FUNCTION", 0), ("IST1", 24576), ("IST2", 0), ("STAT0", 255), ("STAT1", 255)]
        {
            set(&bench, &format!("{prefix}{signal}"), word);
        }
    }
    assert_eq!(bench.load(bindings()), []);
    bench.store = store;
    bench.start();
    until_state(&bench.probe("0x11)STATE"), "ready").await;
    bench
}

fn stored(text: &str) -> Arc<MemoryStore> {
    Arc::new(MemoryStore(Some(text.to_owned()).into()))
}

/// A store whose disk does nothing until it is told to.
#[derive(Default)]
struct SlowStore(Mutex<Vec<(String, Done)>>);

impl SlowStore {
    /// Gives the last text.
    fn finish(&self, result: Result<(), String>) -> String {
        let (texts, dones): (Vec<_>, Vec<_>) = std::mem::take(&mut *self.0.lock()).into_iter().unzip();
        dones.into_iter().for_each(|done: Done| done(result.clone()));
        texts.into_iter().next_back().unwrap()
    }
}

impl Store for SlowStore {
    fn load(&self) -> Option<String> {
        Some(VERSION_1.into())
    }

    fn save(&self, text: String, done: Option<Done>) {
        self.0.lock().push((text, done.unwrap()));
    }
}

#[test]
fn missing_wiring_records_are_load_errors() {
    let findings = bench(WIRED).load([]);
    assert_eq!((findings.len(), findings[0].message.as_str()), (12, "the wiring of A needs the record K:SOLL"));
}

#[tokio::test(start_paused = true)]
async fn the_records_bus_carries_raw_words_and_function_codes() {
    let bench = started(None).await;
    let (soll, function) = (bench.probe("K:SOLL"), bench.probe("K:FUNCTION"));
    assert_eq!((taken(&function), taken(&soll)), (vec![1], vec![0]));
    assert!(good(&bench.probe("0x11)VOLTAGES").write(2.5).await, |volts| volts == 2.5));
    assert_eq!(taken(&soll), [8192]);
    for word in [-16384, 0xC000] {
        set(&bench, "B:IST2", word);
        sleep(ms(300)).await;
        assert!(good(&bench.probe("0x12)CURRENTI").read().await, |amperes| (amperes + 1.0).abs() < 1e-3));
    }

    taken(&soll);
    let (power, began) = (bench.probe("0x11)POWER"), Instant::now());
    let reply = power.write(1);
    assert_eq!(function.next().await.value, Some(Value::Int(3)));
    assert!(began.elapsed() >= ms(250) && taken(&soll) == [0], "the zero goes well ahead of the code");
    set(&bench, "K:STAT0", 0xFE);
    sleep(ms(690)).await;
    assert_eq!(taken(&soll), [0; 0]);
    assert!(good(&reply.await, |power| power == 1.0));
}

#[tokio::test(start_paused = true)]
async fn an_invalid_record_is_a_bus_timeout() {
    let bench = started(Some(stored(VERSION_1))).await;
    let current = bench.probe("0x12)CURRENTI");
    current.until(|update| good(update, |_| true)).await;
    *bench.probe("B:IST2").severity.lock() = Severity::Invalid;
    let alarm = current.next().await.alarm.unwrap();
    assert_eq!((alarm.status, &*alarm.cause), (Status::Timeout, "B: B:IST2 is INVALID"));
    let major =
        |update: &asynd_port::Update| update.alarm.as_ref().is_some_and(|alarm| alarm.severity == Severity::Major);
    bench.probe("0x11)CURRCTRL").until(major).await;

    *bench.probe("K:SOLL").severity.lock() = Severity::Invalid;
    sleep(ms(400)).await;
    assert_eq!(
        bench.probe("0x11)VOLTAGES").updates.lock().back().unwrap().alarm.as_ref().unwrap().status,
        Status::Timeout
    );
    *bench.probe("K:STAT0").severity.lock() = Severity::Invalid;
    sleep(ms(1000)).await;
    assert!(!bench.port.health.report().connected);

    ["B:IST2", "K:SOLL", "K:STAT0"].iter().for_each(|name| *bench.probe(name).severity.lock() = Severity::None);
    current.until(|update| good(update, |_| true)).await;
    let report = bench.port.health.report();
    assert!(report.connected && report.problems.is_empty(), "{report:?}");
}

#[tokio::test(start_paused = true)]
async fn an_output_shows_the_restored_value_the_loops_steps_and_the_value_in_force_after_a_refusal() {
    let store = stored(VERSION_1);
    let bench = started(Some(store.clone())).await;
    assert_eq!((taken(&bench.probe("K:FUNCTION")), taken(&bench.probe("K:SOLL"))), (vec![], vec![24575]));
    let voltage = bench.probe("0x11)VOLTAGES");
    voltage.until(|update| good(update, |volts| volts == 7.5)).await;
    set(&bench, "B:IST2", 30000);
    assert!(good(&voltage.next().await, |volts| volts == 7.4));
    let reply = voltage.write(8.0).await;
    assert_eq!((reply.value, reply.alarm.unwrap().status), (Some(Value::Float(7.4)), Status::Write));
    assert!(store.load().unwrap().contains("value = 7.4"));
}

#[tokio::test(start_paused = true)]
async fn a_put_completes_only_when_it_is_on_disk_and_the_cycle_does_not_wait() {
    let store = Arc::new(SlowStore::default());
    let bench = started(Some(store.clone())).await;
    let voltage = bench.probe("0x12)VOLTAGES");
    let mut reply = std::pin::pin!(voltage.write(500.0));
    set(&bench, "B:IST2", 30000);
    assert!(timeout(ms(5000), &mut reply).await.is_err());
    assert_eq!(taken(&bench.probe("B:SOLL")), [16384, 8192]);
    assert!(taken(&bench.probe("K:SOLL")).len() > 1 && bench.probe("K:FUNCTION").updates.lock().is_empty());
    assert!(good(&bench.probe(")CYCLES").read().await, |cycles| cycles >= 25.0));
    assert!(good(&bench.probe(")CYCLES_MISSED").read().await, |missed| missed == 0.0));
    assert!(store.finish(Ok(())).contains("value = 500.0"));
    assert!(good(&reply.await, |volts| volts == 500.0));
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_fails_the_put_is_reported_and_is_tried_again() {
    let store = Arc::new(SlowStore::default());
    let bench = started(Some(store.clone())).await;
    let voltage = bench.probe("0x12)VOLTAGES");
    let reply = voltage.write(500.0);
    sleep(ms(100)).await;
    store.finish(Err("no space left".into()));
    let reply = reply.await;
    assert_eq!(
        (reply.value, &*reply.alarm.unwrap().cause),
        (Some(500.0.into()), "in force, but not saved: no space left")
    );
    assert!(bench.port.health.report().problems[0].0.contains("no space left"));
    sleep(ms(6000)).await;
    assert!(store.finish(Ok(())).contains("value = 500.0"));
    sleep(ms(100)).await;
    assert_eq!(bench.port.health.report().problems, []);
}

#[tokio::test(start_paused = true)]
async fn an_idle_source_saves_nothing() {
    let store = Arc::new(SlowStore::default());
    let _bench = started(Some(store.clone())).await;
    store.finish(Ok(()));
    sleep(ms(60_000)).await;
    assert!(store.0.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn state_that_cannot_be_read_is_reported_and_kept() {
    let (cut, store) = (&VERSION_1[..120], stored(&VERSION_1[..120]));
    let bench = started(Some(store.clone())).await;
    assert!(bench.port.health.report().problems[0].0.contains("can't be read"));
    assert_eq!(taken(&bench.probe("K:FUNCTION")), [1]);
    drop(bench);
    let bench = started(Some(store.clone())).await;
    assert_eq!(taken(&bench.probe("K:FUNCTION")), [0; 0]);
    assert_eq!(crate::session::Saved::parse(&store.load().unwrap()).unwrap().unreadable.as_deref(), Some(cut));
}

#[tokio::test(start_paused = true)]
async fn emergency_reads_1_until_the_last_device_is_reset() {
    let bench = started(Some(stored(VERSION_1))).await;
    let emergency = bench.probe(")EMERGENCY");
    assert!(good(&emergency.write(0).await, |latched| latched == 0.0));
    assert!(good(&emergency.write(1).await, |latched| latched == 1.0));
    assert_eq!((taken(&bench.probe("K:SOLL")), taken(&bench.probe("B:SOLL"))), (vec![24575, 0], vec![16384, 0]));
    bench.probe("0x11)VOLTAGES").until(|update| good(update, |volts| volts == 0.0)).await;
    assert!(good(&bench.probe("0x11)RESET").write(1).await, |button| button == 0.0));
    assert_eq!(emergency.write(0).await.alarm.unwrap().status, Status::Write);
    emergency.updates.lock().clear();
    bench.probe("0x12)RESET").write(1).await;
    assert!(good(&emergency.next().await, |latched| latched == 0.0));
}

#[tokio::test(start_paused = true)]
async fn a_lane_that_was_held_up_shows_as_lateness_and_missed_cycles_and_keeps_its_phase() {
    let began = Instant::now();
    let bench = started(Some(stored(VERSION_1))).await;
    tokio::time::advance(ms(650)).await;
    bench.probe(")CYCLES_MISSED").until(|update| good(update, |missed| missed == 2.0)).await;
    let late = bench.probe(")CYCLE_LATE");
    late.until(|update| good(update, |seconds| seconds == 0.45)).await;
    assert!(good(&late.next().await, |seconds| seconds == 0.0) && began.elapsed() == ms(800));
    assert!(good(&bench.probe(")CYCLE_LATE_MAX").read().await, |seconds| seconds == 0.45));
    assert!(good(&bench.probe(")CYCLES").read().await, |cycles| cycles == 3.0));
}

#[tokio::test(start_paused = true)]
async fn a_reload_serves_new_records_in_their_own_types_and_disturbs_no_old_one() {
    let bench = started(Some(stored(VERSION_1))).await;
    let array = |link, element| Binding { element: Some(element), capacity: 48, ..input(link, Interface::Array) };
    let bit = binding("water", Direction::Input, Interface::UInt32Digital, "@asynMask(UL3 0x11 0x2000)STATUS");
    let new = [array("0x11)INFOSTAT", Element::I32), array("0x11)VERSION", Element::I8), bit];
    bench.probe("0x11)VOLTAGES").updates.lock().clear();
    assert_eq!(bench.load(bindings().into_iter().chain(new)), []);
    assert_eq!(bench.probe("water").next().await.value, Some(Value::Int(0x2000)));
    let infostat = bench.probe("0x11)INFOSTAT").next().await.value;
    assert!(matches!(infostat, Some(Value::Array(Array::I32(words))) if words[1] == -0x10000));
    let version = bench.probe("0x11)VERSION").next().await.value;
    assert!(matches!(version, Some(Value::Array(Array::I8(characters))) if characters.len() == 48));
    sleep(ms(1000)).await;
    assert!(bench.probe("0x11)VOLTAGES").updates.lock().is_empty() && taken(&bench.probe("K:SOLL")) == [24575]);
}
