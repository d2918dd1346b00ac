//! The task of a `usi` port: one transfer at a time, while the records go on being served.

mod desk;
mod point;

use std::ops::Range;
use std::time::Duration;

use asynd_port::{Alarm, Bind, Binding, Context, Diagnostic, Driver};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::config::Config;
use crate::form;
use crate::line::{Line, Progress};
use crate::session::{Fault, WriteError};
use crate::table::Table;
use desk::{Desk, Write};
use point::Point;

/// The pause before an unreadable table is read again doubles within this range.
const REREAD: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(60);

pub struct Usi(pub Config);

impl Driver for Usi {
    type Point = Point;
    const KIND: &'static str = "usi";

    fn endpoint(&self) -> String {
        self.0.endpoint.to_string()
    }

    fn bind(&self, binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
        point::bind(binding)
    }

    async fn run(&self, context: &mut Context<Point>) {
        let mut desk = Desk::new(context);
        loop {
            let errors = desk.context.health().report().errors;
            let connection = desk.context.connect(&self.0.endpoint, &self.0.serial).await;
            let health = desk.context.health().report();
            if health.errors > errors {
                desk.note_outage(Alarm::comm(health.fault));
            }
            let line = Line::new(connection, &self.0, desk.context.trace().clone());
            let Err(alarm) = serve(line, &mut desk).await;
            desk.down(alarm);
        }
    }
}

/// Ends with the alarm that takes the port down.
async fn serve(mut line: Line, desk: &mut Desk<'_>) -> Result<std::convert::Infallible, Alarm> {
    let mut pause = REREAD.start;
    loop {
        transfer(&mut line, desk).await?;
        let unreadable = desk.table().is_none();
        let reread = Instant::now() + pause;
        pause = if unreadable { REREAD.end.min(pause * 2) } else { REREAD.start };
        while !desk.wants_transfer() {
            tokio::select! {
                command = desk.context.next() => desk.handle(command),
                fault = line.idle() => return Err(alarm(&fault)),
                () = tokio::time::sleep_until(reread), if unreadable => break,
            }
        }
    }
}

/// Reads the unit, and then carries out the write that waits, if one does.
async fn transfer(line: &mut Line, desk: &mut Desk<'_>) -> Result<(), Alarm> {
    let (percent, watcher) = watch::channel(0);
    let expected = desk.table().map_or(0, form::packed_bytes);
    let span = if desk.has_write() { 0..33 } else { 0..100 };
    let mut report = |progress| advance(&percent, share(progress, expected, &span, &span));
    let found = attend(desk, watcher.clone(), line.read(&mut report)).await;
    let unreadable = found.as_ref().err().map(|fault| Alarm::write(fault.to_string()));
    desk.learn(answered(found)?);
    let Some(Write { request, table }) = desk.take_write() else {
        desk.set_progress(None);
        return Ok(());
    };
    let (result, connection) = match unreadable {
        Some(alarm) => (Err(alarm), Ok(())),
        // The table lives in flash, which wears.
        None if desk.table().is_some_and(|present| present.same_as(&table)) => (Ok(()), Ok(())),
        None => {
            let expected = form::packed_bytes(&table);
            let mut report = |progress| advance(&percent, share(progress, expected, &(33..66), &(66..100)));
            let outcome = attend(desk, watcher, line.write(&table, &mut report)).await;
            let result = outcome.verify(&table).map_err(|error| write_alarm(&error));
            if result.is_ok() {
                tracing::info!(record = request.bound().binding.record, "wrote and verified {}", table.summary());
            }
            (result, answered(outcome.table).map(|table| desk.learn(table)))
        }
    };
    desk.set_progress(None);
    desk.finish_write(request, result);
    connection
}

/// Serves the records until the work is done.
async fn attend<T>(desk: &mut Desk<'_>, mut percent: watch::Receiver<u8>, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        desk.set_progress(Some(*percent.borrow_and_update()));
        tokio::select! {
            result = &mut work => return result,
            command = desk.context.next() => desk.handle(command),
            Ok(()) = percent.changed() => {}
        }
    }
}

/// Percent, below the end of the span for this direction. A reply is taken to have `expected` bytes.
fn share(progress: Progress, expected: usize, sending: &Range<u8>, receiving: &Range<u8>) -> u8 {
    let (bytes, of, span) = match progress {
        Progress::Sent { bytes, of } => (bytes, of, sending),
        Progress::Received(bytes) if expected == 0 => (bytes, form::LARGEST_PACKED_BYTES, receiving),
        Progress::Received(bytes) => (bytes, expected, receiving),
    };
    span.start + (bytes * span.len() / of.max(1)).min(span.len() - 1) as u8
}

fn advance(percent: &watch::Sender<u8>, new: u8) {
    if new > *percent.borrow() {
        percent.send_replace(new);
    }
}

/// The outer error takes the port down; after the inner one the unit is there but its table is unknown.
fn answered(found: Result<Table, Fault>) -> Result<Result<Table, Alarm>, Alarm> {
    match found {
        Err(fault) if ends_connection(&fault) => Err(alarm(&fault)),
        found => Ok(found.map_err(|fault| alarm(&fault))),
    }
}

fn ends_connection(fault: &Fault) -> bool {
    matches!(fault, Fault::Line(_) | Fault::Silent | Fault::BrokeOff(_) | Fault::Stalled(_) | Fault::Endless)
}

fn alarm(fault: &Fault) -> Alarm {
    match fault {
        Fault::Line(alarm) => alarm.clone(),
        Fault::Endless => Alarm::comm(fault.to_string()),
        _ if ends_connection(fault) => Alarm::timeout(fault.to_string()),
        _ => Alarm::read(fault.to_string()),
    }
}

fn write_alarm(error: &WriteError) -> Alarm {
    match error {
        WriteError::Unverified(fault) if ends_connection(fault) => {
            Alarm::invalid(alarm(fault).status, error.to_string())
        }
        _ => Alarm::write(error.to_string()),
    }
}
