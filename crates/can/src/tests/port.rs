//! The whole port, against a gateway that the test plays line by line.

use std::time::{Duration, Instant};

use asynd_port::sim::{Line, Listener, Place};
use asynd_port::testing::Bench;
use asynd_port::{Binding, Interface, Status, Update};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpSocket;

use super::{bench, eventually, input, listener, output, status};

/// No deadline passes while a test runs, however slow the machine.
const PATIENT: &str = "timeout = \"60s\"\nack_window = \"60s\"";
const EXISTS: &str = "ERRM 302 this message already exists\n";

struct Peer(BufReader<Box<dyn Line>>);

impl Peer {
    async fn accept(listener: &Listener) -> Self {
        Self(BufReader::new(listener.accept().await.unwrap()))
    }

    /// Waits for the command and says the reply. Renewals, which come by the clock, are confirmed on the way.
    async fn answer(&mut self, command: &str, reply: &str) {
        loop {
            let mut line = String::new();
            tokio::time::timeout(Duration::from_secs(30), self.0.read_line(&mut line)).await.expect(command).unwrap();
            if line == command || !line.starts_with("SUBS") {
                assert_eq!(line, command);
                return self.say(reply).await;
            }
            self.say(EXISTS).await;
        }
    }

    async fn say(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }
}

async fn started(bindings: impl IntoIterator<Item = Binding>) -> (Bench, Peer, Listener) {
    let server = Place { listen: Some(([127, 0, 0, 1], 0).into()), link: None }.open().await.unwrap();
    let mut bench = bench(&server.endpoint().to_string(), PATIENT, bindings);
    bench.start();
    (bench, Peer::accept(&server).await, server)
}

fn values(bench: &Bench, record: &str) -> Vec<i64> {
    bench.probe(record).updates.lock().iter().filter_map(|update| update.value.as_ref()?.as_i64()).collect()
}

#[tokio::test]
async fn one_request_serves_a_scan_while_subscribed_frames_go_to_their_own_records() {
    let (bench, mut peer, _server) = started([
        input("a", "@asyn(CAN 0x304)UINT8"),
        input("b", "@asyn(CAN 0x304)UINT16 offset=1"),
        input("beyond", "@asyn(CAN 0x304)UINT8 offset=7"),
        listener("t", "@asyn(CAN 0x10)INT16_LE offset=1"),
    ])
    .await;
    peer.answer("SUBS 10 7FF\n", EXISTS).await;
    let [a, b, beyond] = ["a", "b", "beyond"].map(|name| bench.probe(name));
    let replies = (a.read(), b.read(), beyond.read());
    peer.answer("SEND 304 0 1 8\n", &"RECV 2 10 3 0 fe ff\nRECV CANR 10 3 0 fe ff\n\nSYST x\n".repeat(2)).await;
    peer.say("RECV 0 304 3 83 b8 31 \r\nRECV CANR 304 3 83 b8 31\n").await;
    assert_eq!((replies.0.await, replies.1.await), (Update::value(0x83), Update::value(0xb831)));
    assert_eq!(status(&replies.2.await), Status::Read);
    assert_eq!(values(&bench, "t"), [-2, -2]);
    assert_eq!(bench.port.health.report().errors, 0);
}

#[tokio::test]
async fn an_error_fails_its_write_and_shows_in_the_error_records() {
    let text = Binding { interface: Interface::Octet, ..listener("text", "@asyn(CAN)ERROR_TEXT") };
    let (bench, mut peer, _server) =
        started([output("w", "@asyn(CAN 0x84)UINT8"), input("number", "@asyn(CAN)ERROR_NUMBER"), text]).await;
    let power = bench.probe("w");
    assert_eq!(status(&power.write(256).await), Status::Write);
    let write = power.write(1);
    peer.answer("SEND 84 0 0 1 1\n", "ERRA 6 Data is out of Range\n").await;
    assert_eq!(write.await, asynd_port::Alarm::write("Data is out of Range").into());
    assert_eq!(bench.probe("number").read().await, Update::value(6));
    bench.probe("text").until(|update| *update == Update::value("Data is out of Range")).await;
    let write = power.write(3);
    peer.answer("SEND 84 0 0 1 3\n", "RECVcommand will be carried out\n").await;
    assert_eq!(write.await, Update::ok());
    assert_eq!(bench.port.health.report().problems, []);
}

#[tokio::test]
async fn records_that_share_a_mask_keep_to_their_own_ids() {
    let (bench, mut peer, _server) = started([
        listener("a", "@asyn(CAN 0x10)UINT8 mask=0x7F7"),
        listener("b", "@asyn(CAN 0x18)UINT8 mask=0x7F7"),
        listener("all", "@asyn(CAN 0x10)UINT8 mask=0x7F7 ids=all"),
    ])
    .await;
    peer.answer("SUBS 10 7F7\n", "RECV 2 10 1 1\nRECV 2 11 1 9\nRECV 2 1010 1 9\nRECV 2 18 1 2\n").await;
    eventually(|| values(&bench, "all").contains(&2)).await;
    assert_eq!(["a", "b", "all"].map(|name| values(&bench, name)), [vec![1], vec![2], vec![1, 2]]);
}

