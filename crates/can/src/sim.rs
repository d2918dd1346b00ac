//! A simulated gateway, with a crate, a sensor and some registers on its bus.

mod bus;
mod gateway;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use asynd_port::duration;
use asynd_port::sim::{Line, Listener, Place, period, probability};
use clap::{Args, FromArgMatches, ValueEnum};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use gateway::Gateway;

/// Output beyond this many pieces is lost, as from a full transmit buffer.
const MAX_WAITING: usize = 1024;
/// A serial line doesn't wait for its reader: what isn't taken within this time is lost.
const STALLED: Duration = Duration::from_millis(200);
const CHATTER: [&str; 4] = ["", "DEBUG (1, can.c) idle", "SYST alive", "RECV RGRE 22 ff (11111111)"];
const LONG_LINE: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Generation {
    /// Acknowledges data frames, prints a frame once, and quotes no command
    First,
    /// Acknowledges nothing, prints a frame twice, and quotes the command in an error
    Hadcon2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Forms {
    Mailbox,
    Canr,
    Both,
}

/// A HadCon CAN gateway, on a pseudo-terminal or TCP
#[derive(Clone, Debug, Args)]
pub struct Options {
    #[command(flatten)]
    place: Place,
    /// The firmware to imitate
    #[arg(long, value_enum, default_value = "first")]
    generation: Generation,
    /// How a frame is printed, if not as is usual for the generation
    #[arg(long, value_enum)]
    forms: Option<Forms>,
    /// The time between the frames that the sensor sends on id 0x10
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = period)]
    period: Duration,
    /// Hold all output back for this long
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = duration::parse)]
    delay: Duration,
    /// The chance that the answer to a request comes late, after those to later commands
    #[arg(long, value_name = "PROBABILITY", default_value = "0", value_parser = probability)]
    late: f64,
    /// How late such an answer is
    #[arg(long, value_name = "DURATION", default_value = "700ms", value_parser = duration::parse)]
    late_by: Duration,
    /// The chance that a blank, debug or foreign line comes before a line
    #[arg(long, value_name = "PROBABILITY", default_value = "0", value_parser = probability)]
    chatter: f64,
    /// The chance that 2000 bytes with no line end come before a line
    #[arg(long, value_name = "PROBABILITY", default_value = "0", value_parser = probability)]
    long_line: f64,
    /// The chance that one bit of a line is flipped
    #[arg(long, value_name = "PROBABILITY", default_value = "0", value_parser = probability)]
    corrupt: f64,
    /// Forget all subscriptions this often, while the line stays up
    #[arg(long, value_name = "DURATION", value_parser = period)]
    reboot_every: Option<Duration>,
    /// Go bus-off this often: one error, then frames are dropped in silence
    #[arg(long, value_name = "DURATION", value_parser = period)]
    bus_off_every: Option<Duration>,
    /// Stop listening and speaking this often, while the line stays up
    #[arg(long, value_name = "DURATION", value_parser = period)]
    silent_every: Option<Duration>,
    /// How long a bus-off or a silence lasts
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = period)]
    fault_lasts: Duration,
    /// Close each TCP connection after this long
    #[arg(long, value_name = "DURATION", requires = "listen", value_parser = duration::parse)]
    hang_up_after: Option<Duration>,
    /// The seed of all chances
    #[arg(long, value_name = "N", default_value = "0")]
    seed: u64,
    /// Append each command that put a data frame on the bus to this file
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
}

impl Options {
    pub(crate) fn from_flags(flags: &[&str]) -> io::Result<Self> {
        let command = Self::augment_args(clap::Command::new("can").no_binary_name(true));
        let matches = command.try_get_matches_from(flags).map_err(io::Error::other)?;
        Self::from_arg_matches(&matches).map_err(io::Error::other)
    }
}

/// Prints where the gateway is, and serves it until an error.
pub async fn run(options: Options) -> io::Result<()> {
    let (listener, simulator) = Simulator::open(options).await?;
    writeln!(io::stdout(), "{}", listener.endpoint())?;
    io::stdout().flush()?;
    simulator.serve(listener).await
}

/// Starts a gateway on a free loopback port, and returns the demo's configuration for it.
pub async fn demo() -> io::Result<String> {
    let mut options = Options::from_flags(&["--generation", "hadcon2"])?;
    options.place.listen = Some((Ipv4Addr::LOCALHOST, 0).into());
    let (listener, simulator) = Simulator::open(options).await?;
    let endpoint = listener.endpoint().to_string();
    tokio::spawn(simulator.serve(listener));
    Ok(format!(
        r#"[ports.HadConCAN]
driver = "can"
endpoint = "{endpoint}"

[[records]]
files = ["db/can/crate.db", "db/can/sensor.db", "db/can/gateway.db"]
macros = {{ P = "CRATE1", PORT = "HadConCAN" }}

"#
    ))
}

pub(crate) fn fuzz(data: &[u8]) {
    for generation in [Generation::First, Generation::Hadcon2] {
        let mut gateway = Gateway::new(generation, None);
        data.iter().for_each(|&byte| drop(gateway.take(byte)));
        gateway.broadcast();
    }
}

