//! Serves one connection: carries out what the session asks, and tells the records.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::time::Duration;

use asynd_port::{Alarm, Command, Context, Direction, Request, Status, Update};
use tokio::time::{Instant, sleep_until};

use super::Stream;
use super::line::Line;
use crate::access::{Access, Point};
use crate::interpreter::Failure;
use crate::protocol::Section;
use crate::session::{Action, Job, Purpose, Session};

/// Bounds the reads before a write, so that a device that never stops talking can still be told to.
const MAX_READS_BEFORE_WRITE: usize = 64;

struct Entry {
    access: Access,
    /// While the record is `I/O Intr`: the result of its last round.
    listening: Option<Result<(), Alarm>>,
}

pub struct Server<'a> {
    port: &'a Stream,
    context: &'a mut Context<Point>,
    /// Absent after `disconnect`.
    line: Option<Line>,
    /// The device has closed the connection. That is no fault if a `disconnect` follows at once.
    hung_up: bool,
    session: Session<Access>,
    entries: HashMap<u64, Entry>,
    requests: HashMap<u64, (Request<Point>, Purpose)>,
}

fn now() -> std::time::Instant {
    Instant::now().into_std()
}

impl<'a> Server<'a> {
    pub fn new(port: &'a Stream, context: &'a mut Context<Point>, line: Line) -> Self {
        let (session, entries, requests) = (Session::new(port.limits), HashMap::new(), HashMap::new());
        Self { port, context, line: Some(line), hung_up: false, session, entries, requests }
    }

    /// Returns when the connection has failed and the port is down.
    pub async fn serve(mut self) {
        self.adopt_points();
        let Err(alarm) = self.work().await;
        self.line = None;
        self.context.down(alarm.clone());
        self.entries.values().for_each(|entry| entry.access.invalidate_targets(&alarm));
        self.requests.into_values().for_each(|(request, _)| request.reply(alarm.clone()));
    }

