//! A simulated PLC on three TCP ports, with switches for its faults.

mod control;
mod plc;
mod server;

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::Duration;

use asynd_port::duration;
use asynd_port::sim::probability;

pub(crate) use self::control::Order;
pub(crate) use self::server::Simulator;
use crate::wire;

const VERSION: &str = "Cub_Mon_Proto";
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// As many `INT32` as the length field of a frame allows.
const MAX_LOAD: i64 = (u16::MAX as i64 - wire::SMALLEST_STATES as i64) / 4;
/// The cubicles that db/spss/cubicles.substitutions lists.
const DEMO_CUBICLES: u16 = 3;

/// A simulated Siemens S7 PLC with ITER CODAC's SPSS.
///
/// Lines on standard input steer it while it runs: `fault NAME`, `heal`, `close`, `burst N`, `lose N`, `split on`
/// and `split off`.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Listen on this address
    #[arg(long, value_name = "ADDRESS", default_value_t = LOOPBACK)]
    host: IpAddr,
    /// The TCP port of States and Config (0 picks a free one)
    #[arg(long, value_name = "PORT", default_value_t = 2000)]
    states_port: u16,
    /// The TCP port of Commands (0 picks a free one)
    #[arg(long, value_name = "PORT", default_value_t = 2001)]
    commands_port: u16,
    /// The TCP port of Events (0 picks a free one)
    #[arg(long, value_name = "PORT", default_value_t = 2002)]
    events_port: u16,
    /// The version text in each States frame
    #[arg(long, value_name = "TEXT", default_value = VERSION, value_parser = version)]
    interface_version: String,
    /// States frames a second
    #[arg(long, value_name = "HZ", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rate: u32,
    /// Monitor N cubicles instead of running the reference stand (States only, 62 + 6 N bytes)
    #[arg(long, value_name = "N", conflicts_with = "load", value_parser = clap::value_parser!(u16).range(1..=1000))]
    cubicles: Option<u16>,
    /// Send N INT32 values that each rise by one in every frame (States only, 62 + 4 N bytes)
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_LOAD))]
    load: Option<u16>,
    /// Let only the first N values of --load change
    #[arg(long, value_name = "N", requires = "load")]
    changing: Option<u16>,
    /// How often Evt1 and Evt2 swap ("0s": never)
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration::parse)]
    event_period: Duration,
    /// Start with N events in the queue
    #[arg(long, value_name = "N", default_value_t = 0)]
    burst: u16,
    /// Start with this fault
    #[arg(long, value_name = "NAME")]
    fault: Option<Fault>,
    /// Send each frame in two parts, cut one byte further each time
    #[arg(long)]
    split: bool,
    /// The probability that a frame has one damaged byte
    #[arg(long, value_name = "PROBABILITY", default_value_t = 0.0, value_parser = probability)]
    corrupt: f64,
    /// Seeds --corrupt
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Append a line to this file for each command, and for each Config block that differs from the one before
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Fault {
    /// Another interface version
    Version,
    /// States frames two bytes longer
    Length,
    /// A wrong pattern in the header
    Pattern,
    /// A wrong pattern in the footer
    Footer,
    /// A clock that is an hour ahead
    Clock,
    /// A time stamp that is not BCD
    Bcd,
    /// An alive counter that stands still
    Stuck,
    /// Open connections, but no frames
    Silence,
    /// Every connection is closed
    Closed,
    /// The Commands connection is closed
    CommandsClosed,
    /// The Events connection is closed
    EventsClosed,
}

fn version(text: &str) -> Result<String, String> {
    let fits = text.len() <= wire::VERSION_CAPACITY;
    fits.then(|| text.to_owned()).ok_or_else(|| format!("a version has at most {} bytes", wire::VERSION_CAPACITY))
}

pub async fn run(options: Options) -> io::Result<()> {
    let simulator = Simulator::open(options).await?;
    let mut stdout = io::stdout();
    writeln!(stdout, "{}", simulator.describe())?;
    stdout.flush()?;
    control::listen(simulator.controls())?;
    simulator.serve().await
}

/// Starts the reference stand and a cubicle monitor, and gives their part of the demo's configuration.
pub async fn demo() -> io::Result<String> {
    let stand = Options {
        host: LOOPBACK,
        states_port: 0,
        commands_port: 0,
        events_port: 0,
        interface_version: VERSION.into(),
        rate: 4,
        cubicles: None,
        load: None,
        changing: None,
        event_period: Duration::from_secs(1),
        burst: 0,
        fault: None,
        split: false,
        corrupt: 0.0,
        seed: 0,
        journal: None,
    };
    let cubicles = Simulator::open(Options { rate: 2, cubicles: Some(DEMO_CUBICLES), ..stand.clone() }).await?;
    let stand = Simulator::open(stand).await?;
    let text = format!(
        r#"[ports.P0]
driver = "spss"
{}send_interval = "1s"

[ports.CUB]
driver = "spss"
{}
[[records]]
files = ["db/spss/stand.db", "db/spss/cubicles.substitutions", "db/spss/cubicles.db"]

"#,
        stand.keys(),
        cubicles.keys()
    );
    tokio::spawn(stand.serve());
    tokio::spawn(cubicles.serve());
    Ok(text)
}
