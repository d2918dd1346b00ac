//! The simulator against the documented lines, and then the driver against the simulator.

use asynd_port::{Endpoint, Serial, Status, Update};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{bench, eventually, input, listener, output, status};
use crate::sim::{Options, Simulator};

async fn simulator(flags: &[&str]) -> Endpoint {
    let (listener, simulator) = Simulator::open(Options::from_flags(flags).unwrap()).await.unwrap();
    let endpoint = listener.endpoint().clone();
    tokio::spawn(simulator.serve(listener));
    endpoint
}

async fn converse(flags: &[&str], dialogue: &[(&str, &str)]) {
    let mut line = simulator(flags).await.open(&Serial::default()).await.unwrap();
    for (command, reply) in dialogue {
        line.write_all(format!("{command}\n").as_bytes()).await.unwrap();
        let mut heard = vec![0; reply.len()];
        let patience = std::time::Duration::from_secs(30);
        tokio::time::timeout(patience, line.read_exact(&mut heard)).await.expect(command).unwrap();
        assert_eq!(String::from_utf8_lossy(&heard), *reply);
    }
}

#[tokio::test]
async fn the_first_board_answers_as_documented() {
    let dialogue = [
        ("SEND 304 0 1 8", "RECV 0 304 8 83 b8 31 32 31 ff ff ff\n"),
        ("SEND 84 0 0 1 1", "RECV command will be carried out\n"),
        ("SEND 304 0 1 8", "RECV 0 304 8 0 0 0 0 0 ff ff ff\n"),
        ("SEND 84 0 0 1 100", "ERRA 6 Data is out of Range\n"),
        (&"0".repeat(140), "ERRA 1 command is too long\n"),
    ];
    converse(&[], &dialogue).await;
}

#[tokio::test]
async fn hadcon2_answers_as_documented() {
    let dialogue = [
        ("SEND 84 0 0 1 3", ""),
        ("SUBS 20 7F7", ""),
        ("SEND 304 0 1 8", "RECV 0 304 8 83 b8 31 32 31 ff ff ff\nRECV CANR 304 8 83 b8 31 32 31 ff ff ff\n"),
        ("SUBS 20 7f7", "ERRM 302 this message already exists\n"),
        ("USUB 20 7F7", ""),
        ("SEND 305 0 1 8", "ERRC \"SEND 305 0 1 8\" --- 210 CAN communication timeout *** \"(5000 us)\"\n"),
        (&(1..=14).map(|id| format!("SUBS 2{id:02} 7FF\n")).collect::<String>(), ""),
        ("USUB 214 7FF", "ERRM 300 all mailboxes already in use\nERRM 301 message ID not found\n"),
    ];
    converse(&["--generation", "hadcon2"], &dialogue).await;
}

#[tokio::test]
async fn each_write_reaches_either_generation_once() {
    for generation in ["first", "hadcon2"] {
        let journal = tempfile::NamedTempFile::new().unwrap();
        let flags = ["--generation", generation, "--chatter", "0.5", "--journal", journal.path().to_str().unwrap()];
        let records = [
            input("fan", "@asyn(CAN 0x304)UINT8 offset=2"),
            input("absent", "@asyn(CAN 0x305)UINT8"),
            output("power", "@asyn(CAN 0x84)UINT8"),
        ];
        let mut bench = bench(&simulator(&flags).await.to_string(), "timeout = \"60s\"", records);
        bench.start();
        for (power, speed) in [(1, 0), (3, 0x31)] {
            assert_eq!(bench.probe("power").write(power).await, Update::ok());
            assert_eq!(bench.probe("fan").read().await, Update::value(speed));
        }
        assert_eq!(status(&bench.probe("absent").read().await), Status::Read);
        assert_eq!(std::fs::read_to_string(&journal).unwrap(), "SEND 84 0 0 1 1\nSEND 84 0 0 1 3\n");
    }
}

