//! The driver between stand-in records and real sockets and terminals.

use std::path::Path;

use asynd_port::sim::Place;
use asynd_port::testing::{Bench, binding};
use asynd_port::{Array, Binding, Direction, Element, Interface, Status, Timestamp, Update, Value};
use tokio::net::UdpSocket;

use super::rig::{Device, PATIENCE, bench, eventually, folder, input, interrupt, output, start, status, tcp};
use crate::driver::Stream;

const GATEWAY: &str = r#"
    ExtraInput = Ignore;
    get8 {
        out "SEND \${1} \${2} \${3} \${4}";
        in "RECV %*x %*x %*x %(VAL)x %(\${5}_2.VAL)x %(\${5}_3.VAL)x %(\${5}_4.VAL)x %(\${5}_5.VAL)x "
           "%(\${5}_6.VAL)x %(\${5}_7.VAL)x %(\${5}_8.VAL)x";
        @mismatch{err_6};
    }
    err_6 { in "ERR%*1c %(\${6}:errorNr.VAL)i %(\${6}:error.VAL)39c"; }
"#;
const SETPOINT: &str = r#"set { out "V %d"; @init { out "V?"; in "%d"; } }"#;

#[tokio::test]
async fn one_can_frame_fills_eight_records_and_an_error_two() {
    let (terminal, folder) = (Place::default().open().await.unwrap(), folder(GATEWAY));
    let mut bench = bench(terminal.endpoint(), "serial = { baud = 38400 }", folder.path());
    let fans: Vec<_> = (1..=8).map(|fan| bench.probe(&format!("fan_{fan}.VAL"))).collect();
    let (number, text) = (bench.probe("error:errorNr.VAL"), bench.probe("error:error.VAL"));
    assert_eq!(bench.load([input("fan_1", "get8(304,0,1,8,fan,error)")]), []);
    bench.start();
    let (record, mut device) = (bench.probe("fan_1"), Device::accept(&terminal).await);

    let reply = record.read();
    device.expect("SEND 304 0 1 8\n").await.send("RECV 0 304 8 83 b8 31 32 31 ff ff ff\n").await;
    assert_eq!(reply.await, Update::ok());
    for (fan, speed) in fans.iter().zip([0x83, 0xb8, 0x31, 0x32, 0x31, 0xff, 0xff, 0xff]) {
        assert_eq!(fan.next().await, Update::value(speed));
    }

    let reply = record.read();
    device.expect("SEND 304 0 1 8\n").await.send("ERRA 6 Data is out of Range\n").await;
    assert_eq!(status(&reply.await), Status::Calc);
    assert_eq!((number.next().await, text.next().await), (Update::value(6), Update::value("Data is out of Range")));
}

#[tokio::test]
async fn a_failure_invalidates_the_targets_that_the_run_has_not_filled() {
    let protocol =
        r#"get { out "%(sent)d"; in "%(first)d"; in "%(compared)=d %(second)d"; @mismatch { in "E%(code)d"; } }"#;
    let (listener, folder) = (tcp().await, folder(protocol));
    let mut bench = bench(listener.endpoint(), "", folder.path());
    let [sent, compared, first, second, code] =
        ["sent", "compared", "first", "second", "code"].map(|name| bench.probe(name));
    assert_eq!(bench.load([input("get", "get")]), []);
    bench.start();
    let (record, mut device) = (bench.probe("get"), Device::accept(&listener).await);

    let reply = record.read();
    device.expect("0\n").await.send("1\nE7\n").await;
    assert_eq!(status(&reply.await), Status::Calc);
    assert_eq!((first.next().await, code.next().await), (Update::value(1), Update::value(7)));
    assert_eq!(status(&second.next().await), Status::Calc);

    drop(device);
    assert_eq!((status(&first.next().await), status(&second.next().await)), (Status::Comm, Status::Comm));
    assert!([sent, compared, code].iter().all(|probe| probe.updates.lock().is_empty()));
}

