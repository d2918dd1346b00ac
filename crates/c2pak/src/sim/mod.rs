//! A simulated router with modules and supplies, on a UDP socket.

mod memory;
mod module;
mod rack;
mod supply;

use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use asynd_port::duration;
use asynd_port::sim::{period, probability};
use clap::{Args, FromArgMatches};
use tokio::net::UdpSocket;
use tokio::time::Instant;

use crate::codes::Codes;
use crate::units::Address;
pub(crate) use rack::Rack;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Slot {
    Holec,
    BridgeSelect,
    /// Answers nothing
    Empty,
}

#[derive(Clone, Debug, Args)]
#[group(id = "c2pak-simulator")]
pub struct Options {
    /// Listen on this UDP address (port 0 picks a free one)
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:4000")]
    pub(crate) listen: SocketAddr,
    /// Use this codes file instead of the simulator's own numbers
    #[arg(long, value_name = "FILE")]
    pub(crate) codes: Option<PathBuf>,
    /// What sits at addresses 0 to 7
    #[arg(
        long,
        value_name = "KINDS",
        value_delimiter = ',',
        default_value = "holec,holec,holec,holec,holec,bridge-select,holec,holec"
    )]
    pub(crate) modules: Vec<Slot>,
    /// How many points a module's memory holds
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    pub(crate) max_points: usize,
    /// Start with auxiliaries and breakers on
    #[arg(long)]
    pub(crate) powered: bool,
    /// Start with modules that have had their settings, and not in reset
    #[arg(long)]
    pub(crate) configured: bool,
    /// Start with this fault bit (0 to 13) latched in a supply
    #[arg(long, value_name = "MODULE:BIT", value_parser = fault)]
    pub(crate) fault: Vec<(usize, u8)>,
    /// Pulse the hardware trigger line this often
    #[arg(long, value_name = "DURATION", value_parser = period)]
    pub(crate) trigger_every: Option<Duration>,
    /// Reset a module, chosen at random, this often
    #[arg(long, value_name = "DURATION", value_parser = period)]
    pub(crate) reset_every: Option<Duration>,
    /// Lose this share of the datagrams, in both directions
    #[arg(long, value_name = "PROBABILITY", default_value_t = 0.0, value_parser = probability)]
    pub(crate) lose: f64,
    /// Send this share of the datagrams twice
    #[arg(long, value_name = "PROBABILITY", default_value_t = 0.0, value_parser = probability)]
    pub(crate) double: f64,
    /// Send this share of the datagrams late
    #[arg(long, value_name = "PROBABILITY", default_value_t = 0.0, value_parser = probability)]
    pub(crate) late: f64,
    /// How late a late datagram is
    #[arg(long, value_name = "DURATION", default_value = "500ms", value_parser = duration::parse)]
    pub(crate) late_by: Duration,
    /// Damage a byte in this share of the datagrams sent
    #[arg(long, value_name = "PROBABILITY", default_value_t = 0.0, value_parser = probability)]
    pub(crate) corrupt: f64,
    /// Double, delay and damage received datagrams too
    #[arg(long)]
    pub(crate) both_ways: bool,
    /// Seed for the faults
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) seed: u64,
    /// Append a line to this file for each command carried out
    #[arg(long, value_name = "FILE")]
    pub(crate) journal: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        let matches = Self::augment_args(clap::Command::new("c2pak")).get_matches_from(["c2pak"]);
        Self::from_arg_matches(&matches).expect("every flag has a default")
    }
}

fn fault(text: &str) -> Result<(usize, u8), &'static str> {
    let numbers = text.split_once(':').and_then(|(module, bit)| module.parse().ok().zip(bit.parse().ok()));
    numbers
        .filter(|&(module, bit)| module < Address::COUNT && bit < 14)
        .ok_or("give a module (0 to 7) and a bit (0 to 13), as 0:5")
}

pub(crate) struct Simulator {
    socket: UdpSocket,
    rack: Rack,
    journal: Option<File>,
}

impl Simulator {
    pub(crate) async fn open(options: &Options) -> io::Result<Self> {
        if options.modules.len() > Address::COUNT {
            return Err(io::Error::other("a router has eight modules at most"));
        }
        let codes = options.codes.as_deref().map_or_else(|| Ok(Codes::simulator()), Codes::read).map_err(|errors| {
            io::Error::other(errors.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))
        })?;
        let journal =
            options.journal.as_ref().map(|path| File::options().create(true).append(true).open(path)).transpose()?;
        let socket = UdpSocket::bind(options.listen).await?;
        Ok(Self { socket, rack: Rack::new(codes, options, Instant::now().into_std()), journal })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Everything goes to whoever sent last.
    pub(crate) async fn serve(mut self) -> io::Result<()> {
        let (mut buffer, mut peer) = (vec![0; 1 << 16], None);
        loop {
            let deadline = self.rack.deadline().map_or_else(Instant::now, Instant::from_std);
            tokio::select! {
                received = self.socket.recv_from(&mut buffer) => {
                    let (length, sender) = received?;
                    peer = Some(sender);
                    self.rack.receive(&buffer[..length], Instant::now().into_std());
                }
                () = tokio::time::sleep_until(deadline), if self.rack.deadline().is_some() => {
                    self.rack.tick(Instant::now().into_std());
                }
            }
            for line in std::mem::take(&mut self.rack.journal) {
                self.journal.as_mut().map(|file| file.write_all((line + "\n").as_bytes())).transpose()?;
            }
            for (datagram, peer) in
                std::mem::take(&mut self.rack.outbox).into_iter().filter_map(|datagram| Some(datagram).zip(peer))
            {
                // A datagram that can't be sent is one more that is lost.
                let _ = self.socket.send_to(&datagram, peer).await;
            }
        }
    }
}

pub async fn run(options: Options) -> io::Result<()> {
    let simulator = Simulator::open(&options).await?;
    let mut stdout = io::stdout();
    writeln!(stdout, "listening on {}", simulator.address()?)?;
    stdout.flush()?;
    simulator.serve().await
}

/// Starts a rack with its supplies on and a trigger every five seconds, and returns its part of the demo's TOML.
pub async fn demo() -> io::Result<String> {
    let options = Options {
        listen: ([127, 0, 0, 1], 0).into(),
        powered: true,
        trigger_every: Some(Duration::from_secs(5)),
        ..Options::default()
    };
    let simulator = Simulator::open(&options).await?;
    let example = include_str!("../../../../config/c2pak.toml");
    let toml = example.replace("127.0.0.1:4000", &simulator.address()?.to_string()).replace("../db/", "db/");
    tokio::spawn(simulator.serve());
    Ok(toml)
}
