//! Runs a session on a connection, for the driver and for the commands.

use std::io;
use std::time::Duration;

use asynd_port::{Connection, Trace};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use crate::config::Config;
use crate::session::{Action, Fault, Outcome, Phase, Session};
use crate::table::Table;
use crate::wire::READ_REQUEST;

const CHUNK_BYTES: usize = 16 << 10;
/// What a serial driver takes from us before any of it is on the wire.
const SERIAL_BACKLOG_BYTES: usize = 4 << 10;
/// The same for our socket and a terminal server together.
const TCP_BACKLOG_BYTES: usize = 256 << 10;
const ASSUMED_BAUD: u32 = 115_200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// A reply doesn't announce its length.
    Received(usize),
    Sent {
        bytes: usize,
        of: usize,
    },
}

pub type Report<'a> = &'a mut (dyn FnMut(Progress) + Send);

pub struct Line {
    connection: Connection,
    config: Config,
    trace: Trace,
}

impl Line {
    pub fn new(connection: Connection, config: &Config, trace: Trace) -> Self {
        if let Connection::Tcp(stream) = &connection {
            // A terminal server keeps its window shut for seconds while its serial side catches up, which the kernel
            // would take for a dead peer. Our own deadline ends a write that stalls. A small buffer keeps progress true.
            let socket = SockRef::from(stream);
            if let Err(error) = socket.set_tcp_user_timeout(None).and(socket.set_send_buffer_size(CHUNK_BYTES * 2)) {
                tracing::debug!("cannot tune the socket to {}: {error}", config.endpoint);
            }
        }
        Self { connection, config: config.clone(), trace }
    }

    pub async fn read(&mut self, report: Report<'_>) -> Result<Table, Fault> {
        let (mut session, first) = Session::read(self.config.checksum);
        self.run(&mut session, first, report).await
    }

    /// Writes once and reads back.
    pub async fn write(&mut self, table: &Table, report: Report<'_>) -> Outcome {
        let (mut session, first) = Session::write(self.config.checksum, table);
        let table = self.run(&mut session, first, report).await;
        Outcome { table, write_refused: session.write_refused() }
    }

    /// Drops what comes unasked, until the connection fails. Safe to cancel.
    pub async fn idle(&mut self) -> Fault {
        let mut buffer = [0; 1024];
        loop {
            match some(self.connection.read(&mut buffer).await) {
                Ok(count) => self.trace.received(&buffer[..count], || "not asked for".into()),
                Err(error) => return Fault::Line(self.config.endpoint.failure(&error)),
            }
        }
    }

    /// How long the bytes that we have handed over may still need to reach the unit.
    fn backlog(&self, bytes: usize) -> Duration {
        let limit =
            if matches!(self.connection, Connection::Tcp(_)) { TCP_BACKLOG_BYTES } else { SERIAL_BACKLOG_BYTES };
        // Start bit, 8 data bits, and at most a parity bit and two stop bits.
        Duration::from_secs(12 * bytes.min(limit) as u64) / self.config.serial.baud.unwrap_or(ASSUMED_BAUD).max(1)
    }

    async fn run(&mut self, session: &mut Session, first: Action, report: Report<'_>) -> Result<Table, Fault> {
        let mut buffer = vec![0; CHUNK_BYTES];
        let (mut action, mut outgoing, mut sent) = (Some(first), Vec::new(), 0);
        // Silence counts only from when the unit can have heard us.
        let mut heard = Instant::now();
        loop {
            match action.take() {
                Some(Action::Finish(result)) => return result,
                Some(Action::Send(bytes)) => {
                    self.trace.sent(&bytes, || if bytes == READ_REQUEST { "read" } else { "write" }.into());
                    (outgoing, sent) = (bytes, 0);
                }
                None => {}
            }
            let (now, rest) = (Instant::now(), &outgoing[sent..]);
            // To ask for the table too early does no harm, since the request queues behind the write.
            let quiet_from = if session.phase() == Phase::Settling { now } else { now.max(heard) };
            let (mut reader, mut writer) = tokio::io::split(&mut self.connection);
            let failed = |error| Fault::Line(self.config.endpoint.failure(&error));
            tokio::select! {
                biased;
                count = writer.write(&rest[..rest.len().min(CHUNK_BYTES)]), if !rest.is_empty() => {
                    sent += some(count).map_err(failed)?;
                    if session.phase() == Phase::Writing {
                        heard = Instant::now() + self.backlog(sent);
                        report(Progress::Sent { bytes: sent, of: outgoing.len() });
                    }
                    if sent == outgoing.len() {
                        action = session.sent();
                    }
                }
                count = reader.read(&mut buffer) => {
                    let bytes = &buffer[..some(count).map_err(failed)?];
                    self.trace.received(bytes, || format!("{:?}", session.phase()).to_lowercase());
                    if rest.is_empty() {
                        heard = now;
                    }
                    let before = session.reply_bytes();
                    action = session.received(bytes);
                    let whole = matches!(action, Some(Action::Finish(Ok(_))));
                    if whole || (session.phase() == Phase::Reading && session.reply_bytes() > 0) {
                        report(Progress::Received(before + bytes.len()));
                    }
                }
                () = tokio::time::sleep_until(quiet_from + self.config.timeout) => match session.phase() {
                    Phase::Writing => return Err(Fault::Stalled(sent)),
                    _ => action = Some(session.silence()),
                },
            }
            // A fast line is always ready, and the other ports share this thread.
            tokio::task::yield_now().await;
        }
    }
}

impl Drop for Line {
    /// The end of a write that was given up must not reach the unit later. A socket discards it by itself.
    fn drop(&mut self) {
        if let Connection::Serial(port) = &self.connection {
            let _ = port.discard_output_buffer();
        }
    }
}

fn some(count: io::Result<usize>) -> io::Result<usize> {
    count.and_then(|count| if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(count) })
}