    async fn work(&mut self) -> Result<Infallible, Alarm> {
        loop {
            tokio::task::coop::consume_budget().await;
            if self.line.as_ref().is_some_and(Line::is_jammed) && self.session.line_is_free() {
                return Err(Alarm::comm(format!("device takes no data: {}", self.port.endpoint)));
            }
            self.take_commands();
            match self.session.poll(now()) {
                Some(Action::Finished { id, purpose, update, failure }) => self.finish(id, purpose, update, failure),
                Some(Action::Close) => {
                    self.hung_up = false;
                    if let Some(line) = self.line.take() {
                        line.close().await;
                    }
                }
                _ if self.hung_up => return Err(self.port.endpoint.failure(&ErrorKind::UnexpectedEof.into())),
                Some(Action::Open(patience)) => self.line = Some(self.port.reopen(patience).await?),
                Some(Action::Write { bytes, timeout }) => {
                    self.write(&bytes, timeout).await.map_err(|error| self.port.endpoint.failure(&error))?;
                }
                None => match self.wait().await {
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                        self.hung_up = true;
                        self.session.hung_up();
                    }
                    other => other.map_err(|error| self.port.endpoint.failure(&error))?,
                },
            }
        }
    }

    async fn wait(&mut self) -> io::Result<()> {
        let deadline = self.session.deadline();
        let read = async {
            match &mut self.line {
                Some(line) => line.read().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            bytes = read => {
                receive(&mut self.session, self.context, bytes?);
            }
            command = self.context.next() => self.command(command),
            () = sleep_until(deadline.map_or_else(Instant::now, Into::into)), if deadline.is_some() => {
                // On a busy machine the reply may have come in time and not been noticed.
                if let Some(line) = &mut self.line {
                    receive(&mut self.session, self.context, line.read_now().await?);
                }
            }
        }
        Ok(())
    }

    async fn write(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<()> {
        let line = self.line.as_mut().ok_or(ErrorKind::NotConnected)?;
        for _ in 0..MAX_READS_BEFORE_WRITE {
            if !receive(&mut self.session, self.context, line.read_now().await?) {
                break;
            }
        }
        self.context.trace().sent(bytes, || bytes.escape_ascii().to_string());
        let in_time = line.write(bytes, timeout).await?;
        self.session.written(in_time);
        Ok(())
    }

    fn take_commands(&mut self) {
        while let Some(command) = self.context.try_next() {
            self.command(command);
        }
    }

    fn command(&mut self, command: Command<Point>) {
        match command {
            Command::Read(request) | Command::Write(request, _) => self.request(request),
            Command::Reloaded => self.adopt_points(),
            Command::Rescanned(bound) => self.follow_scan(bound.id),
            Command::Started => {}
        }
    }

    fn request(&mut self, request: Request<Point>) {
        let bound = request.bound().clone();
        let entry = self.entries.get(&bound.id);
        if let Some(result) = entry.and_then(|entry| entry.listening.clone())
            && bound.binding.direction == Direction::Input
        {
            return request.reply(result);
        }
        // A record can ask in the moment between a reload and the news of it.
        let access = entry.map(|entry| entry.access.clone());
        let access = access.unwrap_or_else(|| Access::new(bound.clone(), &**self.context.records()));
        let purpose = if self.context.started() { Purpose::Request } else { Purpose::Startup };
        self.session.submit(job(access, purpose), now());
        self.requests.insert(bound.id, (request, purpose));
    }

    /// Starts `@init` and `I/O Intr` for the records that are new to this connection.
    fn adopt_points(&mut self) {
        let mut earlier = std::mem::take(&mut self.entries);
        for bound in self.context.points().clone().iter() {
            let access = Access::new(bound.clone(), &**self.context.records());
            let known = earlier.remove(&bound.id);
            if known.is_none() && !bound.point.steps(Section::Init).is_empty() {
                self.session.submit(job(access.for_init(), Purpose::Init), now());
            }
            // A listener starts afresh if it holds fields that the reload may have replaced.
            let mut listening = known.and_then(|entry| entry.listening);
            if listening.take_if(|_| !bound.point.redirections.is_empty()).is_some() {
                self.session.stop_listening(bound.id, now());
            }
            self.entries.insert(bound.id, Entry { access, listening });
            self.follow_scan(bound.id);
        }
        for (id, gone) in earlier {
            self.session.stop_listening(id, now());
            self.context.health().heal(&gone.access.bound.binding.record);
        }
    }

    fn follow_scan(&mut self, id: u64) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        match (entry.access.bound.record.on_interrupt(), &entry.listening) {
            (true, None) => {
                entry.listening = Some(Err(Alarm::invalid(Status::Udf, "waiting for input")));
                self.session.submit(job(entry.access.clone(), Purpose::Listen), now());
            }
            (false, Some(_)) => {
                entry.listening = None;
                self.session.stop_listening(id, now());
            }
            _ => {}
        }
    }

    fn finish(&mut self, id: u64, purpose: Purpose, mut update: Update, failure: Option<Failure>) {
        update.alarm = failure.as_ref().map(Failure::alarm);
        if let Some(entry) = self.entries.get(&id) {
            let (health, record) = (self.context.health(), &entry.access.bound.binding.record);
            match &update.alarm {
                Some(alarm) => health.fault(record, &format!("{record}: {alarm}")),
                None => health.heal(record),
            }
        }
        match purpose {
            Purpose::Init => self.initialize(id, update),
            Purpose::Listen => {
                if let Some(entry) = self.entries.get_mut(&id) {
                    entry.listening = Some(update.alarm.clone().map_or(Ok(()), Err));
                    entry.access.bound.record.push(update);
                }
            }
            Purpose::Startup | Purpose::Request => {
                if let Some((request, _)) = self.requests.remove(&id) {
                    request.reply(update);
                }
            }
        }
    }

    /// What `@init` has read must not replace a value that a client has just put, or the old one would be sent.
    fn initialize(&mut self, id: u64, update: Update) {
        self.take_commands();
        let Some(bound) = self.entries.get(&id).map(|entry| entry.access.bound.clone()) else { return };
        let is_output = bound.binding.direction == Direction::Output;
        if is_output && matches!(self.requests.get(&id), Some((_, Purpose::Request))) {
            return;
        }
        bound.record.initialize(update);
        while let Some(command) = self.context.try_next() {
            match command {
                Command::Read(request) if is_output && request.bound().id == id && self.context.started() => {
                    request.reply(Alarm::write("crossed with @init; write again"));
                }
                other => self.command(other),
            }
        }
    }
}

fn job(client: Access, purpose: Purpose) -> Job<Access> {
    Job { id: client.bound.id, purpose, protocol: client.bound.point.clone(), client }
}

/// Says whether there was anything.
fn receive(session: &mut Session<Access>, context: &Context<Point>, bytes: &[u8]) -> bool {
    if !bytes.is_empty() {
        context.trace().received(bytes, || bytes.escape_ascii().to_string());
        session.received(bytes, now());
    }
    !bytes.is_empty()
}
