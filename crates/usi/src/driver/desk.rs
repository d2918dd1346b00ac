//! The records' side of the driver: what they are shown, and which of them wait for the unit.

use std::sync::Arc;

use asynd_port::{Alarm, Bound, Command, Context, Direction, Request, Update, Value};

use super::point::{self, Point};
use crate::form;
use crate::table::Table;

enum Knowledge {
    /// The daemon has just started, and requests wait for the first read.
    Pending,
    /// Requests are refused.
    Down(Alarm),
    /// The unit answers, but its last reply gave no table.
    Unreadable(Alarm),
    Table {
        table: Table,
        text: String,
    },
}

pub struct Write {
    pub request: Request<Point>,
    pub table: Table,
}

pub struct Desk<'a> {
    pub context: &'a mut Context<Point>,
    knowledge: Knowledge,
    /// Percent, during a transfer.
    progress: Option<u8>,
    /// At most one for each record.
    reads: Vec<Request<Point>>,
    write: Option<Write>,
    /// From when a write is accepted until it is answered.
    writing: bool,
}

impl<'a> Desk<'a> {
    pub fn new(context: &'a mut Context<Point>) -> Self {
        let health = context.health().report();
        // After a panic the port is down already, and what was asked meanwhile must not wait for the unit.
        let knowledge = if health.errors > 0 { Knowledge::Down(Alarm::comm(health.fault)) } else { Knowledge::Pending };
        Self { context, knowledge, progress: None, reads: Vec::new(), write: None, writing: false }
    }

    pub fn wants_transfer(&self) -> bool {
        self.has_write() || !self.reads.is_empty()
    }

    pub fn has_write(&self) -> bool {
        self.write.is_some()
    }

    /// The context has found the port down by itself, and has told the records.
    pub fn note_outage(&mut self, alarm: Alarm) {
        self.knowledge = Knowledge::Down(alarm);
    }

    pub fn take_write(&mut self) -> Option<Write> {
        self.write.take()
    }

    pub fn table(&self) -> Option<&Table> {
        if let Knowledge::Table { table, .. } = &self.knowledge { Some(table) } else { None }
    }

    pub fn handle(&mut self, command: Command<Point>) {
        match (command, &self.knowledge) {
            (Command::Read(request) | Command::Write(request, _), Knowledge::Down(alarm)) => {
                request.reply(alarm.clone());
            }
            (Command::Read(request), _) => match self.value(request.bound()) {
                Some(value) if *request.point() != Point::Texts => request.reply(value),
                _ => self.reads.push(request),
            },
            (Command::Write(request, _), _) if self.writing => {
                self.refuse(request, Alarm::write("another write is in progress"));
            }
            (Command::Write(request, value), _) => match point::written_table(&request.bound().binding, &value) {
                Ok(table) => (self.write, self.writing) = (Some(Write { request, table }), true),
                Err(alarm) => self.refuse(request, alarm),
            },
            (Command::Started, _) | (_, Knowledge::Down(_)) => {}
            (Command::Reloaded, _) => self.show_where(|_| true),
            (Command::Rescanned(bound), _) => self.show(&bound),
        }
    }

    /// `FAULT` gets the whole cause, of which `AMSG` shows only the start.
    fn refuse(&self, request: Request<Point>, alarm: Alarm) {
        self.context.health().count(&alarm.cause);
        request.reply(alarm);
    }

    pub fn finish_write(&mut self, request: Request<Point>, result: Result<(), Alarm>) {
        self.writing = false;
        match result {
            Ok(()) => request.reply(Update::ok()),
            Err(alarm) => {
                tracing::warn!(record = request.bound().binding.record, "interlock texts not written: {alarm}");
                self.refuse(request, alarm);
            }
        }
    }

    pub fn set_progress(&mut self, progress: Option<u8>) {
        let before = std::mem::replace(&mut self.progress, progress);
        // A value would clear the alarm that says the port is down.
        if before != progress && !matches!(self.knowledge, Knowledge::Down(_)) {
            let busy_changed = before.is_some() != progress.is_some();
            self.show_where(|bound| bound.point == Point::Progress || (busy_changed && bound.point == Point::Busy));
        }
    }

    /// The unit has answered, with a table or without one.
    pub fn learn(&mut self, table: Result<Table, Alarm>) {
        const PART: &str = "table";
        let was_down = matches!(self.knowledge, Knowledge::Down(_));
        if was_down {
            // What was asked while the port was down must not reach the unit now.
            while let Some(command) = self.context.try_next() {
                self.handle(command);
            }
        }
        self.context.up();
        self.knowledge = match table {
            Ok(table) => {
                self.context.health().heal(PART);
                Knowledge::Table { text: form::to_text(&table), table }
            }
            Err(alarm) => {
                self.context.health().fault(PART, &alarm.cause);
                Knowledge::Unreadable(alarm)
            }
        };
        let reads = std::mem::take(&mut self.reads);
        self.show_where(|bound| {
            let asked = || reads.iter().any(|request| request.bound().id == bound.id);
            (was_down || !matches!(bound.point, Point::Busy | Point::Progress)) && !asked()
        });
        for request in reads {
            let update = self.value(request.bound()).map_or_else(Update::ok, Update::from);
            request.reply(update);
        }
    }

    /// Fails all that waits, so that nothing is left to be sent after a reconnect.
    pub fn down(&mut self, alarm: Alarm) {
        self.context.down(alarm.clone());
        let write = self.write.take().map(|write| write.request);
        self.reads.drain(..).chain(write).for_each(|request| request.reply(alarm.clone()));
        (self.knowledge, self.progress, self.writing) = (Knowledge::Down(alarm), None, false);
    }

    fn show_where(&self, wanted: impl Fn(&Bound<Point>) -> bool) {
        self.context.points().iter().filter(|bound| wanted(bound)).for_each(|bound| self.show(bound));
    }

    fn show(&self, bound: &Arc<Bound<Point>>) {
        let output = bound.binding.direction == Direction::Output;
        if output && !bound.binding.readback {
            return;
        }
        let Some(value) = self.value(bound) else { return };
        if !output && bound.point == Point::Texts && !bound.record.on_interrupt() {
            // Processing this record costs a transfer, so it is given each table that is read anyway.
            bound.record.initialize(value.into());
        } else {
            bound.record.push(value.into());
        }
    }

    /// Nothing while it is not known yet.
    fn value(&self, bound: &Bound<Point>) -> Option<Result<Value, Alarm>> {
        let binding = &bound.binding;
        Some(match (bound.point, &self.knowledge) {
            (_, Knowledge::Down(alarm)) => Err(alarm.clone()),
            (Point::Busy, _) => Ok(self.progress.is_some().into()),
            (Point::Progress, Knowledge::Table { .. }) => Ok(Value::Int(self.progress.unwrap_or(100).into())),
            (Point::Progress, _) => Ok(Value::Int(self.progress.unwrap_or(0).into())),
            (_, Knowledge::Pending) => return None,
            (_, Knowledge::Unreadable(alarm)) => Err(alarm.clone()),
            (Point::Texts, Knowledge::Table { text, .. }) => point::text_value(binding, text),
            (Point::Text(module, number), Knowledge::Table { table, .. }) => match table.text(module, number) {
                Some(text) => point::text_value(binding, text.as_str()),
                None => Err(Alarm::read(format!("{module} has no text {number}"))),
            },
            (Point::Count(module), Knowledge::Table { table, .. }) => {
                let count = module.map_or_else(|| table.count(), |module| table.texts(module).map_or(0, <[_]>::len));
                Ok(Value::Int(count as i64))
            }
        })
    }
}
