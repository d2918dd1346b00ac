//! A port: one driver, its queue and its health, behind an interface that is the same for all drivers.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::common::{self, Common};
use crate::{
    Alarm, Bind, Binding, Bound, BoxFuture, Command, Context, Diagnostic, Driver, Health, Lane, Points, Record,
    Records, Request, Store, Trace, Update, Value,
};

/// A record has one request open at most, so only a port with more records than this can fill the queue.
const QUEUED_COMMANDS: usize = 1 << 20;

/// What the daemon lends to a driver.
#[derive(Clone)]
pub struct Services {
    pub records: Arc<dyn Records>,
    pub store: Option<Arc<dyn Store>>,
}

/// A record's way to its port. No call waits, and none calls back into the record.
pub trait Attachment: Send + Sync {
    /// Starts a write of this value, or else a read. Returns the result if it is known at once; otherwise
    /// [`Record::complete`] brings it.
    fn request(&self, write: Option<Value>) -> Option<Update>;

    /// The record's `SCAN` has changed to or from `I/O Intr`.
    fn rescanned(&self);

    fn range(&self) -> Option<(i64, i64)>;
}

/// The points that one load wants of a port. Nothing changes until `commit`.
pub trait Plan: Send {
    /// Gives the attachment and perhaps a warning.
    fn bind(
        &mut self,
        binding: Binding,
        record: Arc<dyn Record>,
    ) -> Result<(Arc<dyn Attachment>, Option<Diagnostic>), Diagnostic>;

    /// Findings about all points together, each with the name of its record or with none.
    fn check(&self, exists: &dyn Fn(&str) -> bool) -> Vec<(Option<String>, Diagnostic)>;

    fn commit(self: Box<Self>);
}

trait AnyDriver: Send + Sync {
    fn plan(self: Arc<Self>) -> Box<dyn Plan>;
    fn run(self: Arc<Self>, services: Services) -> BoxFuture<'static, ()>;
    fn started(&self);
}

#[derive(Clone)]
pub struct Port {
    pub name: String,
    pub kind: &'static str,
    pub endpoint: String,
    pub lane: Lane,
    /// Every name that links may use for this port.
    pub link_ports: Vec<String>,
    pub health: Arc<Health>,
    pub trace: Trace,
    driver: Arc<dyn AnyDriver>,
}

impl Port {
    pub fn new<D: Driver>(name: &str, driver: D) -> Self {
        let (health, trace) = (Arc::new(Health::new(name)), Trace::default());
        let (sender, inbox) = mpsc::channel(QUEUED_COMMANDS);
        Self {
            name: name.to_owned(),
            kind: D::KIND,
            endpoint: driver.endpoint(),
            lane: D::LANE,
            link_ports: [name.to_owned()].into_iter().chain(driver.link_ports()).collect(),
            health: health.clone(),
            trace: trace.clone(),
            driver: Arc::new(Supervised {
                driver,
                sender,
                inbox: Mutex::new(Some(inbox)),
                points: Arc::default(),
                common: Arc::default(),
                next_id: AtomicU64::new(0),
                health,
                trace,
            }),
        }
    }

    pub fn plan(&self) -> Box<dyn Plan> {
        self.driver.clone().plan()
    }

    /// The driver's task, which never ends. Spawn it once, on the port's lane, after the first plan is committed.
    pub fn run(&self, services: Services) -> BoxFuture<'static, ()> {
        self.driver.clone().run(services)
    }

    /// Tells the driver that saved values are restored and all `PINI` records have processed.
    pub fn started(&self) {
        self.driver.started();
    }
}

struct Supervised<D: Driver> {
    driver: D,
    sender: mpsc::Sender<Command<D::Point>>,
    inbox: Mutex<Option<mpsc::Receiver<Command<D::Point>>>>,
    points: Arc<Mutex<Points<D::Point>>>,
    common: Arc<Mutex<Points<Common>>>,
    next_id: AtomicU64,
    health: Arc<Health>,
    trace: Trace,
}

impl<D: Driver> Supervised<D> {
    async fn supervise(&self, mut context: Context<D::Point>) {
        loop {
            let cause = match AssertUnwindSafe(self.driver.run(&mut context)).catch_unwind().await {
                Ok(()) => "the driver stopped".to_owned(),
                Err(panic) => {
                    let text = panic.downcast_ref::<String>().map(String::as_str);
                    format!("driver panic: {}", text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message"))
                }
            };
            context.down(Alarm::comm(cause));
            context.pause().await;
        }
    }
}

impl<D: Driver> AnyDriver for Supervised<D> {
    fn plan(self: Arc<Self>) -> Box<dyn Plan> {
        let earlier = self.points.lock().iter().map(|bound| (bound.binding.record.clone(), bound.clone())).collect();
        Box::new(Planned { port: self, earlier, points: Vec::new(), common: Vec::new() })
    }

