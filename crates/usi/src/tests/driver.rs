use std::path::Path;

use asynd_port::{Array, Status, Update, Value};

use super::*;

async fn shows(bench: &Bench, record: &str, value: impl Into<Value>) {
    let wanted = Update::value(value);
    bench.probe(record).until(|update| *update == wanted).await;
}

#[track_caller]
fn assert_alarm(update: Update, status: Status, cause: &str) {
    let alarm = update.alarm.expect("an alarm");
    assert!(alarm.status == status && alarm.cause.contains(cause) && update.value.is_none(), "{alarm:?}");
}

/// A bench whose unit holds `Door`.
async fn connected(timeout: &str) -> (Bench, Peer, TcpListener) {
    let (listener, endpoint) = Peer::listen().await;
    let bench = bench(&endpoint, timeout);
    let mut peer = Peer::accept(&listener).await;
    peer.answer(ASK, DOOR_REPLY).await;
    shows(&bench, "MFU:TEXT", "Door").await;
    (bench, peer, listener)
}

#[tokio::test]
async fn a_write_is_read_write_and_read_back() {
    let (bench, mut peer, _listener) = connected(PATIENT).await;
    let output = bench.probe("MFU:TEXTS_SET");
    let write = output.write(WATER_TEXT);
    peer.answer(ASK, DOOR_REPLY).await;
    peer.answer(WATER_WRITE, b"\x06").await;
    peer.expect(ASK).await;
    assert_eq!(bench.probe("MFU:BUSY").read().await, Update::value(1));
    assert_eq!(bench.probe("MFU:TEXT").read().await, Update::value("Door"));
    peer.send(WATER_REPLY).await;
    assert_eq!(write.await, Update::ok());
    shows(&bench, "MFU:TEXT", "Kühlwasser").await;
    shows(&bench, "MFU:TEXTS", WATER_TEXT).await;
    for (record, value) in [("MFU:BUSY", 0), ("MFU:PROGRESS", 100), ("MFU:COUNT", 1)] {
        assert_eq!(bench.probe(record).updates.lock().back(), Some(&Update::value(value)), "{record}");
    }
}

#[tokio::test]
async fn a_wrong_checksum_stops_the_write_and_alarms_the_texts_until_a_good_read() {
    let (bench, mut peer, _listener) = connected(PATIENT).await;
    let output = bench.probe("MFU:TEXTS_SET");
    let write = output.write("1101000000\n01New\n");
    peer.answer(ASK, WATER_REPLY_SUM).await;
    assert_alarm(write.await, Status::Write, "\"sum\" would match");
    assert_alarm(bench.probe("MFU:TEXT").next().await, Status::Read, "wrong checksum");
    peer.answer(ASK, WATER_REPLY).await;
    shows(&bench, "MFU:TEXT", "Kühlwasser").await;
}

#[tokio::test]
async fn a_write_that_loses_its_connection_is_never_replayed() {
    let (bench, mut peer, listener) = connected(PATIENT).await;
    let (output, input) = (bench.probe("MFU:TEXTS_SET"), bench.probe("MFU:TEXTS"));
    let write = output.write(WATER_TEXT);
    peer.answer(ASK, DOOR_REPLY).await;
    peer.expect(&WATER_WRITE[..10]).await;
    drop(peer);
    assert_alarm(write.await, Status::Comm, "write not verified");
    bench.probe("MFU:TEXT").until(|update| update.alarm.is_some()).await;

    let mut peer = Peer::accept(&listener).await;
    peer.expect(ASK).await;
    assert_alarm(output.write(WATER_TEXT).await, Status::Comm, "");
    peer.send(DOOR_REPLY).await;
    shows(&bench, "MFU:TEXT", "Door").await;
    let read = input.read();
    peer.answer(ASK, DOOR_REPLY).await;
    assert_eq!(read.await, Update::value("1101000000\n01Door\n"));
}