pub(crate) struct Simulator {
    options: Options,
    gateway: Gateway,
    random: fastrand::Rng,
    journal: Option<File>,
    started: Instant,
    reboots: u128,
    /// Output, in the order in which it is due.
    waiting: VecDeque<(Instant, Vec<u8>)>,
}

impl Simulator {
    pub(crate) async fn open(options: Options) -> io::Result<(Listener, Self)> {
        let append = |path: &PathBuf| {
            let named = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
            File::options().create(true).append(true).open(path).map_err(named)
        };
        let simulator = Self {
            gateway: Gateway::new(options.generation, options.forms),
            random: fastrand::Rng::with_seed(options.seed),
            journal: options.journal.as_ref().map(append).transpose()?,
            started: Instant::now(),
            reboots: 0,
            waiting: VecDeque::new(),
            options,
        };
        Ok((simulator.options.place.open().await?, simulator))
    }

    /// As behind a terminal server, there is one client at a time and the gateway keeps its state between them.
    pub(crate) async fn serve(mut self, listener: Listener) -> io::Result<()> {
        loop {
            let mut line = listener.accept().await?;
            self.waiting.clear();
            match self.options.hang_up_after {
                Some(time) => timeout(time, self.converse(&mut line)).await.unwrap_or(Ok(()))?,
                None => self.converse(&mut line).await?,
            }
            if self.options.place.listen.is_none() {
                return Err(io::Error::other("the pseudo-terminal has closed"));
            }
        }
    }

    /// Returns when the client has gone. An error is the journal's.
    async fn converse(&mut self, line: &mut Box<dyn Line>) -> io::Result<()> {
        let mut buffer = [0; 512];
        let mut broadcast = Instant::now() + self.options.period;
        loop {
            let now = Instant::now();
            if broadcast <= now {
                broadcast = (broadcast + self.options.period).max(now);
                if self.awake(now) {
                    let lines = self.gateway.broadcast();
                    self.print(lines, now);
                }
            }
            while let Some((_, bytes)) = self.waiting.pop_front_if(|(due, _)| *due <= now) {
                match timeout(STALLED, line.write_all(&bytes)).await {
                    Ok(Ok(())) => {}
                    Ok(Err(_)) => return Ok(()),
                    Err(_) => self.waiting.clear(),
                }
            }
            let wake = self.waiting.front().map_or(broadcast, |(due, _)| broadcast.min(*due));
            tokio::select! {
                result = line.read(&mut buffer) => match result {
                    Ok(0) | Err(_) => return Ok(()),
                    Ok(count) => self.receive(&buffer[..count])?,
                },
                () = sleep_until(wake) => {}
            }
        }
    }

    /// Brings the timed faults up to date, and tells whether the gateway listens and speaks.
    fn awake(&mut self, now: Instant) -> bool {
        let (elapsed, lasts) = ((now - self.started).as_nanos(), self.options.fault_lasts);
        let active = |every: Option<Duration>| {
            every
                .map(|every| every.as_nanos())
                .is_some_and(|every| elapsed >= every && elapsed % every < lasts.as_nanos())
        };
        let reboots = self.options.reboot_every.map_or(0, |every| elapsed / every.as_nanos());
        if std::mem::replace(&mut self.reboots, reboots) != reboots {
            self.gateway.reboot();
        }
        self.gateway.set_bus_off(active(self.options.bus_off_every).then_some(lasts));
        !active(self.options.silent_every)
    }

    fn receive(&mut self, bytes: &[u8]) -> io::Result<()> {
        let now = Instant::now();
        if !self.awake(now) {
            return Ok(());
        }
        for &byte in bytes {
            let Some((command, outcome)) = self.gateway.take(byte) else { continue };
            if let Some(journal) = self.journal.as_mut().filter(|_| outcome.written) {
                journal.write_all(format!("{command}\n").as_bytes())?;
            }
            let late = outcome.is_answer && self.random.f64() < self.options.late;
            self.print(outcome.lines, if late { now + self.options.late_by } else { now });
        }
        Ok(())
    }

    fn print(&mut self, lines: Vec<String>, time: Instant) {
        let mut bytes = Vec::new();
        for line in lines {
            if self.random.f64() < self.options.chatter {
                bytes.extend(CHATTER[self.random.usize(..CHATTER.len())].bytes().chain([b'\n']));
            }
            if self.random.f64() < self.options.long_line {
                bytes.extend([b'#'; LONG_LINE]);
            }
            let start = bytes.len();
            bytes.extend(line.bytes().chain([b'\n']));
            if self.random.f64() < self.options.corrupt {
                let index = self.random.usize(start..bytes.len());
                bytes[index] ^= 1 << self.random.u8(..8);
            }
        }
        let due = time + self.options.delay;
        if !bytes.is_empty() && self.waiting.len() < MAX_WAITING {
            self.waiting.insert(self.waiting.partition_point(|(earlier, _)| *earlier <= due), (due, bytes));
        }
    }
}
