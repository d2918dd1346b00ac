//! The whole driver, on real sockets.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use asynd_port::Direction::{Input, Output};
use asynd_port::testing::{Bench, Probe, binding};
use asynd_port::{Array, Binding, Direction, Element, Interface, Status, Update, Value};
use asynd_syntax::db;
use tokio::net::UdpSocket;

use super::*;
use crate::driver::C2pak;
use crate::sim::{Options, Simulator};

/// Long enough that a loaded machine loses nothing.
const PATIENT: &str = "timeout = '20s'\npoll = '20ms'";

fn record(name: &str, direction: Direction, interface: Interface, link: &str) -> Binding {
    let element = (interface == Interface::Array).then_some(Element::F64);
    Binding { element, interrupt: direction == Input, ..binding(name, direction, interface, link) }
}

fn bench(router: SocketAddr, keys: &str) -> Bench {
    Bench::new("L3", C2pak::new(check(&format!("endpoint = '{router}'\n{keys}")).unwrap()))
}

fn bind<const N: usize>(bench: &Bench, records: [(Direction, Interface, &str); N]) -> [Arc<Probe>; N] {
    let name = |direction: Direction, link: &str| format!("{direction:?}{link}");
    let bindings =
        records.map(|(direction, interface, link)| record(&name(direction, link), direction, interface, link));
    assert_eq!(bench.load(bindings), []);
    records.map(|(direction, _, link)| bench.probe(&name(direction, link)))
}

async fn simulator(options: Options) -> (SocketAddr, tempfile::NamedTempFile) {
    let journal = tempfile::NamedTempFile::new().unwrap();
    let options = Options { listen: ([127, 0, 0, 1], 0).into(), journal: Some(journal.path().into()), ..options };
    let simulator = Simulator::open(&options).await.unwrap();
    let address = simulator.address().unwrap();
    tokio::spawn(simulator.serve());
    (address, journal)
}

fn array(pairs: &[(f64, f64)]) -> Array {
    Array::F64(pairs.iter().flat_map(|pair| [pair.0, pair.1]).collect())
}

fn has(status: Status) -> impl Fn(&Update) -> bool {
    move |update| update.alarm.as_ref().is_some_and(|alarm| alarm.status == status)
}

/// A router played by hand.
struct Script {
    socket: UdpSocket,
    daemon: SocketAddr,
    id: String,
}

fn sealed(header: &str, data: &str) -> Vec<u8> {
    let words = hex(&format!("{header}{data}"));
    let sum = words.chunks(4).fold(u32::MAX, |sum, word| sum ^ u32::from_be_bytes(word.try_into().unwrap()));
    hex(&format!("{header}{sum:08X}{data}"))
}

impl Script {
    async fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        Self { daemon: socket.local_addr().unwrap(), socket, id: String::new() }
    }

    /// The next packet to a module must be this one; `....` stands for its id.
    async fn expect(&mut self, header: &str, data: &str) {
        let mut buffer = [0; 2048];
        loop {
            let received = tokio::time::timeout(std::time::Duration::from_secs(30), self.socket.recv_from(&mut buffer));
            let (length, daemon) = received.await.unwrap().unwrap();
            (self.daemon, self.id) = (daemon, format!("{:02X}{:02X}", buffer[4], buffer[5]));
            if buffer[0] != 3 {
                return assert_eq!(buffer[..length], sealed(&header.replace("....", &self.id), data));
            }
        }
    }

    async fn send(&self, header: &str, data: &str) {
        self.socket.send_to(&sealed(&header.replace("....", &self.id), data), self.daemon).await.unwrap();
    }

    async fn status(&mut self, data: &str) {
        self.expect("02020000 ....0500", "").await;
        self.send("01020000 ....8000", "").await;
        self.send("0102000C ....8500", data).await;
    }
}

