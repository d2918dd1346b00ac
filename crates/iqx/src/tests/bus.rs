//! The Etherbone bus on real sockets: against a scripted gateway, and against the simulator.

use std::sync::Arc;

use asynd_port::testing::{Bench, MemoryStore};
use asynd_port::{Interface, Status, Value};
use tokio::net::UdpSocket;
use tokio::time::timeout;

use super::bench::*;
use super::rig::ms;
use super::wire::bytes;
use crate::sim::{Simulator, Source};

/// One switch or supply on card 0x11, restored so that it gets no cold start.
fn one_card(address: &str, kind: &str, wait: &str) -> Bench {
    let mut bench = bench(&format!(
        "bus = {{ etherbone = \"{address}\", base = 0x9000 }}\ntimeout = \"{wait}\"\n\
         devices.A = {{ address = 0x11, kind = \"{kind}\", nominal = 10, nominal_second = 100 }}"
    ));
    bench.store = Some(Arc::new(MemoryStore(Some(super::restart::VERSION_1.to_owned()).into())));
    bench
}

/// A gateway that shares no code with the driver.
struct Script {
    socket: UdpSocket,
    status: u32,
}

impl Script {
    async fn new() -> Self {
        Self { socket: UdpSocket::bind("127.0.0.1:0").await.unwrap(), status: 0x80 }
    }

    fn address(&self) -> String {
        self.socket.local_addr().unwrap().to_string()
    }

    /// Answers status reads until another request comes. Gives that one in hexadecimal, with TAG for its return
    /// address, and answers it with these words and the new status; or not at all.
    async fn next(&mut self, answer: Option<(&[u32], u32)>) -> String {
        loop {
            let mut buffer = [0; 64];
            let (length, peer) = timeout(ms(30_000), self.socket.recv_from(&mut buffer)).await.unwrap().unwrap();
            let word = |chunk: &[u8]| chunk.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
            let mut words: Vec<_> = buffer[..length].chunks(4).map(word).collect();
            let place = words.len() - 1 - usize::from(buffer[11]);
            let tag = std::mem::replace(&mut words[place], "TAG".into());
            let request = words.join(" ").strip_prefix("4e6f1044 00000000 ").unwrap().to_owned();
            let polls = request == "080f0001 TAG 00009008";
            let Some((data, status)) = (if polls { Some((&[][..], self.status)) } else { answer }) else {
                return request;
            };
            self.status = status;
            let values: String = data.iter().chain([&status]).map(|value| format!(" {value:x}")).collect();
            let reply = bytes(&format!("4e6f1444 00000000 080f0{}00 {tag}{values}", data.len() + 1));
            // Twice, as a network may: the copy must not pass for the next answer.
            for _ in 0..2 {
                self.socket.send_to(&reply, peer).await.unwrap();
            }
            if !polls {
                return request;
            }
        }
    }

    async fn expect_write(&mut self, register: &str, word: &str, status: u32) {
        assert_eq!(self.next(Some((&[], status))).await, format!("080f0101 0000{register} 0000{word} TAG 00009008"));
    }

    async fn expect_data_read(&mut self, word: u32) {
        assert_eq!(self.next(Some((&[word], 0x80))).await, "080f0002 TAG 00009000 00009008");
    }

    async fn expect_poll(&mut self) {
        for (command, word) in [("c011", 0xFF), ("c111", 0xFF), ("8111", 0x7FFF), ("8211", 0xC000)] {
            self.expect_write("9004", command, 0xA0).await;
            self.expect_data_read(word).await;
        }
    }
}

#[tokio::test]
async fn reads_and_writes_use_the_masters_registers_in_order() {
    let mut script = Script::new().await;
    let mut bench = one_card(&script.address(), "supply", "20s");
    bench.load([input("0x11)CURRENTI", Interface::Float64)]);
    script.status = 0xA0;
    bench.start();
    script.expect_data_read(0xDEAD).await;
    script.expect_poll().await;
    // The saved 7.5 V, then the interrupt mask.
    for (register, word) in [("9000", "5fff"), ("9004", "0611"), ("9000", "8000"), ("9004", "1211")] {
        script.expect_write(register, word, 0x80).await;
    }
    bench.probe("0x11)CURRENTI").until(|update| good(update, |amperes| (amperes + 50.0).abs() < 0.01)).await;
}

#[tokio::test]
async fn a_receive_error_a_silent_card_and_a_busy_master_are_timeouts() {
    for (status, words) in [(0x1A0, "receive error"), (0x80, "doesn't answer"), (0x00, "not ready")] {
        let mut script = Script::new().await;
        let mut bench = one_card(&script.address(), "supply", "20s");
        bench.load([input("0x11)VOLTAGEI", Interface::Float64)]);
        script.status = status & 0x80;
        bench.start();
        tokio::spawn(async move {
            loop {
                script.next(Some((&[], status))).await;
            }
        });
        let probe = bench.probe("0x11)VOLTAGEI");
        let update = probe.until(|update| update.alarm.as_ref().unwrap().status == Status::Timeout).await;
        assert!(update.alarm.unwrap().cause.contains(words) && update.value.is_none());
    }
}