#[test]
fn a_link_that_cannot_work_is_a_load_error() {
    let folder = folder("get { in \"%(other)f\"; }\nbad { out \"%q\"; }");
    let bench = bench("127.0.0.1:1", "", folder.path());
    let error = |binding| bench.load([binding]).remove(0).to_string();
    assert!(error(input("r", "get")).contains("t.proto:2: error: r redirects to `other`"));
    assert!(error(input("r", "bad")).contains("t.proto:3: error: there is no converter"));
    assert!(error(input("r", "got")).contains("did you mean `get`?"));
    assert!(error(binding("r", Direction::Input, Interface::Stream, "@no.proto get P")).contains("protocol_path"));
    assert!(error(binding("r", Direction::Input, Interface::Int32, "@asyn(P)X")).contains("DTYP \"stream\""));
}

#[tokio::test]
async fn init_runs_before_pini_and_again_after_a_reconnect() {
    let (listener, folder) = (tcp().await, folder(SETPOINT));
    let mut bench = bench(listener.endpoint(), "", folder.path());
    assert_eq!(bench.load([output("set", "set")]), []);
    let record = bench.probe("set");
    let pini = record.read();
    bench.start();
    let mut device = Device::accept(&listener).await;
    device.expect("V?\n").await.send("5\n").await;
    device.expect("V 5\n").await;
    assert_eq!((record.next().await, pini.await), (Update::value(5), Update::ok()));

    drop(device);
    assert_eq!(status(&record.next().await), Status::Comm);
    let mut device = Device::accept(&listener).await;
    device.expect("V?\n").await.send("0\n").await;
    assert_eq!(record.until(|update| update.value.is_some()).await, Update::value(0));
}

#[tokio::test]
async fn init_does_not_undo_a_write_that_came_while_it_ran() {
    let listener = tcp().await;
    let bench = start(&listener, "", SETPOINT, [output("set", "set")]);
    let (record, mut device) = (bench.probe("set"), Device::accept(&listener).await);
    device.expect("V?\n").await;
    *record.value.lock() = Some(Value::Int(0));
    let reply = record.read();
    device.send("3000\n").await;
    device.expect("V 0\n").await;
    assert_eq!(reply.await, Update::ok());
    assert_eq!(*record.value.lock(), Some(Value::Int(0)));
}

#[tokio::test]
async fn a_reply_has_the_records_shape_and_the_devices_time() {
    let listener = tcp().await;
    let array = |name, call, element| Binding { element: Some(element), capacity: 8, ..input(name, call) };
    let protocols = r#"Separator = ","; numbers { in "%f"; } text { in "%s"; } timed { in "%(TIME)T(%s) %{a|b}"; }"#;
    let records = [array("wave", "numbers", Element::F32), array("chars", "text", Element::U8), input("bi", "timed")];
    let bench = start(&listener, "", protocols, records);
    let mut device = Device::accept(&listener).await;
    device.send("1,2.5\nab,c\n1283521559 b\n").await;
    assert_eq!(bench.probe("wave").read().await, Update::value(Array::F64(vec![1.0, 2.5])));
    assert_eq!(bench.probe("chars").read().await, Update::value("ab,c"));
    assert_eq!(bench.probe("bi").read().await, Update::value(Value::Enum(1)).at(Timestamp::from_unix(1283521559, 0)));
}