#[tokio::test]
async fn a_readback_follows_only_frames_that_it_could_have_sent() {
    let setting = Binding { readback: true, ..output("w", "@asyn(CAN 0x84)UINT8 offset=1 data=80,00") };
    let (bench, mut peer, _server) = started([setting]).await;
    peer.answer("SUBS 84 7FF\n", "RECV 2 84 2 81 5\nRECV 2 84 1 80\nRECV 2 84 2 80 7\n").await;
    assert_eq!(bench.probe("w").next().await, Update::value(7));
}

#[tokio::test]
async fn a_reload_moves_the_subscriptions() {
    let (bench, mut peer, _server) = started([listener("old", "@asyn(CAN 0x10)UINT8")]).await;
    peer.answer("SUBS 10 7FF\n", EXISTS).await;
    assert_eq!(bench.load([listener("new", "@asyn(CAN 0x1ABCD)UINT8")]), []);
    peer.answer("USUB 10 7FF\n", "ERRM 301 message ID not found\n").await;
    peer.answer("SUBS 1ABCD 1FFFFFFF\n", "RECV 2 10 1 1\nRECV 2 1abcd 1 2\n").await;
    assert_eq!(bench.probe("new").next().await, Update::value(2));
    assert!(values(&bench, "old").is_empty());
}

#[tokio::test]
async fn a_read_while_the_port_is_down_fails_and_works_after_the_reconnect() {
    // Bound and not yet listening: the port stays ours, and connections are refused.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let records = [input("a", "@asyn(CAN 0x304)UINT8"), output("w", "@asyn(CAN 0x84)UINT8")];
    let mut bench = bench(&socket.local_addr().unwrap().to_string(), PATIENT, records);
    bench.start();
    let fan = bench.probe("a");
    assert_eq!(status(&fan.read().await), Status::Comm);
    assert_eq!(status(&bench.probe("w").write(3).await), Status::Comm);
    let mut peer = Peer(BufReader::new(Box::new(socket.listen(1).unwrap().accept().await.unwrap().0)));
    eventually(|| bench.port.health.report().connected).await;
    let read = fan.read();
    peer.answer("SEND 304 0 1 8\n", "RECV 0 304 1 83\n").await;
    assert_eq!(read.await, Update::value(0x83));
}

#[tokio::test]
async fn a_reconnect_renews_the_subscriptions_and_replays_no_write() {
    let records = [listener("t", "@asyn(CAN 0x10)UINT8"), output("w", "@asyn(CAN 0x84)UINT8")];
    let (bench, mut peer, server) = started(records).await;
    let power = bench.probe("w");
    let write = power.write(3);
    peer.answer("SEND 84 0 0 1 3\n", "RECV 2 10 1 ").await;
    drop(peer);
    assert_eq!(status(&write.await), Status::Comm);
    assert_eq!(status(&bench.probe("t").next().await), Status::Comm);
    let mut peer = Peer::accept(&server).await;
    peer.answer("SUBS 10 7FF\n", &format!("9\n{EXISTS}RECV 2 10 1 5\n")).await;
    assert_eq!(bench.probe("t").next().await, Update::value(5));
    let write = power.write(1);
    peer.answer("SEND 84 0 0 1 1\n", "RECV command will be carried out\n").await;
    assert_eq!(write.await, Update::ok());
}

#[tokio::test]
async fn an_interrupt_record_on_a_dead_terminal_server_neither_spins_nor_floods() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let mut bench = bench(&socket.local_addr().unwrap().to_string(), "", [listener("t", "@asyn(CAN 0x10)UINT8")]);
    let start = Instant::now();
    bench.start();
    eventually(|| bench.port.health.report().errors >= 4).await;
    assert!(start.elapsed() >= Duration::from_millis(100 + 200 + 400));
    // The log gets a line when a problem begins or ends.
    let report = bench.port.health.report();
    assert_eq!((report.problems.len(), report.reconnects, report.connected), (1, 0, false));
    assert_eq!(bench.probe("t").updates.lock().iter().map(status).collect::<Vec<_>>(), [Status::Comm]);
}

#[tokio::test]
async fn a_serial_device_that_is_unplugged_and_comes_back_is_opened_again() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tty");
    let place = Place { listen: None, link: Some(path.clone()) };
    let keys = format!("{PATIENT}\nserial = {{ baud = 38400 }}");
    let mut bench = bench(path.to_str().unwrap(), &keys, [listener("t", "@asyn(CAN 0x10)UINT8")]);
    bench.start();
    for value in 1..=2 {
        bench.probe("t").until(|update| status(update) == Status::Comm).await;
        let device = place.open().await.unwrap();
        let mut peer = Peer::accept(&device).await;
        peer.answer("SUBS 10 7FF\n", &format!("RECV 2 10 1 {value}\n")).await;
        bench.probe("t").until(|update| *update == Update::value(value)).await;
        std::fs::remove_file(&path).unwrap();
    }
    assert_eq!(bench.port.health.report().reconnects, 1);
}

#[tokio::test]
async fn a_line_with_no_end_is_counted_once_and_the_port_goes_on() {
    let (bench, mut peer, _server) = started([input("a", "@asyn(CAN 0x304)UINT8")]).await;
    let fan = bench.probe("a");
    let read = fan.read();
    peer.answer("SEND 304 0 1 8\n", &"x".repeat(200_000)).await;
    peer.say("\nRECV 0 304 1 83\n").await;
    assert_eq!(read.await, Update::value(0x83));
    let report = bench.port.health.report();
    assert_eq!((report.errors, report.fault.as_str()), (1, "line longer than 256 bytes"));
}
