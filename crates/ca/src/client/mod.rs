//! The client, for commands and for links to other IOCs.

mod circuit;
mod links;
mod search;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use asynd_port::{BoxFuture, Pvs, Reading, Severity, Timestamp, Value};
use asynd_records::{Sample, Shape};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub use links::Links;

use crate::dbr::{Basic, Class, Dbr, Reply, as_array};
use crate::network::Network;
use crate::wire::{Header, command};
use circuit::{Answer, Circuit};
use search::Searcher;

/// The pause before a name is searched again whose server would not take it.
const RETRY: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Client {
    pub network: Network,
    searcher: Arc<Searcher>,
    circuits: Mutex<HashMap<SocketAddr, Weak<Circuit>>>,
}

impl Client {
    /// Opens no socket until a name is searched.
    pub fn new(network: Network) -> Arc<Self> {
        Arc::new(Self { searcher: Searcher::new(network.searches.clone()), network, circuits: Mutex::default() })
    }

    /// Searches until the channel is found.
    pub async fn connect(&self, name: &str) -> Connected {
        loop {
            let address = self.searcher.find(name).await;
            if let Ok(Some(connected)) = tokio::time::timeout(PATIENCE, self.circuit(address).open(name)).await {
                return connected;
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// The error says where the name was looked for.
    pub async fn connect_within(&self, name: &str, time: Duration) -> Result<Connected, String> {
        let connected = tokio::time::timeout(time, self.connect(name)).await;
        connected.map_err(|_| format!("'{name}' not found: {}", self.network.describe_searches()))
    }

    fn circuit(&self, address: SocketAddr) -> Arc<Circuit> {
        let mut circuits = self.circuits.lock();
        circuits.retain(|_, circuit| circuit.upgrade().is_some_and(|circuit| !circuit.closed.is_cancelled()));
        circuits.get(&address).and_then(Weak::upgrade).unwrap_or_else(|| {
            let circuit = Circuit::start(address, self.network.silence);
            circuits.insert(address, Arc::downgrade(&circuit));
            circuit
        })
    }
}

/// A channel, until its server or its record goes away.
pub struct Connected {
    circuit: Arc<Circuit>,
    client_id: u32,
    server_id: u32,
    closed: CancellationToken,
    subscriptions: Mutex<Vec<u32>>,
    pub native: Basic,
    pub capacity: usize,
}

impl Connected {
    pub fn server(&self) -> SocketAddr {
        self.circuit.address
    }

    /// Whether the channel may be read, and written.
    pub fn rights(&self) -> (bool, bool) {
        self.circuit.rights(self.client_id)
    }

    pub fn shape(&self) -> Shape {
        Shape { element: self.native.element(), enumerated: self.native == Basic::Enum, capacity: self.capacity }
    }

    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }

    fn header(&self, command: u16, dbr: Dbr, count: usize, id: u32) -> Header {
        Header {
            command,
            kind: dbr.code(),
            count: self.circuit.count(count, self.capacity),
            first: self.server_id,
            second: id,
        }
    }

    async fn ask(&self, message: impl FnOnce(u32) -> Vec<u8>) -> Answer {
        tokio::select! {
            biased;
            answer = self.circuit.ask(message) => answer,
            () = self.closed() => Err("the channel disconnected".into()),
        }
    }

    /// A count of 0 asks for as many elements as there are.
    pub async fn get(&self, dbr: Dbr, count: usize) -> Result<Reply, String> {
        let answer = self.ask(|id| message(self.header(command::READ_NOTIFY, dbr, count, id), &[])).await;
        decode(dbr, answer)
    }

    fn put_message(&self, command: u16, value: Value, id: u32) -> Vec<u8> {
        let values = as_array(value);
        let basic = Basic::native(Shape { element: values.element(), enumerated: false, capacity: 0 });
        let (count, mut payload) = (values.len().min(self.capacity), Vec::new());
        let sample = Sample {
            values,
            state: None,
            status: Default::default(),
            severity: Severity::None,
            time: Timestamp::default(),
        };
        basic.put_all(&mut payload, &sample, count);
        message(
            Header { command, kind: basic as u16, count: count as u32, first: self.server_id, second: id },
            &payload,
        )
    }

    /// Waits until the put has completed.
    pub async fn put(&self, value: Value) -> Result<(), String> {
        match &value {
            Value::Array(array) if array.len() > self.capacity => {
                Err(format!("the channel holds only {} elements", self.capacity))
            }
            _ => self.ask(|id| self.put_message(command::WRITE_NOTIFY, value, id)).await.map(drop),
        }
    }

    /// Sends a put at once or never, and waits for nothing.
    pub fn send(&self, value: Value) -> bool {
        self.rights().1 && !self.closed.is_cancelled() && self.circuit.send(self.put_message(command::WRITE, value, 0))
    }

    /// Lasts as long as the channel. `update` must not wait.
    pub async fn subscribe(
        &self,
        dbr: Dbr,
        count: usize,
        mask: u8,
        mut update: impl FnMut(Result<Reply, String>) + Send + 'static,
    ) {
        let id = self.circuit.listen(Box::new(move |answer| update(decode(dbr, answer))));
        self.subscriptions.lock().push(id);
        let mut payload = [0; 16];
        payload[13] = mask;
        self.circuit.queue(message(self.header(command::EVENT_ADD, dbr, count, id), &payload)).await;
    }
}

impl Drop for Connected {
    fn drop(&mut self) {
        self.subscriptions.get_mut().iter().chain([&self.client_id]).for_each(|&id| self.circuit.forget(id));
        if !self.closed.is_cancelled() {
            self.circuit.send(message(Header::new(command::CLEAR_CHANNEL, self.server_id, self.client_id), &[]));
        }
    }
}

fn message(header: Header, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    header.write(&mut bytes, payload);
    bytes
}

fn decode(dbr: Dbr, answer: Answer) -> Result<Reply, String> {
    answer.and_then(|(header, payload)| {
        dbr.decode(header.count, &payload).ok_or_else(|| "the server's reply is too short".into())
    })
}

impl Client {
    /// `AMSG` of the channel's record, where the server has that field.
    pub async fn alarm_cause(&self, name: &str) -> Option<String> {
        let field = format!("{}.AMSG$", name.split('.').next()?);
        let read = async { self.connect(&field).await.get(Dbr { basic: Basic::Char, class: Class::Plain }, 0).await };
        let reply = tokio::time::timeout(Duration::from_secs(1), read).await.ok()?.ok()?;
        Some(String::from_utf8_lossy(&Value::Array(reply.values).to_bytes()?).into_owned())
            .filter(|cause| !cause.is_empty())
    }
}

impl Pvs for Client {
    fn get<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Reading, String>> {
        Box::pin(async move {
            let channel = self.connect_within(name, PATIENCE).await?;
            let reply = channel.get(Dbr { basic: channel.native, class: Class::Status }, 0).await?;
            let cause = if reply.severity == Severity::None { None } else { self.alarm_cause(name).await };
            let value = reply.values.get(0).filter(|_| channel.capacity == 1).unwrap_or(Value::Array(reply.values));
            let cause =
                cause.unwrap_or_else(|| if reply.severity == Severity::None { "" } else { reply.status.name() }.into());
            Ok(Reading { value, severity: reply.severity, cause })
        })
    }

    fn put<'a>(&'a self, name: &'a str, value: Value, timeout: Duration) -> BoxFuture<'a, Result<(), String>> {
        Box::pin(async move {
            let channel = self.connect_within(name, PATIENCE).await?;
            tokio::time::timeout(timeout, channel.put(value))
                .await
                .unwrap_or_else(|_| Err(format!("the put to {name} did not complete in time")))
        })
    }
}