#[tokio::test]
async fn a_write_is_not_kept_for_a_port_that_has_never_answered() {
    let folder = TempDir::new().unwrap();
    let link = folder.path().join("mfu").display().to_string();
    let bench = bench(&link, PATIENT);
    assert_alarm(bench.probe("MFU:TEXTS_SET").write(WATER_TEXT).await, Status::Comm, "no such file");
    let sim = Sim::on_terminal(&format!("--link {link}")).await;
    shows(&bench, "MFU:TEXT", "Water flow").await;
    shows(&bench, "MFU:BUSY", 0).await;
    assert_eq!(sim.writes(), 0);
}

#[tokio::test]
async fn a_second_write_is_refused_while_one_runs() {
    let (bench, mut peer, _listener) = connected(PATIENT).await;
    let mut records = records();
    records.push(Binding { record: "OTHER".into(), ..records[0].clone() });
    assert_eq!(bench.load(records), []);
    let output = bench.probe("MFU:TEXTS_SET");
    let write = output.write(WATER_TEXT);
    peer.expect(ASK).await;
    assert_alarm(bench.probe("OTHER").write("1100000000").await, Status::Write, "another write");
    peer.send(WATER_REPLY).await;
    assert_eq!(write.await, Update::ok());
}

#[tokio::test]
async fn an_illegal_empty_or_cut_table_is_refused_and_an_equal_one_skipped() {
    let sim = Sim::on_tcp("").await;
    let bench = bench(&sim.endpoint, PATIENT);
    let output = bench.probe("MFU:TEXTS_SET");
    assert_alarm(output.write("1102000000\n01Ω\n").await, Status::Write, "line 1: the head counts 2");
    assert_alarm(output.write("").await, Status::Write, "empty");
    assert_alarm(
        output.write((WATER_TEXT.to_owned() + &" ".repeat(2_399_999 - WATER_TEXT.len())).as_str()).await,
        Status::Write,
        "may be cut",
    );
    assert_eq!(sim.writes(), 0);
    for _ in 0..2 {
        assert_eq!((output.write(WATER_TEXT).await, sim.writes()), (Update::ok(), 1));
    }
}

#[tokio::test]
async fn a_refused_or_forgotten_write_fails_and_the_old_table_stays_valid() {
    for (flags, cause) in [("--reply nak", "NAK"), ("--forget", "didn't take")] {
        let sim = Sim::on_terminal(flags).await;
        let bench = bench(&sim.endpoint, PATIENT);
        assert_alarm(bench.probe("MFU:TEXTS_SET").write(WATER_TEXT).await, Status::Write, cause);
        assert_eq!(bench.probe("MFU:TEXT").read().await, Update::value("Water flow"));
    }
}

#[tokio::test]
async fn silence_and_a_reply_that_breaks_off_are_timeouts() {
    for (flags, cause) in [("--mute", "doesn't answer"), ("--break-read 100", "broke off after 100 bytes")] {
        let sim = Sim::on_tcp(flags).await;
        let bench = bench(&sim.endpoint, "200ms");
        let names_cause = |update: &Update| update.alarm.as_ref().is_some_and(|alarm| alarm.cause.contains(cause));
        assert_alarm(bench.probe("MFU:COUNT").until(names_cause).await, Status::Timeout, cause);
        assert!(!bench.port.health.report().connected);
    }
}

#[tokio::test]
async fn a_unit_that_stops_listening_ends_the_write() {
    let (bench, mut peer, _listener) = connected(PATIENT).await;
    let output = bench.probe("MFU:TEXTS_SET");
    let write = output.write(form::to_text(&crate::sim::largest_table()).as_str());
    peer.answer(ASK, DOOR_REPLY).await;
    peer.expect(b"\x02WR00E911FF000000\n").await;
    tokio::time::pause();
    // The timeout and the allowance for bytes under way.
    tokio::time::sleep(Duration::from_secs(60)).await;
    assert_alarm(write.await, Status::Timeout, "the write broke off");
}

#[tokio::test]
async fn the_timeout_is_of_silence_and_not_of_the_transfer() {
    // 496 bytes at 2400 baud take two seconds.
    let sim = Sim::on_terminal("--baud 2400").await;
    let bench = bench(&sim.endpoint, "1500ms");
    shows(&bench, "MFU:COUNT", 9).await;
}

