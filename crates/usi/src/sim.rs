//! A simulated MFU that holds a table of interlock texts.

use std::fs::File;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use asynd_port::Endpoint;
use asynd_port::sim::probability;
use asynd_port::sim::{Line, Listener, Place};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::cli::files::Input;
use crate::form::{self, Form};
use crate::table::{MAX_TEXTS, Module, Section, TEXT_BYTES, Table, Text};
use crate::wire::{self, ACK, Checksum, Decoder, Message, NAK, READ_REQUEST, WRITE_HEADER};

const MAX_CONNECTIONS: usize = 16;
const EXAMPLE: &str = include_str!("../../../db/usi/example.txt");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
enum Reply {
    /// Store the table and send ACK
    #[default]
    Ack,
    /// Keep the old table and send NAK
    Nak,
    /// Store the table and send nothing
    #[value(alias = "silent")]
    Silence,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    #[command(flatten)]
    place: Place,
    /// Start with the table in this file instead of a small example
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// Start with the largest table: 88 modules with 255 texts of 50 bytes
    #[arg(long, conflicts_with = "table")]
    largest: bool,
    /// The checksum that the unit sends and expects
    #[arg(long, default_value = "xor")]
    checksum: Checksum,
    /// What the unit does with a correct write
    #[arg(long, default_value = "ack")]
    reply: Reply,
    /// Answer a write as usual, but keep the old table
    #[arg(long)]
    forget: bool,
    /// Answer nothing
    #[arg(long)]
    mute: bool,
    /// Fall silent after this many bytes of each reply to a read
    #[arg(long, value_name = "BYTES")]
    break_read: Option<usize>,
    /// Lose each write after this many bytes, and close the connection if it is TCP
    #[arg(long, value_name = "BYTES")]
    break_write: Option<usize>,
    /// Be as slow as a serial line of this speed
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    baud: Option<u32>,
    /// Flip one bit in this share of the messages sent, from 0 to 1
    #[arg(long, value_name = "PROBABILITY", default_value = "0", value_parser = probability)]
    corrupt: f64,
    /// The seed for --corrupt
    #[arg(long, value_name = "N", default_value = "0")]
    seed: u64,
    /// Append one line to this file for each table that the unit stores
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
}

/// Prints where the unit listens, and serves until it is stopped.
pub async fn run(options: Options) -> io::Result<()> {
    let simulator = Simulator::open(options).await?;
    writeln!(io::stdout(), "{}", simulator.endpoint())?;
    io::stdout().flush()?;
    simulator.serve().await
}

/// Starts a unit on a free loopback port, and returns the demo's configuration for it.
pub async fn demo() -> io::Result<String> {
    let place = Place { listen: Some((Ipv4Addr::LOCALHOST, 0).into()), link: None };
    let simulator = Simulator::open(Options { place, baud: Some(115_200), ..Options::default() }).await?;
    let endpoint = simulator.endpoint().clone();
    tokio::spawn(async {
        if let Err(error) = simulator.serve().await {
            tracing::error!("the simulated MFU stopped: {error}");
        }
    });
    Ok(format!(
        r#"[ports.MFU]
driver = "usi"
endpoint = "{endpoint}"

[[records]]
files = ["db/usi/interlocks.template", "db/usi/demo.db"]
macros = {{ P = "MFU", PORT = "MFU" }}

"#
    ))
}

pub(crate) fn largest_table() -> Table {
    let text = |module, number| Text::new(&format!("{:.<TEXT_BYTES$}", format!("Kühlwasser {module} number {number}")));
    let texts = |module| (1..=MAX_TEXTS).flat_map(|number| text(module, number)).collect();
    Table { sections: Module::all().map(|module| Section { module, texts: texts(module) }).collect() }
}

pub(crate) struct Simulator {
    listener: Listener,
    options: Arc<Options>,
    unit: Arc<Mutex<Unit>>,
}

struct Unit {
    table: Table,
    random: fastrand::Rng,
    journal: Option<File>,
}