#[tokio::test]
async fn subscriptions_survive_reboots_of_the_gateway() {
    let endpoint = simulator(&["--generation", "hadcon2", "--period", "5ms", "--reboot-every", "300ms"]).await;
    let keys = "resubscribe = \"100ms\"\ntimeout = \"50ms\"";
    let mut bench = bench(&endpoint.to_string(), keys, [listener("count", "@asyn(CAN 0x10)UINT8 offset=3")]);
    bench.start();
    for _ in 0..2 {
        let errors = bench.port.health.report().errors;
        eventually(|| bench.port.health.report().errors > errors).await;
        bench.probe("count").updates.lock().clear();
        bench.probe("count").until(|update| update.value.is_some()).await;
    }
}

#[tokio::test]
async fn a_write_that_a_bus_off_gateway_would_drop_is_never_reported_as_done() {
    let flags = ["--generation", "hadcon2", "--bus-off-every", "1ms", "--fault-lasts", "1h"];
    let endpoint = simulator(&flags).await;
    let ready = tokio::time::Instant::now() + std::time::Duration::from_millis(1);
    eventually(|| tokio::time::Instant::now() > ready).await;
    let mut bench = bench(&endpoint.to_string(), "ack_window = \"20s\"", [output("power", "@asyn(CAN 0x84)UINT8")]);
    bench.start();
    for _ in 0..3 {
        assert_eq!(bench.probe("power").write(1).await, asynd_port::Alarm::write("Bus Off Mode").into());
    }
}

#[tokio::test]
async fn the_demo_names_a_gateway_that_answers_and_files_that_exist() {
    let demo: toml::Table = toml::from_str(&crate::sim::demo().await.unwrap()).unwrap();
    for file in demo["records"][0]["files"].as_array().unwrap() {
        assert!(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(file.as_str().unwrap()).exists());
    }
    let endpoint = demo["ports"]["HadConCAN"]["endpoint"].as_str().unwrap();
    let mut bench = bench(endpoint, "timeout = \"60s\"", [input("fan", "@asyn(CAN 0x304)UINT8")]);
    bench.start();
    assert_eq!(bench.probe("fan").read().await, Update::value(0x83));
}

#[tokio::test]
async fn through_hang_ups_and_noise_no_write_is_repeated_and_no_value_goes_astray() {
    let journal = tempfile::NamedTempFile::new().unwrap();
    let faults = "--listen 127.0.0.1:0 --hang-up-after 150ms --late 0.1 --late-by 15ms --chatter 0.3 --long-line 0.05 \
                  --period 2ms --silent-every 400ms --fault-lasts 30ms --seed 7 --journal";
    let flags: Vec<&str> = faults.split_whitespace().chain(journal.path().to_str()).collect();
    let records = [
        input("fan", "@asyn(CAN 0x304)UINT8"),
        input("blank", "@asyn(CAN 0x101)UINT8"),
        listener("powered", "@asyn(CAN 0x10)UINT8"),
        output("w", "@asyn(CAN 0x100)UINT8"),
    ];
    let mut bench = bench(&simulator(&flags).await.to_string(), "timeout = \"10ms\"\nrequire_ack = true", records);
    bench.start();
    let [fan, blank, register] = ["fan", "blank", "w"].map(|name| bench.probe(name));
    let mut done = Vec::new();
    for value in 0..=255 {
        eventually(|| bench.port.health.report().connected).await;
        let (fan, blank, write) = tokio::join!(fan.read(), blank.read(), register.write(value));
        assert!(fan.alarm.is_some() || fan == Update::value(0x83), "{fan:?}");
        assert!(blank.alarm.is_some() || blank == Update::value(0), "{blank:?}");
        done.extend(write.alarm.is_none().then_some(value));
    }
    let text = std::fs::read_to_string(&journal).unwrap();
    let byte = |line: &str| i64::from_str_radix(line.strip_prefix("SEND 100 0 0 1 ").unwrap(), 16).unwrap();
    let carried_out: Vec<i64> = text.lines().map(byte).collect();
    assert!(carried_out.is_sorted_by(|earlier, later| earlier < later), "{carried_out:?}");
    assert!(!done.is_empty() && done.iter().all(|value| carried_out.contains(value)), "{done:?} {carried_out:?}");
    let frames = bench.probe("powered");
    assert!(frames.updates.lock().iter().all(|update| update.alarm.is_some() || *update == Update::value(1)));
}