#[tokio::test]
async fn a_damaged_reply_never_shows_as_good() {
    for seed in 0..8 {
        let sim = Sim::on_tcp(&format!("--corrupt 1 --seed {seed}")).await;
        let update = bench(&sim.endpoint, "500ms").probe("MFU:TEXTS").read().await;
        assert!(update.alarm.is_some() && update.value.is_none(), "{seed}: {update:?}");
    }
}

#[tokio::test]
async fn records_that_a_reload_adds_get_a_whole_value_or_an_alarm() {
    let (bench, _peer, _listener) = connected(PATIENT).await;
    let input = |name: &str, interface, link: &str, capacity| Binding {
        capacity,
        interrupt: true,
        element: Some(Element::U8),
        ..binding(name, Direction::Input, interface, &format!("@asyn(MFU){link}"))
    };
    let findings = bench.load([
        input("SMALL", Interface::Octet, "TEXT usi=1 module=1 number=1", 4),
        input("ARRAY", Interface::Array, "TEXT usi=1 module=1 number=1", 101),
        input("ABSENT", Interface::Octet, "TEXT usi=1 module=1 number=2", 101),
        input("NONE", Interface::Int32, "COUNT usi=2 module=1", 1),
        Binding { direction: Direction::Output, readback: true, ..input("FOLLOWS", Interface::Octet, "TEXTS", 999) },
    ]);
    assert!(findings.len() == 1 && !findings[0].is_error(), "{findings:?}");
    assert_alarm(bench.probe("SMALL").next().await, Status::Read, "needs 5 bytes");
    assert_alarm(bench.probe("ABSENT").next().await, Status::Read, "has no text 2");
    shows(&bench, "ARRAY", Array::U8(b"Door".into())).await;
    shows(&bench, "NONE", 0).await;
    shows(&bench, "FOLLOWS", "1101000000\n01Door\n").await;
}

#[test]
fn wrong_links_are_refused_at_load() {
    use {Direction::*, Interface::*};
    for (direction, interface, link, message) in [
        (Input, Octet, "@asyn(MFU)TEXTZ", "no parameter"),
        (Input, Octet, "@asyn(MFU)TEXT", "which text"),
        (Input, Octet, "@asyn(MFU)TEXT usi=12 module=1 number=1", "USI 12"),
        (Input, Octet, "@asyn(MFU)TEXT usi=1 module=1 number=0", "number 0"),
        (Output, Octet, "@asyn(MFU)TEXT usi=1 module=1 number=1", "only be read"),
        (Input, Int32, "@asyn(MFU)TEXTS", "is a text"),
        (Input, Octet, "@asyn(MFU)BUSY", "is a number"),
        (Input, Int32, "@asyn(MFU)COUNT usi=1", "go together"),
        (Input, Int32, "@asyn(MFU 2)COUNT", "no addresses"),
    ] {
        let findings = idle_bench("127.0.0.1:1", PATIENT).load([binding("R", direction, interface, link)]);
        assert!(findings[0].is_error() && findings[0].message.contains(message), "{link}: {findings:?}");
    }
}

#[test]
fn a_configuration_that_cannot_work_is_refused() {
    let config = "endpoint = '127.0.0.1:1 UDP'\ntimeout = '0s'\nserial = { bits = 7, baud = 0 }";
    assert_eq!(crate::port("MFU", toml::from_str(config).unwrap(), Path::new("")).err().unwrap().len(), 4);
    assert!(toml::from_str::<crate::Config>("endpoint = '/dev/x'\nchecksum = 'crc'").is_err());
}

#[tokio::test]
async fn the_demo_names_files_that_exist_and_a_unit_that_answers() {
    let demo: toml::Table = toml::from_str(&crate::sim::demo().await.unwrap()).unwrap();
    for file in demo["records"][0]["files"].as_array().unwrap() {
        assert!(Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(file.as_str().unwrap()).is_file());
    }
    shows(&bench(demo["ports"]["MFU"]["endpoint"].as_str().unwrap(), PATIENT), "MFU:COUNT", 9).await;
}
