//! A simulated ion source behind a simulated MIL master, on a UDP socket.

pub(crate) mod master;
pub(crate) mod plant;

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use asynd_port::sim::probability;
use asynd_port::{duration, parse_integer};
use clap::Parser;
use tokio::net::UdpSocket;
use tokio::time::Instant;

use crate::config::Setup;
use crate::wire::Card;
use crate::wire::etherbone::MAX_PACKET;
use master::Master;
use plant::{Faults, Plant};

/// The examples are the one place that says which devices a source has.
const PIG: &str = include_str!("../../../../config/iqx.toml");
const CHORDIS: &str = include_str!("../../../../config/iqx-chordis.toml");
const MEVVA: &str = include_str!("../../../../config/iqx-mevva.toml");
const EXAMPLE_ENDPOINT: &str = "127.0.0.1:60368";

/// A simulated ion source with its power supplies, reached by Etherbone.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Listen on this UDP address (port 0 picks a free one)
    #[arg(long, value_name = "ADDRESS", default_value = EXAMPLE_ENDPOINT)]
    listen: SocketAddr,
    /// The address of the MIL master's registers
    #[arg(long, value_name = "ADDRESS", default_value = "0x9000", value_parser = number::<u32>)]
    base: u32,
    /// Which set of supplies
    #[arg(long, value_name = "NAME", default_value = "pig")]
    source: Source,
    /// Start with every supply switched on and warm
    #[arg(long)]
    on: bool,
    /// This card doesn't answer (may be repeated)
    #[arg(long, value_name = "CARD", value_parser = number::<u8>)]
    absent: Vec<u8>,
    /// This device has no cooling water (may be repeated)
    #[arg(long, value_name = "CARD", value_parser = number::<u8>)]
    interlock: Vec<u8>,
    /// This device is in local mode (may be repeated)
    #[arg(long, value_name = "CARD", value_parser = number::<u8>)]
    local: Vec<u8>,
    /// Begin --absent, --interlock and --local this long after the start
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = duration::parse)]
    fault_after: Duration,
    /// End them after this long
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    fault_for: Option<Duration>,
    /// The probability that interference flips a bit of a card's set value within a second
    #[arg(long, value_name = "PROBABILITY", default_value_t = 0.0, value_parser = probability)]
    interference: f64,
    /// The probability that a datagram is lost, in each direction
    #[arg(long, value_name = "PROBABILITY", default_value_t = 0.0, value_parser = probability)]
    drop: f64,
    /// The probability that an answer has one damaged byte
    #[arg(long, value_name = "PROBABILITY", default_value_t = 0.0, value_parser = probability)]
    corrupt: f64,
    /// Seeds --interference, --drop and --corrupt
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Append a line to this file for each write and function code, each breach of the 600 ms rule and a burn-out
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Source {
    Pig,
    Chordis,
    Mevva,
}

impl Source {
    pub(crate) fn setup(self) -> Setup {
        example_setup(match self {
            Self::Pig => PIG,
            Self::Chordis => CHORDIS,
            Self::Mevva => MEVVA,
        })
    }
}

/// The port `UL3` of one of the project's own example files.
pub(crate) fn example_setup(text: &str) -> Setup {
    let file: toml::Table = text.parse().expect("an example that is TOML");
    let mut keys = file["ports"]["UL3"].as_table().expect("a port's table").clone();
    keys.remove("driver");
    keys.try_into::<crate::Config>().expect("known keys").validate("UL3").expect("a valid example")
}

fn number<T: TryFrom<i64>>(text: &str) -> Result<T, String> {
    let number = parse_integer(text).and_then(|number| number.try_into().ok());
    number.ok_or_else(|| format!("give a decimal or 0x hexadecimal number of {} bits", 8 * size_of::<T>()))
}

pub async fn run(options: Options) -> io::Result<()> {
    let simulator = Simulator::open(options).await?;
    let mut stdout = io::stdout();
    writeln!(stdout, "listening on {}", simulator.address()?)?;
    stdout.flush()?;
    simulator.serve().await
}

