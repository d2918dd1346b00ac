//! The tests' PLC is a bare set of sockets, and its frames are written out byte by byte.

mod inputs;
mod loading;
mod outputs;
mod rules;
mod simulator;

use std::sync::Arc;
use std::time::Duration;

use asynd_port::testing::{Bench, Probe, binding};
use asynd_port::{Binding, Direction, Interface, Timestamp, Update, Value};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::Config;
use crate::driver::Spss;

const PATIENCE: Duration = Duration::from_secs(30);

/// 2012-01-06 04:33:57.088 UTC, a Friday.
const STAMP: [u8; 8] = [0x12, 0x01, 0x06, 0x04, 0x33, 0x57, 0x08, 0x86];
const STAMP_UNIX: i64 = 1_325_824_437;

fn stamp_time() -> Timestamp {
    Timestamp::from_unix(STAMP_UNIX, 88_000_000)
}

fn states_with(alive: u16, data: &[u8]) -> Vec<u8> {
    let length = (62 + data.len() as u16).to_be_bytes();
    let version = b"\x28\x0dCub_Mon_Proto junk past the string's end";
    [&b"\x02\xF0\x80\x00"[..], &length, version, &alive.to_be_bytes(), &STAMP, data, b"\xFD\x0F\x7F\xFF"].concat()
}

fn states(alive: u16, value: i16) -> Vec<u8> {
    states_with(alive, &value.to_be_bytes())
}

fn patched(mut frame: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    frame[offset..][..bytes.len()].copy_from_slice(bytes);
    frame
}

/// An event in the second of [`STAMP`].
fn event(counter: u16, bits: u8, millis: u16) -> Vec<u8> {
    let millis = u16::from_str_radix(&format!("{millis:03}6"), 16).unwrap().to_be_bytes();
    let rest = [bits, 0x00, 0x00, 0x18, 0x00, 0x00, 0xFD, 0x0F, 0x7F, 0xFF];
    [&b"\x02\xF0\x80\x00"[..], &STAMP[..6], &millis, &counter.to_be_bytes(), &rest].concat()
}

fn interface(link: &str) -> Interface {
    match link {
        _ if link.contains("Mask") => Interface::UInt32Digital,
        _ if link.contains("STRING") || link.contains("FAULT") => Interface::Octet,
        _ if link.contains("FLOAT") || link.contains("SKEW") => Interface::Float64,
        _ => Interface::Int32,
    }
}

fn input(record: &str, link: &str) -> Binding {
    Binding { interrupt: true, ..binding(record, Direction::Input, interface(link), link) }
}

fn output(record: &str, link: &str) -> Binding {
    binding(record, Direction::Output, interface(link), link)
}

fn stand_records() -> Vec<Binding> {
    vec![
        input("in", "@asyn(P0_cfg 58)INT16"),
        output("out", "@asyn(P0_cfg 0)INT16"),
        output("cmd1", "@asyn(P0_cmd 0)UINT8"),
        output("cmd3", "@asyn(P0_cmd 2)UINT8"),
        input("evt1", "@asynMask(P0_evt 14 0x01)UINT8"),
        input("evt2", "@asynMask(P0_evt 14 0x02)UINT8"),
        input("alive", "@asyn(P0)ALIVE"),
        input("skew", "@asyn(P0)CLOCK_SKEW"),
        input("lost", "@asyn(P0)EVENTS_LOST"),
        input("connected", "@asyn(P0)CONNECTED"),
        input("fault", "@asyn(P0)FAULT"),
    ]
}

fn bench(keys: toml::Table) -> Bench {
    Bench::new("P0", Spss(keys.try_into::<Config>().unwrap().check("P0").unwrap()))
}

/// The keys of `base`, with those of `changes` in their place.
fn keys(base: &str, changes: &str) -> toml::Table {
    let mut keys: toml::Table = base.parse().unwrap();
    keys.extend(changes.parse::<toml::Table>().unwrap());
    keys
}

fn stand_keys([states, commands, events]: [u16; 3], states_size: usize) -> String {
    format!(
        "host = '127.0.0.1'\nversion = 'Cub_Mon_Proto'\nstates = {{ port = {states}, size = {states_size} }}\n\
         config = {{ size = 2 }}\ncommands = {{ port = {commands}, size = 4 }}\nevents = {{ port = {events}, size = 24 }}\n"
    )
}

async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("an outcome in time")
}

async fn good(probe: &Probe) -> Update {
    probe.until(|update| update.alarm.is_none()).await
}

async fn value(probe: &Probe, wanted: impl Into<Value>) -> Update {
    let wanted = Some(wanted.into());
    probe.until(|update| update.alarm.is_none() && update.value == wanted).await
}

async fn alarmed(probe: &Probe, start: &str) -> Update {
    probe.until(|update| update.alarm.as_ref().is_some_and(|alarm| alarm.cause.starts_with(start))).await
}

fn cause(update: Update) -> String {
    update.alarm.expect("an alarm").cause.to_string()
}

/// The values among the updates that nobody has taken yet.
fn values(probe: &Probe) -> Vec<Value> {
    probe.updates.lock().drain(..).filter_map(|update| update.value).collect()
}

struct Line(TcpStream);

impl Line {
    async fn send(&mut self, bytes: &[u8]) {
        soon(self.0.write_all(bytes)).await.unwrap();
    }

    async fn take<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        soon(self.0.read_exact(&mut bytes)).await.unwrap();
        bytes
    }

    /// Everything up to the driver's reset.
    async fn rest(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let _ = soon(self.0.read_to_end(&mut bytes)).await;
        bytes
    }
}

struct Server(TcpListener);

impl Server {
    async fn new() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    async fn accept(&self) -> Line {
        let (stream, _) = soon(self.0.accept()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Line(stream)
    }
}

/// A port and the sockets of its PLC. Unless a test says otherwise, no timer runs out and any clock is right.
struct Rig {
    bench: Bench,
    states: Server,
    commands: Server,
    events: Server,
}

impl Rig {
    async fn stand(changes: &str) -> Self {
        Self::new(64, changes, stand_records()).await
    }

    async fn new(states_size: usize, changes: &str, records: Vec<Binding>) -> Self {
        let (states, commands, events) = (Server::new().await, Server::new().await, Server::new().await);
        let ports = [&states, &commands, &events].map(|server| server.0.local_addr().unwrap().port());
        let base = stand_keys(ports, states_size) + "timeout = '1h'\nsend_interval = '1h'\nmax_clock_skew = 'off'";
        let bench = bench(keys(&base, changes));
        assert_eq!(bench.load(records), []);
        Self { bench, states, commands, events }
    }

    fn probe(&self, name: &str) -> Arc<Probe> {
        self.bench.probe(name)
    }

    /// Takes the next States connection and makes the port valid with it.
    async fn connect(&self, frame: &[u8]) -> Line {
        let mut line = self.states.accept().await;
        self.probe("connected").updates.lock().clear();
        line.send(frame).await;
        value(&self.probe("connected"), 1).await;
        line
    }

    async fn start(&mut self) -> Line {
        self.bench.start();
        self.connect(&states(1, 7)).await
    }
}
