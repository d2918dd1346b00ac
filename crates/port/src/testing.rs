//! A bench that runs one driver against stand-in records, for the drivers' tests.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::{
    Alarm, Attachment, Binding, Diagnostic, Direction, Done, Driver, Field, Format, Interface, Link, Port, Reading,
    Record, Records, Services, Severity, Store, Update, Value,
};

/// How long a test waits for something that should come.
const PATIENCE: Duration = Duration::from_secs(30);

/// A scalar binding from a link's text; adjust the other fields as needed.
///
/// # Panics
/// On a malformed link.
pub fn binding(record: &str, direction: Direction, interface: Interface, link: &str) -> Binding {
    let link = if interface == Interface::Stream { Link::parse_stream(link) } else { Link::parse_asyn(link) };
    Binding {
        record: record.into(),
        record_type: if direction == Direction::Input { "ai" } else { "ao" },
        link: link.expect("a well-formed link"),
        direction,
        interface,
        element: None,
        capacity: if interface == Interface::Octet { 40 } else { 1 },
        interrupt: false,
        readback: false,
    }
}

/// Stands in for a record, and for a field found by name.
#[derive(Default)]
pub struct Probe {
    /// What `setpoint`, `formatted` and `get` answer, and what `put`, `store` and `initialize` change.
    pub value: Mutex<Option<Value>>,
    /// What `get` answers.
    pub severity: Mutex<Severity>,
    /// Every push, initialization, put, store and invalidation not yet taken.
    pub updates: Mutex<VecDeque<Update>>,
    interrupt: bool,
    replies: Mutex<VecDeque<Update>>,
    attachment: Mutex<Option<Arc<dyn Attachment>>>,
    news: Notify,
}

impl Probe {
    /// Sends the request at once; the future gives its reply.
    pub fn read(&self) -> impl Future<Output = Update> + '_ {
        self.request(None)
    }

    pub fn write(&self, value: impl Into<Value>) -> impl Future<Output = Update> + '_ {
        self.request(Some(value.into()))
    }

    fn request(&self, write: Option<Value>) -> impl Future<Output = Update> + '_ {
        let attachment = self.attachment.lock().clone().expect("a bound record");
        self.replies.lock().extend(attachment.request(write));
        self.take(&self.replies)
    }

    /// The next of [`updates`](Self::updates).
    pub async fn next(&self) -> Update {
        self.take(&self.updates).await
    }

    /// Skips updates until one is wanted.
    pub async fn until(&self, wanted: impl Fn(&Update) -> bool) -> Update {
        let search = async {
            loop {
                let update = self.next().await;
                if wanted(&update) {
                    return update;
                }
            }
        };
        tokio::time::timeout(PATIENCE, search).await.expect("the wanted update")
    }

    async fn take(&self, queue: &Mutex<VecDeque<Update>>) -> Update {
        loop {
            let news = self.news.notified();
            if let Some(update) = queue.lock().pop_front() {
                return update;
            }
            tokio::time::timeout(PATIENCE, news).await.expect("news from the driver");
        }
    }
}

impl Record for Probe {
    fn push(&self, update: Update) {
        self.updates.lock().push_back(update);
        self.news.notify_waiters();
    }

    fn initialize(&self, update: Update) {
        if update.value.is_some() {
            self.value.lock().clone_from(&update.value);
        }
        self.push(update);
    }

    fn complete(&self, update: Update) {
        self.replies.lock().push_back(update);
        self.news.notify_waiters();
    }

    fn setpoint(&self) -> Option<Value> {
        self.value.lock().clone()
    }

    fn formatted(&self, _: Format) -> Option<Value> {
        self.setpoint()
    }

    fn on_interrupt(&self) -> bool {
        self.interrupt
    }
}

impl Field for Probe {
    fn get(&self, _: Format) -> Result<Reading, String> {
        let value = self.setpoint().unwrap_or(Value::Int(0));
        Ok(Reading { value, severity: *self.severity.lock(), cause: String::new() })
    }

    fn put(&self, value: Value, done: Option<Done>) -> Result<(), String> {
        self.initialize(Update::value(value));
        done.into_iter().for_each(|done| done(Ok(())));
        Ok(())
    }

    fn store(&self, value: Value) -> Result<(), String> {
        self.put(value, None)
    }

    fn invalidate(&self, alarm: Alarm) {
        self.push(alarm.into());
    }

    fn capacity(&self) -> usize {
        1
    }
}

#[derive(Default)]
struct Probes(Mutex<HashMap<String, Arc<Probe>>>);

impl Records for Probes {
    fn find(&self, name: &str) -> Option<Arc<dyn Field>> {
        self.0.lock().get(name).map(|probe| probe.clone() as _)
    }
}

#[derive(Default)]
pub struct MemoryStore(pub Mutex<Option<String>>);

impl Store for MemoryStore {
    fn load(&self) -> Option<String> {
        self.0.lock().clone()
    }

    fn save(&self, text: String, done: Option<Done>) {
        *self.0.lock() = Some(text);
        done.into_iter().for_each(|done| done(Ok(())));
    }
}

/// Dropping the bench stops the driver.
pub struct Bench {
    pub port: Port,
    pub store: Option<Arc<dyn Store>>,
    probes: Arc<Probes>,
    task: JoinSet<()>,
}

impl Bench {
    pub fn new<D: Driver>(name: &str, driver: D) -> Self {
        Self { port: Port::new(name, driver), store: None, probes: Arc::default(), task: JoinSet::new() }
    }

    /// The stand-in with this name, made if it is new.
    pub fn probe(&self, name: &str) -> Arc<Probe> {
        self.probes.0.lock().entry(name.into()).or_default().clone()
    }

    /// A load or a reload. Returns errors and warnings; with an error nothing changes.
    pub fn load(&self, bindings: impl IntoIterator<Item = Binding>) -> Vec<Diagnostic> {
        let (mut plan, mut findings, mut attached) = (self.port.plan(), Vec::new(), Vec::new());
        for binding in bindings {
            let new = || Arc::new(Probe { interrupt: binding.interrupt, ..Probe::default() });
            let probe = self.probes.0.lock().entry(binding.record.clone()).or_insert_with(new).clone();
            match plan.bind(binding, probe.clone()) {
                Ok((attachment, warning)) => {
                    attached.push((probe, attachment));
                    findings.extend(warning);
                }
                Err(error) => findings.push(error),
            }
        }
        findings.extend(plan.check(&|name| self.probes.find(name).is_some()).into_iter().map(|(_, finding)| finding));
        if !findings.iter().any(Diagnostic::is_error) {
            attached.into_iter().for_each(|(probe, attachment)| *probe.attachment.lock() = Some(attachment));
            plan.commit();
        }
        findings
    }

    /// Starts the driver. Requests sent before this count as `PINI`.
    pub fn start(&mut self) {
        self.task.spawn(self.port.run(Services { records: self.probes.clone(), store: self.store.clone() }));
        self.port.started();
    }
}
