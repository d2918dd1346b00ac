//! The simulator against the driver, which the other tests hold to literal bytes.

use clap::Parser;

use super::*;
use crate::sim::{Options, Order, Simulator};

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: Options,
}

/// Gives the running port, and a way to steer its PLC.
async fn start(flags: &str, changes: &str, records: Vec<Binding>) -> (Bench, impl Fn(&str) + use<>) {
    let words = "sim --states-port 0 --commands-port 0 --events-port 0 --rate 100".split(' ');
    let simulator = Simulator::open(Arguments::parse_from(words.chain(flags.split(' '))).options).await.unwrap();
    let (mut bench, controls) = (bench(keys(&simulator.keys(), changes)), simulator.controls());
    tokio::spawn(simulator.serve());
    assert_eq!(bench.load(records), []);
    bench.start();
    (bench, move |line: &str| controls.obey(line.parse().unwrap()))
}

#[tokio::test]
async fn the_stand_doubles_its_config_and_alternates_its_events_even_in_split_frames() {
    let (bench, _) = start("--split --event-period 20ms", "timeout = '1h'", stand_records()).await;
    good(&bench.probe("in")).await;
    assert_eq!(bench.probe("out").write(21).await, Update::ok());
    value(&bench.probe("in"), 42).await;
    for (first, second) in [(1, 0), (0, 2), (1, 0)] {
        let (one, two) = (good(&bench.probe("evt1")).await, good(&bench.probe("evt2")).await);
        assert_eq!((one.value, two.value), (Some(Value::Int(first)), Some(Value::Int(second))));
        assert_eq!(one.time, two.time);
        assert!((one.time.unwrap().unix() - Timestamp::now().unix()).abs() < 100.0);
    }
}

#[tokio::test]
async fn each_fault_switch_is_named_and_heals_and_the_journal_shows_no_replay() {
    let journal = tempfile::NamedTempFile::new().unwrap();
    let flags = format!("--journal {}", journal.path().display());
    let (bench, order) = start(&flags, "timeout = '500ms'", stand_records()).await;
    let (cmd1, mut fired) = (bench.probe("cmd1"), 0);
    let carried_out = || std::fs::read_to_string(journal.path()).unwrap().matches("command 1\n").count();
    let faults = [
        ("version", "version"),
        ("length", "length"),
        ("pattern", "pattern"),
        ("footer", "pattern"),
        ("clock", "clock"),
        ("bcd", "clock"),
        ("stuck", "alive"),
        ("silence", "timeout"),
        ("closed", "connection"),
        ("commands-closed", "connection"),
    ];
    for (fault, check) in faults {
        soon(async {
            while cmd1.write(1).await.alarm.is_some() {
                good(&cmd1).await;
            }
            fired += 1;
            while carried_out() < fired {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        })
        .await;
        cmd1.updates.lock().clear();
        order(&format!("fault {fault}"));
        alarmed(&cmd1, check).await;
        if !fault.ends_with("closed") {
            assert!(cmd1.write(1).await.alarm.is_some(), "{fault}");
        }
        order("heal");
        good(&cmd1).await;
    }
    assert_eq!(carried_out(), faults.len());
}

#[tokio::test]
async fn a_burst_has_rising_time_stamps_and_lose_leaves_a_gap() {
    let (bench, order) = start("--event-period 0s", "timeout = '1h'", stand_records()).await;
    let mut before = value(&bench.probe("evt1"), 1).await.time;
    order("burst 1000");
    for n in 0..1000 {
        let update = bench.probe("evt1").next().await;
        assert!(update.value == Some(Value::Int(n % 2)) && update.time > before, "{n}: {update:?}");
        before = update.time;
    }
    order("lose 5");
    order("burst 1");
    value(&bench.probe("lost"), 5).await;
}

#[tokio::test]
async fn under_load_no_step_of_any_value_is_skipped() {
    let link = |index| format!("@asyn(P0_cfg {})INT32", 58 + 4 * index);
    let records = (0..1000).map(|index| input(&format!("v{index}"), &link(index))).collect();
    let (bench, _) = start("--load 1000 --changing 999", "timeout = '1h'", records).await;
    for index in 0..999 {
        let probe = bench.probe(&format!("v{index}"));
        for frame in 1..=10 {
            assert_eq!(probe.next().await.value, Some(Value::Int(index + frame)));
        }
    }
    assert_eq!(values(&bench.probe("v999")), [Value::Int(999)]);
}

#[tokio::test]
async fn damaged_frames_are_noticed_and_the_port_comes_back() {
    let (bench, _) = start("--corrupt 0.3 --seed 3", "timeout = '1h'", stand_records()).await;
    for _ in 0..3 {
        alarmed(&bench.probe("in"), "").await;
        good(&bench.probe("in")).await;
    }
}

#[tokio::test]
async fn the_demo_runs_both_installations() {
    let file: toml::Table = crate::sim::demo().await.unwrap().parse().unwrap();
    for path in file["records"][0]["files"].as_array().unwrap() {
        assert!(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path.as_str().unwrap()).is_file());
    }
    for (name, link, range) in
        [("P0", "@asyn(P0_cfg 58)INT16", 0.0..=0.0), ("CUB", "@asyn(P0_cfg 72)FLOAT32", 25.0..=27.0)]
    {
        let mut keys = file["ports"][name].as_table().unwrap().clone();
        keys.remove("driver");
        let mut bench = bench(keys);
        assert_eq!(bench.load([input("r", link)]), []);
        bench.start();
        assert!(range.contains(&good(&bench.probe("r")).await.value.unwrap().as_f64().unwrap()));
    }
}

#[test]
fn a_wrong_order_lists_the_right_ones() {
    assert!("fault smoke".parse::<Order>().unwrap_err().contains("stuck, silence"));
    assert!("burst -1".parse::<Order>().unwrap_err().contains("not a number"));
    assert!("dance".parse::<Order>().unwrap_err().contains("heal"));
}