#[tokio::test]
async fn out_prints_what_in_has_just_read_and_a_longout_has_32_bits() {
    let listener = tcp().await;
    let record = Binding { record_type: "longout", ..output("echo", "echo") };
    let bench = start(&listener, "", r#"echo { out "?"; in "%d"; out "%d %x"; }"#, [record]);
    let (record, mut device) = (bench.probe("echo"), Device::accept(&listener).await);
    let reply = record.read();
    device.expect("?\n").await.send("-2\n").await;
    device.expect("-2 fffffffe\n").await;
    assert_eq!(reply.await, Update::value(-2));
}

#[tokio::test]
async fn a_reload_starts_new_listeners_and_stops_removed_ones() {
    let (listener, folder) = (tcp().await, folder(r#"hear { in "%d"; } get { out "?"; in "%d"; }"#));
    let mut bench = bench(listener.endpoint(), "", folder.path());
    assert_eq!(bench.load([interrupt("old", "hear")]), []);
    bench.start();
    let (old, mut device) = (bench.probe("old"), Device::accept(&listener).await);
    device.send("1\n").await;
    assert_eq!(old.next().await, Update::value(1));

    assert_eq!(bench.load([interrupt("new", "hear"), input("get", "get")]), []);
    let (new, get) = (bench.probe("new"), bench.probe("get"));
    assert_eq!(status(&new.read().await), Status::Udf);
    let reply = get.read();
    device.expect("?\n").await.send("2\n").await;
    assert_eq!((reply.await, new.next().await), (Update::value(2), Update::value(2)));
    assert!(old.updates.lock().is_empty());
}

#[tokio::test]
async fn a_protocol_may_open_a_connection_for_each_request_without_a_fault() {
    let listener = tcp().await;
    let protocols =
        r#"get { InTerminator = ""; connect 1000; out "GET"; in "%d"; disconnect; } bye { out "BYE"; disconnect; }"#;
    let bench = start(&listener, "", protocols, [input("get", "get"), output("bye", "bye")]);
    let (get, bye) = (bench.probe("get"), bench.probe("bye"));
    for number in [1, 2] {
        let reply = get.read();
        Device::accept(&listener).await.expect("GET\n").await.send(number.to_string()).await;
        assert_eq!(reply.await, Update::value(number));
    }
    assert_eq!(bye.read().await, Update::ok());
    Device::accept(&listener).await.expect("BYE\n").await.expect("").await;
    assert_eq!(bench.port.health.report().errors, 0);
}

#[tokio::test]
async fn udp_sends_a_datagram_for_each_out() {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let folder = folder(r#"get { out "A?"; in "%f"; }"#);
    let mut bench = bench(format!("{} UDP", socket.local_addr().unwrap()), "", folder.path());
    assert_eq!(bench.load([input("get", "get")]), []);
    bench.start();
    let (record, mut buffer) = (bench.probe("get"), [0; 64]);
    let reply = record.read();
    let (length, peer) = tokio::time::timeout(PATIENCE, socket.recv_from(&mut buffer)).await.unwrap().unwrap();
    assert_eq!(&buffer[..length], b"A?\n");
    socket.send_to(b"2.5\n", peer).await.unwrap();
    assert_eq!(reply.await, Update::value(2.5));
}

#[tokio::test]
async fn the_demo_supply_speaks_its_shipped_protocol() {
    let demo: toml::Table = crate::sim::demo().await.unwrap().parse().unwrap();
    let mut keys = demo["ports"]["SUPPLY"].as_table().unwrap().clone();
    keys.remove("driver");
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let mut bench = Bench::new("SUPPLY", Stream::new("SUPPLY", keys.try_into().unwrap(), &root).unwrap());
    let link = |name, direction, call| binding(name, direction, Interface::Stream, &format!("@supply.proto {call} P"));
    let (_, error) = (bench.probe("S:ErrorNumber"), bench.probe("S:ErrorText"));
    let current = Binding { interrupt: true, ..link("current", Direction::Input, "current") };
    let set = link("set", Direction::Output, "setVoltage(S)");
    assert_eq!(bench.load([set, link("volts", Direction::Input, "measure"), current]), []);
    bench.start();
    let set = bench.probe("set");
    eventually(|| *set.value.lock() == Some(12.0.into())).await;
    *set.value.lock() = Some(5.0.into());
    assert_eq!(set.read().await, Update::ok());
    *set.value.lock() = Some(31.0.into());
    assert_eq!(status(&set.read().await), Status::Calc);
    assert_eq!(error.next().await, Update::value("Data out of range"));
    assert_eq!(bench.probe("volts").read().await, Update::value(5.0));
    assert_eq!(bench.probe("current").next().await, Update::value(0.5));
}
