//! The task that joins the session to the line and to the records.

use std::io;
use std::sync::Arc;

use asynd_port::{
    Alarm, Bind, Binding, Bound, Command, Connection, Context, Diagnostic, Driver, Request, Update, Value,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use crate::Config;
use crate::listeners::Listeners;
use crate::point::{self, Point};
use crate::session::{Action, Session};
use crate::wire::{self, GatewayError, Lines};

const READ_BYTES: usize = 4096;
/// Commands taken between two looks at the line.
const BATCH: usize = 1024;

pub struct Can {
    config: Config,
}

impl Can {
    pub fn new(config: Config) -> Self {
        Self { config }
    }
}

impl Driver for Can {
    type Point = Point;
    const KIND: &'static str = "can";

    fn endpoint(&self) -> String {
        self.config.endpoint.to_string()
    }

    fn bind(&self, binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
        Point::bind(binding)
    }

    fn check(&self, points: &[(&Binding, &Point)], _: &dyn Fn(&str) -> bool) -> Vec<(Option<usize>, Diagnostic)> {
        point::check(points)
    }

    async fn run(&self, context: &mut Context<Point>) {
        let config = &self.config;
        let session = Session::new(config.clone(), Instant::now());
        let mut task = Task { config, context, session, listeners: Listeners::default(), last_error: None };
        loop {
            let mut line = OpenLine(task.context.connect(&config.endpoint, &config.serial).await);
            let error = task.serve(&mut line.0).await;
            drop(line);
            task.session.closed(config.endpoint.failure(&error), Instant::now());
            task.act();
        }
    }
}

/// Discards unsent bytes on closing, so that a command reported as failed can't leave later.
struct OpenLine(Connection);

impl Drop for OpenLine {
    fn drop(&mut self) {
        if let Connection::Serial(port) = &self.0 {
            let _ = port.discard_output_buffer();
        }
    }
}

/// A record whose write has ended.
struct Writer(Arc<Bound<Point>>);

impl PartialEq for Writer {
    fn eq(&self, other: &Self) -> bool {
        self.0.id == other.0.id
    }
}

struct Task<'a> {
    config: &'a Config,
    context: &'a mut Context<Point>,
    session: Session<Request<Point>, Writer>,
    listeners: Listeners,
    last_error: Option<GatewayError>,
}

impl Task<'_> {
    /// Runs until the connection fails. It sends no LF to clear the gateway's input first: that would carry out
    /// a command that the last connection cut short.
    async fn serve(&mut self, connection: &mut Connection) -> io::Error {
        let (mut lines, mut buffer) = (Lines::default(), vec![0; READ_BYTES]);
        self.session.opened(Instant::now());
        self.list_listeners();
        let mut first = None;
        loop {
            self.take_commands(first.take());
            self.session.tick(Instant::now());
            if let Some(command) = self.act()
                && let Err(error) = self.send(connection, command).await
            {
                return error;
            }
            let deadline = self.session.deadline();
            tokio::select! {
                // A reply that is already here must win against its deadline.
                biased;
                result = connection.read(&mut buffer) => match result {
                    Ok(0) => return io::ErrorKind::UnexpectedEof.into(),
                    Ok(count) => self.receive(&mut lines, &buffer[..count]),
                    Err(error) => return error,
                },
                command = self.context.next() => first = Some(command),
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {}
            }
        }
    }

    async fn send(&mut self, connection: &mut Connection, command: wire::Command) -> io::Result<()> {
        let line = format!("{command}\n");
        self.context.trace().sent(line.as_bytes(), || command.describe());
        timeout(self.config.timeout, connection.write_all(line.as_bytes()))
            .await
            .map_err(|_| io::ErrorKind::TimedOut)?
    }

    fn receive(&mut self, lines: &mut Lines, bytes: &[u8]) {
        let now = Instant::now();
        lines.feed(bytes, |line, message| {
            self.context.trace().received(line, || message.describe());
            self.session.receive(message, now);
        });
        if lines.error_begun() {
            self.session.error_begins();
        }
    }

    /// Takes all that wait before anything is sent, so that the records of one scan share their requests.
    fn take_commands(&mut self, mut first: Option<Command<Point>>) {
        let mut relist = false;
        for _ in 0..BATCH {
            match first.take().or_else(|| self.context.try_next()) {
                Some(Command::Read(request)) => self.read(request),
                Some(Command::Write(request, value)) => self.write(request, &value),
                Some(Command::Started | Command::Reloaded | Command::Rescanned(_)) => relist = true,
                None => break,
            }
        }
        if relist {
            self.list_listeners();
            if self.context.health().report().connected {
                self.show_error();
            }
        }
    }

    fn list_listeners(&mut self) {
        self.listeners = Listeners::of(self.context.points());
        self.session.subscribe(&self.listeners.filters);
    }

    fn read(&mut self, request: Request<Point>) {
        let timeout = request.bound().binding.link.timeout;
        match request.point().signal().map(|signal| signal.template) {
            Some(template) => self.session.read(template.id, template.data().len(), timeout, request),
            None => {
                let update = self.error_update(request.point());
                request.reply(update);
            }
        }
    }

    fn write(&mut self, request: Request<Point>, value: &Value) {
        let bound = request.bound().clone();
        match bound.point.signal().map(|signal| signal.encode(value)) {
            Some(Ok(frame)) => self.session.write(frame, bound.binding.link.timeout, request, Writer(bound)),
            Some(Err(alarm)) => request.reply(alarm),
            None => request.reply(Alarm::write("this parameter can only be read")),
        }
    }

    fn error_update(&self, point: &Point) -> Update {
        let (number, text) = self.last_error.as_ref().map_or((0, ""), |error| (error.number, error.text.as_str()));
        Update::value(if matches!(point, Point::ErrorText) { Value::text(text) } else { Value::Int(number.into()) })
    }

    fn show_error(&self) {
        let records = self.context.points().iter().filter(|bound| bound.point.signal().is_none());
        records.for_each(|bound| bound.record.push(self.error_update(&bound.point)));
    }

    /// Carries out the session's actions, and returns the command to send, of which there is one at most.
    fn act(&mut self) -> Option<wire::Command> {
        let mut command = None;
        while let Some(action) = self.session.next_action() {
            match action {
                Action::Send(next) => command = Some(next),
                Action::Frame(frame, requests) => {
                    self.listeners.deliver(&frame, |bound| requests.iter().any(|asker| asker.bound().id == bound.id));
                    for request in requests {
                        if let Some(result) = request.point().signal().map(|signal| signal.decode(&frame)) {
                            request.reply(result);
                        }
                    }
                }
                Action::Written(request) => request.reply(Update::ok()),
                Action::Fail(request, alarm) => request.reply(alarm),
                Action::FailLate(Writer(bound), alarm) => bound.record.push(alarm.into()),
                Action::Stale(filter, alarm) => self.listeners.alarm(filter, &alarm),
                Action::Error(error) => {
                    self.last_error = Some(error);
                    self.show_error();
                }
                Action::Up => {
                    self.context.up();
                    self.show_error();
                }
                Action::Down(alarm) => self.context.down(alarm),
                Action::Fault(part, cause) => self.context.health().fault(&format!("{part:?}"), &cause),
                Action::Heal(part) => self.context.health().heal(&format!("{part:?}")),
                Action::Count(cause) => self.context.health().count(&cause),
            }
        }
        command
    }
}