/// Starts a PIG source and gives the demo's configuration for it.
pub async fn demo() -> io::Result<String> {
    let simulator = Simulator::with_flags(&["--listen", "127.0.0.1:0", "--on"]).await?;
    let address = simulator.address()?.to_string();
    tokio::spawn(simulator.serve());
    let port = &PIG[PIG.find("[ports.UL3]").unwrap_or(0)..];
    // The simulator shares its threads with the daemon's clients, and the demo should be nearly idle.
    let relaxed = "driver = \"iqx\"\ntimeout = \"500ms\"\nidle_period = \"2s\"";
    Ok(port.replace(EXAMPLE_ENDPOINT, &address).replace("driver = \"iqx\"", relaxed).replace("../db/", "db/"))
}

pub(crate) fn fuzz(datagram: &[u8]) {
    static SETUP: std::sync::LazyLock<Setup> = std::sync::LazyLock::new(|| Source::Pig.setup());
    Master::new(0x9000).answer(datagram, &mut Plant::new(&SETUP, true, 0));
}

pub(crate) struct Simulator {
    options: Options,
    socket: UdpSocket,
    plant: Plant,
    journal: Option<File>,
}

impl Simulator {
    pub(crate) async fn with_flags(flags: &[&str]) -> io::Result<Self> {
        #[derive(Parser)]
        #[command(no_binary_name = true)]
        struct Flags {
            #[command(flatten)]
            options: Options,
        }
        Self::open(Flags::try_parse_from(flags).map_err(io::Error::other)?.options).await
    }

    async fn open(options: Options) -> io::Result<Self> {
        let mut plant = Plant::new(&options.source.setup(), options.on, options.seed);
        plant.interference = options.interference;
        let mut named = options.absent.iter().chain(&options.interlock).chain(&options.local).map(|&card| Card(card));
        if let Some(card) = named.find(|&card| plant.supplies.iter().all(|supply| supply.spec.card != card)) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, format!("this source has no card {card}")));
        }
        let open = |path| OpenOptions::new().create(true).append(true).open(path);
        let journal = options.journal.as_ref().map(open).transpose()?;
        Ok(Self { socket: UdpSocket::bind(options.listen).await?, options, plant, journal })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// The plant catches up when a datagram comes, so an unused simulator costs nothing.
    pub(crate) async fn serve(mut self) -> io::Result<()> {
        let (start, mut master, mut buffer) = (Instant::now(), Master::new(self.options.base), [0; MAX_PACKET]);
        let mut random = fastrand::Rng::with_seed(self.options.seed);
        loop {
            let (length, peer) = self.socket.recv_from(&mut buffer).await?;
            if random.f64() < self.options.drop {
                continue;
            }
            self.plant.advance(start.elapsed());
            self.switch_faults(start.elapsed());
            let answer = master.answer(&buffer[..length], &mut self.plant);
            for event in self.plant.events.drain(..) {
                if let Some(journal) = &mut self.journal {
                    journal.write_all(format!("{event}\n").as_bytes())?;
                }
            }
            let Some(mut answer) = answer.filter(|_| random.f64() >= self.options.drop) else { continue };
            if random.f64() < self.options.corrupt {
                let place = random.usize(..answer.len());
                answer[place] ^= random.u8(1..);
            }
            // An answer that can't be sent is a lost datagram.
            let _ = self.socket.send_to(&answer, peer).await;
        }
    }

    fn switch_faults(&mut self, now: Duration) {
        let Options { absent, interlock, local, fault_after, fault_for, .. } = &self.options;
        let active = now >= *fault_after && fault_for.is_none_or(|length| now < *fault_after + length);
        for supply in &mut self.plant.supplies {
            let named = |cards: &[u8]| active && cards.contains(&supply.spec.card.0);
            supply.faults = Faults { absent: named(absent), interlock: named(interlock), local: named(local) };
        }
    }
}