    fn run(self: Arc<Self>, services: Services) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let Some(inbox) = self.inbox.lock().take() else { return };
            let context = Context::new(inbox, self.points.clone(), self.health.clone(), self.trace.clone(), services);
            tokio::join!(self.supervise(context), common::publish(self.health.clone(), self.common.clone()));
        })
    }

    fn started(&self) {
        let _ = self.sender.try_send(Command::Started);
    }
}

struct Planned<D: Driver> {
    port: Arc<Supervised<D>>,
    earlier: HashMap<String, Arc<Bound<D::Point>>>,
    points: Vec<Arc<Bound<D::Point>>>,
    common: Vec<Arc<Bound<Common>>>,
}

impl<D: Driver> Plan for Planned<D> {
    fn bind(
        &mut self,
        binding: Binding,
        record: Arc<dyn Record>,
    ) -> Result<(Arc<dyn Attachment>, Option<Diagnostic>), Diagnostic> {
        let id = self.port.next_id.fetch_add(1, Ordering::Relaxed);
        if let Some(point) = Common::bind(&binding).transpose()? {
            self.common.push(Arc::new(Bound { id, point, binding, record }));
            let (health, points) = (self.port.health.clone(), self.port.common.clone());
            return Ok((Arc::new(CommonAttachment { point, health, points }), None));
        }
        let Bind { point, range, warning } = self.port.driver.bind(&binding)?;
        let bound = match self.earlier.get(&binding.record) {
            Some(earlier) if Arc::ptr_eq(&earlier.record, &record) && earlier.binding == binding => earlier.clone(),
            _ => Arc::new(Bound { id, point, binding, record }),
        };
        self.points.push(bound.clone());
        Ok((Arc::new(DriverAttachment { bound, range, sender: self.port.sender.clone() }), warning))
    }

    fn check(&self, exists: &dyn Fn(&str) -> bool) -> Vec<(Option<String>, Diagnostic)> {
        let points: Vec<_> = self.points.iter().map(|bound| (&bound.binding, &bound.point)).collect();
        let record = |index: usize| points.get(index).map(|(binding, _)| binding.record.clone());
        let findings = self.port.driver.check(&points, exists);
        findings.into_iter().map(|(index, finding)| (index.and_then(record), finding)).collect()
    }

    fn commit(self: Box<Self>) {
        *self.port.points.lock() = self.points.into();
        *self.port.common.lock() = self.common.into();
        if self.port.inbox.lock().is_none() {
            let _ = self.port.sender.try_send(Command::Reloaded);
            self.port.health.changed.notify_one();
        }
    }
}

struct DriverAttachment<P> {
    bound: Arc<Bound<P>>,
    range: Option<(i64, i64)>,
    sender: mpsc::Sender<Command<P>>,
}

impl<P: Send + Sync> Attachment for DriverAttachment<P> {
    fn request(&self, write: Option<Value>) -> Option<Update> {
        let request = Request::new(self.bound.clone());
        let command = match write {
            Some(value) => Command::Write(request, value),
            None => Command::Read(request),
        };
        let refused = self.sender.try_send(command).err()?.into_inner();
        if let Command::Read(request) | Command::Write(request, _) = refused {
            request.withdraw();
        }
        Some(Alarm::comm("the port takes no more requests").into())
    }

    fn rescanned(&self) {
        let _ = self.sender.try_send(Command::Rescanned(self.bound.clone()));
    }

    fn range(&self) -> Option<(i64, i64)> {
        self.range
    }
}

struct CommonAttachment {
    point: Common,
    health: Arc<Health>,
    points: Arc<Mutex<Points<Common>>>,
}

impl Attachment for CommonAttachment {
    fn request(&self, _: Option<Value>) -> Option<Update> {
        Some(Update::value(self.point.value(&self.health.report())))
    }

    fn rescanned(&self) {
        // A fresh list makes the publisher send every value again.
        let mut points = self.points.lock();
        *points = points.iter().cloned().collect();
        self.health.changed.notify_one();
    }

    fn range(&self) -> Option<(i64, i64)> {
        None
    }
}