#[tokio::test]
async fn a_start_a_set_value_and_a_breaker_command_are_these_bytes() {
    let mut router = Script::new().await;
    let mut bench = bench(router.daemon, &format!("timeout = '20s'\npoll = '1h'\n{}", modules([2])));
    let [set, breaker, door, averaging] = bind(
        &bench,
        [
            (Output, Interface::Float64, "@asyn(L3 2)CURRENT_SET"),
            (Output, Interface::Int32, "@asyn(L3 2)BREAKER"),
            (Input, Interface::UInt32Digital, "@asynMask(L3 2 0x20)FAULTS"),
            (Output, Interface::Int32, "@asyn(L3 2)ADC_AVERAGING"),
        ],
    );
    // Of the restored outputs, only the setting reaches the device.
    *breaker.value.lock() = Some(Value::Int(1));
    *averaging.value.lock() = Some(Value::Int(4));
    let written = set.write(3100.0);
    bench.start();

    router.status("08000000 0000C100 C0000064").await;
    router.expect("02020010 ....0400", "00000000 00040000 000186A0 08400093").await;
    router.send("01020000 ....8000", "").await;
    router.status("00000840 0000C100 C0000064").await;
    router.expect("02020004 ....0709", "FFFC0000").await;
    router.send("01020004 ....8700", "FFFC0000").await;
    router.status("0200FFFC 0000C100 C0000064").await;
    assert_eq!(written.await, Update::ok());
    assert_eq!(*breaker.value.lock(), Some(Value::Int(0)));

    let written = breaker.write(1);
    router.expect("02020000 ....0609", "").await;
    router.send("01020000 ....8000", "").await;
    router.status("0200FFFC 0000CF00 C0000064").await;
    assert_eq!(written.await, Update::ok());

    // Neither a damaged packet nor a stranger's is believed; an unasked one from the router is.
    let mut damaged = sealed("0102000C 00008500", "0200FFFC 0000CF00 C0000064");
    damaged[21] ^= 0x20;
    router.socket.send_to(&damaged, router.daemon).await.unwrap();
    let stranger = Script { daemon: router.daemon, ..Script::new().await };
    stranger.send("0102000C 00008500", "0800FFFC 0000CF00 C0200064").await;
    router.send("0102000C 00008500", "0200FFFC 0000C100 C0200064").await;
    assert_eq!([door.next().await, door.next().await], [0, 0x20].map(|bits| Update::value(Value::Int(bits))));
    assert_eq!(bench.port.health.report().errors, 2);
}

#[tokio::test]
async fn an_illegal_ramp_is_refused_before_any_packet_leaves_and_the_old_one_plays_on() {
    let (router, journal) = simulator(Options::default()).await;
    let mut bench = bench(router, &format!("{PATIENT}\n{}", modules([0])));
    let [ramp, mode, arm, trigger, active, set] = bind(
        &bench,
        [
            (Output, Interface::Array, "@asyn(L3 0)RAMP"),
            (Output, Interface::Int32, "@asyn(L3 0)RAMP_MODE"),
            (Output, Interface::Int32, "@asyn(L3 0)TRIGGER_ENABLE"),
            (Output, Interface::Int32, "@asyn(L3 0)TRIGGER"),
            (Input, Interface::Int32, "@asyn(L3 0)RAMP_ACTIVE"),
            (Output, Interface::Float64, "@asyn(L3 0)CURRENT_SET"),
        ],
    );
    bench.start();
    assert_eq!(ramp.write(array(&CYCLE)).await, Update::ok());
    assert_eq!([mode.write(2).await, arm.write(1).await], [Update::ok(), Update::ok()]);
    assert_eq!(trigger.write(1).await, Update::value(Value::Int(0)));

    let (before, mut trace) = (std::fs::read_to_string(&journal).unwrap(), bench.port.trace.watch());
    let illegal = [((0.01, 900.0), "too steep"), ((9.0, 3200.0), "outside"), ((0.0, 100.0), "does not rise")];
    for (second, cause) in illegal {
        let alarm = ramp.write(array(&[(0.0, 100.0), second])).await.alarm.unwrap();
        assert!(alarm.status == Status::Write && alarm.cause.starts_with("point 2") && alarm.cause.contains(cause));
    }
    for wrong in [
        set.write(f64::NAN).await,
        set.write(-1.0).await,
        set.write(3100.1).await,
        mode.write(3).await,
        arm.write(2).await,
    ] {
        assert!(has(Status::Write)(&wrong));
    }
    assert_eq!(trigger.write(0).await, Update::ok());
    assert_eq!(active.read().await, Update::value(true));
    assert_eq!(std::fs::read_to_string(&journal).unwrap(), before);
    while let Ok(event) = trace.try_recv() {
        assert!(!event.sent || matches!(event.bytes[6], 1 | 5), "{}", event.decoded);
    }
}

#[tokio::test]
async fn records_follow_the_supply_and_learn_that_a_reset_took_the_ramp() {
    let (router, _) = simulator(Options::default()).await;
    let mut bench = bench(router, &format!("{PATIENT}\n{}", modules(0..8)));
    let [aux, breaker, set, current, ramp, loaded, reset, ping] = bind(
        &bench,
        [
            (Output, Interface::Int32, "@asyn(L3 7)AUX"),
            (Output, Interface::Int32, "@asyn(L3 7)BREAKER"),
            (Output, Interface::Float64, "@asyn(L3 7)CURRENT_SET"),
            (Input, Interface::Float64, "@asyn(L3 7)CURRENT"),
            (Output, Interface::Array, "@asyn(L3 7)RAMP"),
            (Input, Interface::Int32, "@asyn(L3 7)RAMP_LOADED"),
            (Output, Interface::Int32, "@asyn(L3 7)RESET"),
            (Input, Interface::Float64, "@asyn(L3)PING"),
        ],
    );
    bench.start();
    assert_eq!(
        [aux.write(1).await, breaker.write(1).await, set.write(500.0).await].map(|reply| reply.alarm),
        [None, None, None]
    );
    current
        .until(|update| update.value.as_ref().and_then(Value::as_f64).is_some_and(|a| (a - 500.0).abs() < 0.1))
        .await;
    assert!(ping.read().await.value.unwrap().as_f64().unwrap() > 0.0);

    assert_eq!(ramp.write(array(&CYCLE)).await, Update::ok());
    loaded.until(|update| *update == Update::value(true)).await;
    assert_eq!(reset.write(1).await.alarm, None);
    assert_eq!(loaded.next().await, Update::value(false));
    assert!(ramp.until(has(Status::Write)).await.alarm.unwrap().cause.contains("gone"));
    assert_eq!(bench.port.health.report().fault, "module 7 was reset: its ramp is gone");
}

