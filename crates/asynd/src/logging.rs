//! Log lines on standard error. Nothing waits for the log: if it is stuck, lines are dropped and counted.

use std::fmt;
use std::sync::OnceLock;

use asynd_port::Timestamp;
use tracing::{Event, Level, Subscriber};
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::output;

const QUEUED_LINES: usize = 16_384;

static DROPPED: OnceLock<ErrorCounter> = OnceLock::new();

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    /// Under systemd with a priority and no time, as the journal wants it
    Text,
    /// One object a line
    Json,
}

/// What is queued is written when the result is dropped.
pub fn start(format: Format) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).thread_name("log").finish(std::io::stderr());
    let _ = DROPPED.set(writer.error_counter());
    let builder = tracing_subscriber::fmt().with_writer(writer).with_max_level(Level::INFO);
    match format {
        Format::Text => builder.event_format(Plain { journal: goes_to_journal() }).init(),
        Format::Json => builder.json().flatten_event(true).with_target(false).init(),
    }
    guard
}

pub fn dropped_lines() -> u64 {
    DROPPED.get().map_or(0, |counter| counter.dropped_lines() as u64)
}

/// systemd names the stream that it reads, and a shell started by a service inherits that name.
fn goes_to_journal() -> bool {
    let stream = rustix::fs::fstat(std::io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

struct Plain {
    journal: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Plain {
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        match (self.journal, *event.metadata().level()) {
            (true, Level::ERROR) => write!(writer, "<3>"),
            (true, Level::WARN) => write!(writer, "<4>"),
            (true, _) => write!(writer, "<6>"),
            (false, level) => write!(writer, "{} {level:5} ", output::time(Timestamp::now(), 3)),
        }?;
        // One event is one line, whatever a device or a client has put in it.
        let mut fields = String::new();
        context.format_fields(Writer::new(&mut fields), event)?;
        writeln!(writer, "{}", fields.replace(['\n', '\r'], " "))
    }
}