#[tokio::test]
async fn a_command_never_follows_a_data_word_that_may_be_lost() {
    let mut script = Script::new().await;
    let mut bench = one_card(&script.address(), "supply", "2s");
    bench.load([]);
    bench.start();
    script.expect_poll().await;
    assert_eq!(script.next(None).await, "080f0101 00009000 00005fff TAG 00009008");
    let next = script.next(None).await;
    assert!(!next.contains("00009004 00000611"), "{next}");
}

#[tokio::test]
async fn a_function_code_is_not_sent_again_for_a_lost_answer() {
    let mut script = Script::new().await;
    let mut bench = one_card(&script.address(), "switch", "2s");
    bench.load([output("0x11)RESET", Interface::Int32)]);
    let reset = bench.probe("0x11)RESET");
    let reply = reset.write(1);
    bench.start();
    for command in ["c011", "c111"] {
        script.expect_write("9004", command, 0xA0).await;
        script.expect_data_read(0xFF).await;
    }
    assert_eq!(script.next(None).await, "080f0101 00009004 00000111 TAG 00009008");
    assert!(reply.await.alarm.unwrap().cause.contains("lost"));
    let next = script.next(None).await;
    assert!(!next.contains("00000111"), "{next}");
}

#[tokio::test]
async fn a_silent_gateway_takes_the_port_down_until_it_answers() {
    let mut script = Script::new().await;
    let mut bench = one_card(&script.address(), "supply", "1s");
    bench.load([output("0x11)VOLTAGES", Interface::Float64), input("0x11)STATE", Interface::Octet)]);
    bench.start();
    let voltage = bench.probe("0x11)VOLTAGES");
    let reply = voltage.write(1.0).await;
    assert_eq!((reply.alarm.unwrap().status, reply.value), (Status::Comm, Some(Value::Float(7.5))));
    until_state(&bench.probe("0x11)STATE"), "offline").await;
    let report = bench.port.health.report();
    assert!(!report.connected && report.fault.contains("no answer from"), "{report:?}");

    script.expect_poll().await;
    script.expect_write("9000", "5fff", 0x80).await;
}

#[tokio::test]
async fn the_simulated_source_is_started_switched_and_set_beside_an_absent_card() {
    let journal = tempfile::NamedTempFile::new().unwrap();
    let flags = ["--listen", "127.0.0.1:0", "--absent", "0x14", "--journal", journal.path().to_str().unwrap()];
    let simulator = Simulator::with_flags(&flags).await.unwrap();
    let mut setup = Source::Pig.setup();
    let gateway = crate::config::Gateway { endpoint: simulator.address().unwrap().to_string(), base: 0x9000 };
    (setup.bus, setup.timeout) = (crate::config::Bus::Etherbone(gateway), ms(20_000));
    tokio::spawn(simulator.serve());
    let mut bench = Bench::new("UL3", crate::driver::Iqx::new(setup));
    bench.load([
        output("0x11)POWER", Interface::Int32),
        output("0x11)VOLTAGES", Interface::Float64),
        input("0x11)VOLTAGEI", Interface::Float64),
        input("0x14)STATE", Interface::Octet),
    ]);
    bench.start();
    assert!(good(&bench.probe("0x11)POWER").write(0).await, |power| power == 0.0));
    assert!(good(&bench.probe("0x11)VOLTAGES").write(5.0).await, |volts| volts == 5.0));
    bench.probe("0x11)VOLTAGEI").until(|update| good(update, |volts| (volts - 5.0).abs() < 0.05)).await;
    until_state(&bench.probe("0x14)STATE"), "offline").await;
    let report = bench.port.health.report();
    assert!(report.connected && report.problems.len() == 1 && report.fault.contains("card 0x14"), "{report:?}");

    let journal = std::fs::read_to_string(journal.path()).unwrap();
    let count = |end: &str| journal.lines().filter(|line| line.ends_with(end)).count();
    assert_eq!((count(" 0x11 01"), count(" 0x11 02"), journal.matches("violation").count()), (1, 1, 0));
    assert!(count(" 0x11 06 16384") > 0);
}

#[tokio::test]
async fn the_demo_describes_a_port_that_reaches_its_simulator() {
    let text = crate::sim::demo().await.unwrap();
    assert!(text.starts_with("[ports.UL3]") && text.contains("files = \"db/iqx/pig.substitutions\""), "{text}");
    let mut bench = Bench::new("UL3", crate::driver::Iqx::new(crate::sim::example_setup(&text)));
    bench.load([input("0x22)STATE", Interface::Octet)]);
    bench.start();
    until_state(&bench.probe("0x22)STATE"), "ready").await;
}