#[tokio::test]
async fn a_readback_returns_to_off_when_the_supply_does_not_close_its_breaker() {
    let (router, _) = simulator(Options { powered: true, fault: vec![(0, 5)], ..Options::default() }).await;
    let mut bench = bench(router, &format!("{PATIENT}\n{}", modules([0])));
    bench.load([Binding { readback: true, ..record("breaker", Output, Interface::Int32, "@asyn(L3 0)BREAKER") }]);
    bench.start();
    let breaker = bench.probe("breaker");
    breaker.next().await;
    breaker.updates.lock().clear();
    assert_eq!(breaker.write(1).await, Update::ok());
    assert_eq!(breaker.next().await, Update::value(false));
}

#[tokio::test]
async fn a_dead_router_is_comm_and_when_it_is_back_a_missing_module_stays_in_alarm() {
    use crate::sim::Slot;
    let options =
        Options { listen: ([127, 0, 0, 1], 0).into(), modules: vec![Slot::Holec, Slot::Empty], ..Options::default() };
    let simulator = Simulator::open(&options).await.unwrap();
    let mut bench = bench(simulator.address().unwrap(), &format!("timeout = '100ms'\n{}", modules([0, 1])));
    let [flags, missing] =
        bind(&bench, [(Input, Interface::Int32, "@asyn(L3 0)FLAGS"), (Output, Interface::Int32, "@asyn(L3 1)BREAKER")]);
    bench.start();
    flags.until(has(Status::Comm)).await;
    assert!(has(Status::Comm)(&missing.write(1).await) && !bench.port.health.report().connected);

    missing.updates.lock().clear();
    tokio::spawn(simulator.serve());
    flags.until(|update| *update == Update::value(Value::Int(0))).await;
    assert!(has(Status::Timeout)(&missing.until(|update| !has(Status::Comm)(update)).await));
}

#[tokio::test]
async fn wrong_links_are_load_errors() {
    let bench = bench(([127, 0, 0, 1], 4000).into(), &modules([0, 5]));
    let cases = [
        (Input, Interface::Float64, "@asyn(L3 0)CURENT", "did you mean `CURRENT`"),
        (Input, Interface::Float64, "@asyn(L3)CURRENT", "needs a module's address"),
        (Output, Interface::Int32, "@asyn(L3 9)RESET", "module 9 is not configured"),
        (Output, Interface::Int32, "@asyn(L3 5)BREAKER", "bridge-select module, which has no BREAKER"),
        (Output, Interface::Int32, "@asyn(L3 0)FLAGS", "can only be read"),
        (Input, Interface::Int32, "@asyn(L3 0)TRIGGER", "can only be written"),
        (Output, Interface::Int32, "@asyn(L3 0)CURRENT_SET", "asynFloat64"),
        (Output, Interface::Float64, "@asyn(L3 0)RAMP", "asynFloat64ArrayOut"),
    ];
    for (direction, interface, link, cause) in cases {
        assert!(bench.load([record("r", direction, interface, link)])[0].to_string().contains(cause), "{link}");
    }
}

#[tokio::test]
async fn the_example_records_load_and_every_link_binds() {
    let mut records: Vec<(String, HashMap<String, String>)> = Vec::new();
    let mut reader = db::Reader::default();
    reader.read(&root().join("db/c2pak/elsa.substitutions"), &Default::default(), &mut |item, _| match item {
        db::Item::Record { name, .. } => records.push((name.into(), HashMap::new())),
        db::Item::Field { name, value } => {
            records.last_mut().unwrap().1.insert(name.into(), String::from_utf8_lossy(value).into());
        }
        _ => {}
    });
    assert_eq!((reader.diagnostics, records.len()), (Vec::new(), 5 + 6 * 10 + 5 * 36));
    let bindings = records.iter().map(|(name, fields)| {
        let interface = match fields["DTYP"].as_str() {
            "asynInt32" => Interface::Int32,
            "asynFloat64" => Interface::Float64,
            "asynUInt32Digital" => Interface::UInt32Digital,
            "asynOctetRead" => Interface::Octet,
            _ => Interface::Array,
        };
        let (direction, link) = fields.get("OUT").map_or_else(|| (Input, &fields["INP"]), |link| (Output, link));
        record(name, direction, interface, link)
    });
    assert_eq!(bench(([127, 0, 0, 1], 4000).into(), &modules(0..6)).load(bindings), []);
}