impl Simulator {
    pub(crate) async fn open(options: Options) -> io::Result<Self> {
        let table = match &options.table {
            Some(file) => Input::new(file.clone()).load().map(|parsed| parsed.table),
            None if options.largest => Ok(largest_table()),
            None => form::parse("example", EXAMPLE.as_bytes(), form::BadChecksum::Refuse).map(|parsed| parsed.table),
        };
        let table = table.map_err(|findings| {
            io::Error::other(findings.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))
        })?;
        let journal = options.journal.as_ref().map(|path| File::options().create(true).append(true).open(path));
        let unit = Unit { table, random: fastrand::Rng::with_seed(options.seed), journal: journal.transpose()? };
        Ok(Self { listener: options.place.open().await?, options: Arc::new(options), unit: Arc::new(Mutex::new(unit)) })
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        self.listener.endpoint()
    }

    pub(crate) async fn serve(self) -> io::Result<()> {
        // A pseudo-terminal is one line, and is accepted as often as it is asked for.
        let limit = if matches!(self.endpoint(), Endpoint::Tcp(_)) { MAX_CONNECTIONS } else { 1 };
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                line = self.listener.accept(), if connections.len() < limit => {
                    connections.spawn(converse(line?, self.options.clone(), self.unit.clone()));
                }
                Some(ended) = connections.join_next() => {
                    if let Ok(Err(error)) = ended {
                        tracing::debug!("a connection to the simulated MFU ended: {error}");
                    }
                }
            }
        }
    }
}

async fn converse(mut line: Box<dyn Line>, options: Arc<Options>, unit: Arc<Mutex<Unit>>) -> io::Result<()> {
    // A slow line moves what it carries in 20 ms at a time.
    let chunk = options.baud.map_or(16 << 10, |baud| (baud as usize / 500).clamp(1, 16 << 10));
    let (mut buffer, mut decoder) = (vec![0; chunk], Decoder::default());
    let mut pace = Pace { baud: options.baud, free_at: Instant::now() };
    let breaks =
        |frame: &[u8]| frame.starts_with(WRITE_HEADER) && options.break_write.is_some_and(|at| frame.len() > at);
    loop {
        let count = line.read(&mut buffer).await?;
        if count == 0 {
            return Ok(());
        }
        pace.carry(count).await;
        let mut bytes = &buffer[..count];
        while let Some(message) = decoder.decode(&mut bytes) {
            let Message::Frame(frame) = message else { continue };
            if breaks(&frame) {
                return Ok(());
            }
            let answer = unit.lock().answer(&frame, &options)?;
            for part in answer.chunks(chunk) {
                pace.carry(part.len()).await;
                line.write_all(part).await?;
            }
        }
        if breaks(decoder.partial()) {
            return Ok(());
        }
    }
}

struct Pace {
    baud: Option<u32>,
    free_at: Instant,
}

impl Pace {
    async fn carry(&mut self, bytes: usize) {
        if let Some(baud) = self.baud {
            self.free_at = self.free_at.max(Instant::now()) + Duration::from_secs(10 * bytes as u64) / baud;
            tokio::time::sleep_until(self.free_at).await;
        }
    }
}

impl Unit {
    fn answer(&mut self, frame: &[u8], options: &Options) -> io::Result<Vec<u8>> {
        let mut answer = match frame {
            _ if options.mute => Vec::new(),
            READ_REQUEST => {
                let mut reply = form::render(&self.table, Form::Read, options.checksum);
                reply.truncate(options.break_read.unwrap_or(usize::MAX));
                reply
            }
            _ => match (self.store(frame, options)?, options.reply) {
                (_, Reply::Silence) => Vec::new(),
                (true, _) => vec![ACK],
                (false, _) => vec![NAK],
            },
        };
        if !answer.is_empty() && self.random.f64() < options.corrupt {
            let index = self.random.usize(..answer.len());
            answer[index] ^= 1 << self.random.u8(..8);
        }
        Ok(answer)
    }

    /// Whether the unit accepts the frame.
    fn store(&mut self, frame: &[u8], options: &Options) -> io::Result<bool> {
        let Ok((data, claimed)) = wire::unframe(WRITE_HEADER, frame) else { return Ok(false) };
        let Ok(table) = form::parse_data(Form::Write, "write", data) else { return Ok(false) };
        let accepted = options.checksum.of(data) == claimed && options.reply != Reply::Nak;
        if accepted && !options.forget {
            if let Some(journal) = &mut self.journal {
                let line = format!("write {}, {} bytes, checksum {claimed:02X}\n", table.summary(), data.len());
                journal.write_all(line.as_bytes())?;
            }
            self.table = table;
        }
        Ok(accepted)
    }
}
