//! The driver on a bench, and a device's end of the line for a test to play by hand.

use std::path::Path;
use std::time::Duration;

use asynd_port::sim::{Line, Listener, Place};
use asynd_port::testing::{Bench, binding};
use asynd_port::{Binding, Direction, Interface, Status, Update};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::driver::Stream;

pub const PATIENCE: Duration = Duration::from_secs(30);
/// Comes before every test's protocols, so that only a test about a timeout meets one.
const PATIENT: &str = "Terminator = LF; ReplyTimeout = 30000; ReadTimeout = 30000; LockTimeout = 30000;";

pub fn folder(protocols: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("t.proto"), format!("{PATIENT}\n{protocols}")).unwrap();
    folder
}

pub fn bench(endpoint: impl ToString, keys: &str, folder: &Path) -> Bench {
    let config = format!("endpoint = \"{}\"\nprotocol_path = \".\"\n{keys}", endpoint.to_string());
    Bench::new("P", Stream::new("P", toml::from_str(&config).unwrap(), folder).unwrap())
}

pub fn input(record: &str, call: &str) -> Binding {
    binding(record, Direction::Input, Interface::Stream, &format!("@t.proto {call} P"))
}

pub fn output(record: &str, call: &str) -> Binding {
    binding(record, Direction::Output, Interface::Stream, &format!("@t.proto {call} P"))
}

pub fn interrupt(record: &str, call: &str) -> Binding {
    Binding { interrupt: true, ..input(record, call) }
}

pub fn status(update: &Update) -> Status {
    update.alarm.as_ref().map_or(Status::None, |alarm| alarm.status)
}

pub async fn tcp() -> Listener {
    Place { listen: Some(([127, 0, 0, 1], 0).into()), link: None }.open().await.unwrap()
}

/// Starts a bench with these protocols and records on the listener's endpoint.
pub fn start(listener: &Listener, keys: &str, protocols: &str, records: impl IntoIterator<Item = Binding>) -> Bench {
    let folder = folder(protocols);
    let mut bench = bench(listener.endpoint(), keys, folder.path());
    assert_eq!(bench.load(records), []);
    bench.start();
    bench
}

pub async fn eventually(condition: impl Fn() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(PATIENCE, wait).await.expect("the condition");
}

pub struct Device(BufReader<Box<dyn Line>>);

impl Device {
    pub async fn accept(listener: &Listener) -> Self {
        Self(BufReader::new(tokio::time::timeout(PATIENCE, listener.accept()).await.unwrap().unwrap()))
    }

    /// An empty text stands for an orderly close.
    pub async fn expect(&mut self, expected: &str) -> &mut Self {
        let mut line = String::new();
        tokio::time::timeout(PATIENCE, self.0.read_line(&mut line)).await.expect("a command").unwrap();
        assert_eq!(line, expected);
        self
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }
}

impl From<tokio::net::TcpStream> for Device {
    fn from(stream: tokio::net::TcpStream) -> Self {
        Self(BufReader::new(Box::new(stream)))
    }
}
