//! What the tests share: the manual's example, a simulated unit, and a unit that the test plays itself.

mod commands;
mod driver;
mod forms;
mod session;

use std::path::PathBuf;
use std::time::Duration;

use asynd_port::testing::{Bench, binding};
use asynd_port::{Binding, Direction, Element, Interface};
use clap::Parser;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::driver::Usi;
use crate::form::{self, BadChecksum};
use crate::sim::{Options, Simulator};
use crate::table::Table;

/// Long enough that a loaded machine is never taken for a silent unit.
const PATIENT: &str = "25s";

/// The checksums in these frames were worked out apart from this crate.
const ASK: &[u8] = b"\x02RD00E9\x03";
const DOOR_REPLY: &[u8] = b"\x0200E9110100000001Door                                              36\x03";
const WATER_TEXT: &str = "1101000000\n01Kühlwasser\n";
const WATER_WRITE: &[u8] = b"\x02WR00E91101000000\n01K\xfchlwasser\nB2\x03";
const WATER_REPLY: &[u8] = b"\x0200E9110100000001K\xfchlwasser                                        B2\x03";
const WATER_REPLY_SUM: &[u8] = b"\x0200E9110100000001K\xfchlwasser                                        F4\x03";

fn table(bytes: impl AsRef<[u8]>) -> Table {
    form::parse("test", bytes.as_ref(), BadChecksum::Refuse).unwrap().table
}

struct Sim {
    endpoint: String,
    folder: TempDir,
    _task: JoinSet<std::io::Result<()>>,
}

impl Sim {
    async fn on_tcp(flags: &str) -> Self {
        Self::on_terminal(&format!("--listen 127.0.0.1:0 {flags}")).await
    }

    async fn on_terminal(flags: &str) -> Self {
        #[derive(Parser)]
        struct Flags {
            #[command(flatten)]
            options: Options,
        }
        let folder = TempDir::new().unwrap();
        let journal = folder.path().join("journal");
        let words = ["sim", "--journal", journal.to_str().unwrap()].into_iter().chain(flags.split_whitespace());
        let simulator = Simulator::open(Flags::try_parse_from(words).unwrap().options).await.unwrap();
        let (endpoint, mut task) = (simulator.endpoint().to_string(), JoinSet::new());
        task.spawn(simulator.serve());
        Self { endpoint, folder, _task: task }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn writes(&self) -> usize {
        std::fs::read_to_string(self.path("journal")).unwrap().lines().count()
    }
}

/// The unit's end of a connection, played with literal bytes.
struct Peer(TcpStream);

impl Peer {
    async fn listen() -> (TcpListener, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = listener.local_addr().unwrap().to_string();
        (listener, endpoint)
    }

    async fn accept(listener: &TcpListener) -> Self {
        Self(soon(listener.accept()).await.unwrap().0)
    }

    async fn expect(&mut self, wanted: &[u8]) {
        let mut bytes = vec![0; wanted.len()];
        soon(self.0.read_exact(&mut bytes)).await.unwrap();
        assert_eq!(bytes.escape_ascii().to_string(), wanted.escape_ascii().to_string());
    }

    async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    async fn answer(&mut self, request: &[u8], reply: &[u8]) {
        self.expect(request).await;
        self.send(reply).await;
    }
}

async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(30), work).await.unwrap()
}

/// The records of `interlocks.template` with `P=MFU`, and one text.
fn records() -> Vec<Binding> {
    let input = |name: &str, interface, link: &str| Binding {
        interrupt: true,
        ..binding(&format!("MFU:{name}"), Direction::Input, interface, &format!("@asyn(MFU){link}"))
    };
    let texts = Binding {
        element: Some(Element::I8),
        capacity: 2_400_000,
        interrupt: false,
        ..input("TEXTS", Interface::Octet, "TEXTS")
    };
    let mut records = vec![
        Binding { record: "MFU:TEXTS_SET".into(), direction: Direction::Output, ..texts.clone() },
        texts,
        Binding { capacity: 101, ..input("TEXT", Interface::Octet, "TEXT usi=1 module=1 number=1") },
        input("FAULT", Interface::Octet, "FAULT"),
    ];
    records.extend(["COUNT", "BUSY", "PROGRESS", "CONNECTED"].map(|name| input(name, Interface::Int32, name)));
    records
}

fn idle_bench(endpoint: &str, timeout: &str) -> Bench {
    Bench::new("MFU", Usi(toml::from_str(&format!("endpoint = '{endpoint}'\ntimeout = '{timeout}'")).unwrap()))
}

fn bench(endpoint: &str, timeout: &str) -> Bench {
    let mut bench = idle_bench(endpoint, timeout);
    assert_eq!(bench.load(records()), []);
    bench.start();
    bench
}
