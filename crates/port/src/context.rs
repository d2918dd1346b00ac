//! What a running driver has: its commands, its health, and reconnection.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::{
    Alarm, Bound, Connection, Direction, Endpoint, Health, Points, Records, Serial, Services, Store, Trace, Update,
    Value,
};

pub enum Command<P> {
    /// An input wants a value. A StreamDevice record of either direction wants its protocol run.
    Read(Request<P>),
    Write(Request<P>, Value),
    /// Comes once in the daemon's life, after every `PINI` request. See [`Context::started`].
    Started,
    /// A reload has changed [`Context::points`].
    Reloaded,
    /// This record's `SCAN` has changed to or from `I/O Intr`.
    Rescanned(Arc<Bound<P>>),
}

/// A record that waits, and has no other request open. Dropping the request fails it, so no record can hang.
pub struct Request<P> {
    bound: Arc<Bound<P>>,
    open: bool,
}

impl<P> Request<P> {
    pub(crate) fn new(bound: Arc<Bound<P>>) -> Self {
        Self { bound, open: true }
    }

    pub fn bound(&self) -> &Arc<Bound<P>> {
        &self.bound
    }

    pub fn point(&self) -> &P {
        &self.bound.point
    }

    /// Completes the record. To a write, an `INVALID` alarm is a refusal: the put fails and the record goes back to
    /// the value in force. A value in the reply to a write is the one in force from now on.
    pub fn reply(mut self, update: impl Into<Update>) {
        self.open = false;
        self.bound.record.complete(update.into());
    }

    /// Gives up a request that never reached the driver; its sender still holds the record's lock.
    pub(crate) fn withdraw(mut self) {
        self.open = false;
    }
}

impl<P> Drop for Request<P> {
    fn drop(&mut self) {
        if self.open {
            self.bound.record.complete(Alarm::comm("the driver dropped the request").into());
        }
    }
}

/// The pauses between attempts to connect: 100 ms, doubling up to 1 s.
#[derive(Debug, Default)]
pub struct Backoff {
    attempts: u32,
}

impl Backoff {
    pub fn next_pause(&mut self) -> Duration {
        let pause = Duration::from_millis(100 << self.attempts).min(Duration::from_secs(1));
        self.attempts = (self.attempts + 1).min(4);
        pause
    }

    pub fn reset(&mut self) {
        self.attempts = 0;
    }
}

pub struct Context<P> {
    inbox: mpsc::Receiver<Command<P>>,
    latest: Arc<Mutex<Points<P>>>,
    points: Points<P>,
    started: bool,
    health: Arc<Health>,
    trace: Trace,
    services: Services,
    backoff: Backoff,
    /// The alarm last sent to all records, while the port is down.
    outage: Option<Alarm>,
}

impl<P> Context<P> {
    pub(crate) fn new(
        inbox: mpsc::Receiver<Command<P>>,
        latest: Arc<Mutex<Points<P>>>,
        health: Arc<Health>,
        trace: Trace,
        services: Services,
    ) -> Self {
        let points = latest.lock().clone();
        Self {
            inbox,
            latest,
            points,
            started: false,
            health,
            trace,
            services,
            backoff: Backoff::default(),
            outage: None,
        }
    }

    /// Waits for the next command. Safe to cancel in `select!`.
    pub async fn next(&mut self) -> Command<P> {
        match self.inbox.recv().await {
            Some(command) => self.note(command),
            None => std::future::pending().await,
        }
    }

    /// The next command, if one is waiting.
    pub fn try_next(&mut self) -> Option<Command<P>> {
        let command = self.inbox.try_recv().ok()?;
        Some(self.note(command))
    }

    fn note(&mut self, command: Command<P>) -> Command<P> {
        match &command {
            Command::Started => self.started = true,
            Command::Reloaded => {
                self.points = self.latest.lock().clone();
                if let Some(alarm) = &self.outage {
                    self.alarm_all(alarm);
                }
            }
            _ => {}
        }
        command
    }

    pub fn points(&self) -> &Points<P> {
        &self.points
    }

    /// Whether saved values are restored and every `PINI` request has been taken from the queue.
    pub fn started(&self) -> bool {
        self.started
    }

    pub fn health(&self) -> &Arc<Health> {
        &self.health
    }

    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    pub fn records(&self) -> &Arc<dyn Records> {
        &self.services.records
    }

    /// Absent where the configuration has no `[state]`.
    pub fn store(&self) -> Option<&Arc<dyn Store>> {
        self.services.store.as_ref()
    }

    fn alarm_all(&self, alarm: &Alarm) {
        self.points.iter().for_each(|bound| bound.record.push(alarm.clone().into()));
    }

    /// The whole port is down: tells [`Health`] and alarms every record, once for each cause.
    pub fn down(&mut self, alarm: Alarm) {
        self.health.down(&alarm.cause);
        if self.outage.as_ref() != Some(&alarm) {
            self.alarm_all(&alarm);
            self.outage = Some(alarm);
        }
    }

    /// The port works: tells [`Health`] and clears the alarm of outputs. Inputs stay invalid until they get a value.
    pub fn up(&mut self) {
        self.health.up();
        self.backoff.reset();
        if self.outage.take().is_some() {
            let outputs = self.points.iter().filter(|bound| bound.binding.direction == Direction::Output);
            outputs.for_each(|bound| bound.record.push(Update::ok()));
        }
    }

    /// Waits for `work`. While the port is [`down`](Self::down), every request that comes meanwhile is refused;
    /// otherwise they stay queued. Other commands are used up, so look at [`points`](Self::points) afterwards.
    pub async fn refusing<T>(&mut self, work: impl Future<Output = T>) -> T {
        let Some(alarm) = self.outage.clone() else { return work.await };
        let refuse = |command| {
            if let Command::Read(request) | Command::Write(request, _) = command {
                request.reply(alarm.clone());
            }
        };
        let mut work = std::pin::pin!(work);
        let result = loop {
            tokio::select! {
                command = self.next() => refuse(command),
                result = &mut work => break result,
            }
        };
        // What was asked while the port was down must not reach the device now.
        for _ in 0..self.inbox.len() {
            self.try_next().map(refuse);
        }
        result
    }

    /// Opens the endpoint, trying until it works; call [`down`](Self::down) first when a connection has failed, and
    /// [`up`](Self::up) once the new one has proved itself. Requests wait for the daemon's very first attempt only.
    pub async fn connect(&mut self, endpoint: &Endpoint, serial: &Serial) -> Connection {
        loop {
            if self.outage.is_some() {
                self.pause().await;
            }
            match self.refusing(endpoint.open(serial)).await {
                Ok(connection) => return connection,
                Err(alarm) => self.down(alarm),
            }
        }
    }

    /// One pause of the back-off.
    pub async fn pause(&mut self) {
        let pause = self.backoff.next_pause();
        self.refusing(tokio::time::sleep(pause)).await;
    }
}
