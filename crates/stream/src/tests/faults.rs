//! Lines that fail and come back.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use asynd_port::sim::Place;
use asynd_port::{Array, Binding, Element, Status, Update, Value};
use tokio::net::TcpSocket;
use tracing::span;

use super::rig::{Device, bench, eventually, folder, input, interrupt, output, start, status, tcp};

const PROTOCOLS: &str = r#"
    get { out "\$1?"; in "%d"; }
    hasty { ReplyTimeout = 50; get; }
    set { out "SET %d"; }
    hear { in "V %d"; }
"#;

#[tokio::test]
async fn a_read_while_the_port_is_down_fails_at_once_and_works_after_the_reconnect() {
    // Bound but not listening: the address refuses connections and stays ours.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let folder = folder(PROTOCOLS);
    let mut bench = bench(socket.local_addr().unwrap(), "", folder.path());
    assert_eq!(bench.load([input("get", "get(A)"), output("set", "set")]), []);
    bench.start();
    let (get, set) = (bench.probe("get"), bench.probe("set"));
    *set.value.lock() = Some(Value::Int(3000));
    assert_eq!((status(&get.read().await), status(&set.read().await)), (Status::Comm, Status::Comm));

    let listener = socket.listen(1).unwrap();
    eventually(|| bench.port.health.report().connected).await;
    let mut device = Device::from(listener.accept().await.unwrap().0);
    let reply = get.read();
    device.expect("A?\n").await.send("1\n").await;
    assert_eq!(reply.await, Update::value(1));
}

#[tokio::test]
async fn requests_that_a_broken_connection_cuts_off_fail_and_are_not_replayed() {
    let listener = tcp().await;
    let bench = start(&listener, "", PROTOCOLS, [input("get", "get(A)"), output("set", "set")]);
    let (get, set, mut device) = (bench.probe("get"), bench.probe("set"), Device::accept(&listener).await);
    *set.value.lock() = Some(Value::Int(3000));
    let (running, queued) = (get.read(), set.read());
    device.expect("A?\n").await.send("12").await;
    drop(device);
    let running = running.await;
    assert_eq!((status(&running), running.value, status(&queued.await)), (Status::Comm, None, Status::Comm));

    let mut device = Device::accept(&listener).await;
    eventually(|| bench.port.health.report().connected).await;
    let reply = get.read();
    device.expect("A?\n").await.send("3\n").await;
    assert_eq!(reply.await, Update::value(3));
}

/// Counts the log lines of one thread.
struct LogLines(Arc<AtomicUsize>, ThreadId);

impl tracing::Subscriber for LogLines {
    fn enabled(&self, _: &tracing::Metadata) -> bool {
        true
    }
    fn event(&self, _: &tracing::Event) {
        if thread::current().id() == self.1 {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }
    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[tokio::test]
async fn a_listener_on_a_dead_terminal_server_neither_spins_nor_floods_the_log() {
    // Global, because a subscriber for one thread misses a log line that another test's thread reaches first.
    let lines = Arc::new(AtomicUsize::new(0));
    tracing::subscriber::set_global_default(LogLines(lines.clone(), thread::current().id())).unwrap();
    let (listener, begin) = (tcp().await, Instant::now());
    let bench = start(&listener, "", PROTOCOLS, [interrupt("hear", "hear")]);
    for _ in 0..5 {
        Device::accept(&listener).await.send("port in use\n").await;
    }
    assert!(begin.elapsed() >= Duration::from_millis(100 + 200 + 400 + 800), "the pauses grow");
    assert_eq!(lines.load(Ordering::Relaxed), 2, "connected once, lost once");
    let record = bench.probe("hear");
    assert_eq!(record.updates.lock().drain(..).map(|update| status(&update)).collect::<Vec<_>>(), [Status::Comm]);

    let mut device = Device::accept(&listener).await;
    eventually(|| bench.port.health.report().connected).await;
    device.send("V 7\n").await;
    assert_eq!(record.next().await, Update::value(7));
}

#[tokio::test]
async fn a_serial_device_that_is_unplugged_and_comes_back_is_opened_again() {
    let folder = folder(PROTOCOLS);
    let place = Place { listen: None, link: Some(folder.path().join("ttyUSB0")) };
    let mut bench = bench("./ttyUSB0", "", folder.path());
    assert_eq!(bench.load([input("get", "get(A)")]), []);
    bench.start();
    let record = bench.probe("get");
    for number in [1, 2] {
        let terminal = place.open().await.unwrap();
        let mut device = Device::accept(&terminal).await;
        eventually(|| bench.port.health.report().connected).await;
        let reply = record.read();
        device.expect("A?\n").await.send(format!("{number}\n")).await;
        assert_eq!(reply.await, Update::value(number));
        // The link goes first, since the next terminal of this number may be someone else's.
        std::fs::remove_file(folder.path().join("ttyUSB0")).unwrap();
        drop((device, terminal));
        eventually(|| !bench.port.health.report().connected).await;
        assert_eq!(status(&record.read().await), Status::Comm);
    }
    assert_eq!(bench.port.health.report().reconnects, 1);
}

#[tokio::test]
async fn a_late_reply_on_a_socket_never_lands_in_the_next_record() {
    let listener = tcp().await;
    let bench = start(&listener, "late_reply = \"1s\"", PROTOCOLS, [input("a", "hasty(A)"), input("b", "get(B)")]);
    let (a, b, mut device) = (bench.probe("a"), bench.probe("b"), Device::accept(&listener).await);
    let (first, second) = (a.read(), b.read());
    assert_eq!(status(&first.await), Status::Timeout);
    device.expect("A?\n").await.send("111\n").await;
    device.expect("B?\n").await.send("222\n").await;
    assert_eq!(second.await, Update::value(222));
}

#[tokio::test]
async fn a_line_with_no_end_is_dropped_after_one_mebibyte() {
    let listener = tcp().await;
    let bench = start(&listener, "late_reply = \"0s\"", PROTOCOLS, [input("get", "get(A)"), interrupt("hear", "hear")]);
    let (record, mut device) = (bench.probe("get"), Device::accept(&listener).await);
    let reply = record.read();
    device.expect("A?\n").await.send(vec![b'0'; 3 << 20]).await;
    let alarm = reply.await.alarm.unwrap();
    assert_eq!((alarm.status, &*alarm.cause), (Status::Read, "line longer than 1048576 bytes"));
    device.send("V 1\nV 2\n").await;
    assert_eq!(bench.probe("hear").next().await, Update::value(2));
    let reply = record.read();
    device.expect("A?\n").await.send("3\n").await;
    assert_eq!(reply.await, Update::value(3));
}

#[tokio::test]
async fn a_write_that_times_out_takes_the_connection_with_it() {
    let listener = tcp().await;
    let record = Binding { element: Some(Element::U8), capacity: 512, ..output("bulk", "bulk") };
    let bench = start(&listener, "", r#"bulk { out "%65535r"; }"#, [record]);
    let (record, _deaf) = (bench.probe("bulk"), Device::accept(&listener).await);
    *record.value.lock() = Some(Array::U8(vec![1; 512]).into());
    assert_eq!(status(&record.read().await), Status::Write);
    assert!(record.next().await.alarm.unwrap().cause.starts_with("device takes no data"));
}
