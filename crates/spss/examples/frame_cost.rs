//! The driver's own CPU time for each States frame, with records that do nothing but count.
//!
//!     cargo run --release -p asynd-spss --example frame_cost

use std::error::Error;
use std::net::TcpListener;
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use asynd_port::testing::binding;
use asynd_port::{Direction, Field, Format, Interface, Record, Records, Services, Update, Value};
use clap::Parser;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};

const VALUES: u64 = 1000;
const SIZE: u64 = 62 + 4 * VALUES;
const RATE: u64 = 100;
const SECONDS: u64 = 5;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: asynd_spss::sim::Options,
}

#[derive(Default)]
struct Counter(AtomicU64);

impl Record for Counter {
    fn push(&self, update: Update) {
        self.0.store(self.0.load(Ordering::Relaxed) + u64::from(update.value.is_some()), Ordering::Relaxed);
    }
    fn initialize(&self, _: Update) {}
    fn complete(&self, _: Update) {}
    fn setpoint(&self) -> Option<Value> {
        None
    }
    fn formatted(&self, _: Format) -> Option<Value> {
        None
    }
    fn on_interrupt(&self) -> bool {
        true
    }
}

impl Records for Counter {
    fn find(&self, _: &str) -> Option<Arc<dyn Field>> {
        None
    }
}

/// Nanoseconds that this thread has run, in the kernel too.
fn cpu_time() -> Result<u64, Box<dyn Error>> {
    Ok(std::fs::read_to_string("/proc/thread-self/schedstat")?.split(' ').next().unwrap_or("").parse()?)
}

/// Starts a simulator on a thread of its own, and gives its TCP port.
fn start_plc(changing: u64) -> Result<(Runtime, u16), Box<dyn Error>> {
    let tcp_port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    let flags = format!("sim --states-port {tcp_port} --load {VALUES} --changing {changing} --rate {RATE}");
    let plc = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    plc.spawn(asynd_spss::sim::run(Arguments::parse_from(flags.split(' ')).options));
    Ok((plc, tcp_port))
}

/// What it costs to wake up and read a frame, with no driver.
async fn measure_bare_socket() -> Result<(), Box<dyn Error>> {
    let (plc, tcp_port) = start_plc(0)?;
    tokio::time::sleep(Duration::from_secs(1)).await;
    let mut stream = TcpStream::connect(("127.0.0.1", tcp_port)).await?;
    let (mut buffer, mut bytes, before) = (vec![0; 1 << 16], 0, cpu_time()?);
    while bytes < SIZE * RATE * SECONDS {
        bytes += NonZero::new(stream.read(&mut buffer).await?).ok_or("the simulator has gone")?.get() as u64;
    }
    println!("a bare socket: {} ns for each frame", (cpu_time()? - before) / (bytes / SIZE));
    plc.shutdown_background();
    Ok(())
}

async fn measure(changing: u64) -> Result<(), Box<dyn Error>> {
    let (plc, tcp_port) = start_plc(changing)?;
    let keys =
        format!("host = '127.0.0.1'\nversion = 'Cub_Mon_Proto'\nstates = {{ port = {tcp_port}, size = {SIZE} }}");
    let port = asynd_spss::port("P0", toml::from_str(&keys)?, Path::new(".")).map_err(|errors| errors[0].clone())?;
    let (updates, frames) = (Arc::new(Counter::default()), Arc::new(Counter::default()));
    let mut plan = port.plan();
    for index in 0..VALUES {
        let link = format!("@asyn(P0_cfg {})INT32", 58 + 4 * index);
        plan.bind(binding(&format!("v{index}"), Direction::Input, Interface::Int32, &link), updates.clone())?;
    }
    plan.bind(binding("alive", Direction::Input, Interface::Int32, "@asyn(P0)ALIVE"), frames.clone())?;
    plan.commit();
    let task = tokio::spawn(port.run(Services { records: updates.clone(), store: None }));
    port.started();

    tokio::time::sleep(Duration::from_secs(1)).await;
    let take = |counter: &Counter| counter.0.swap(0, Ordering::Relaxed);
    let (_, _, before) = (take(&updates), take(&frames), cpu_time()?);
    tokio::time::sleep(Duration::from_secs(SECONDS)).await;
    let (updates, frames, spent) = (take(&updates), take(&frames), cpu_time()? - before);
    task.abort();
    plc.shutdown_background();
    let each = spent.checked_div(frames).ok_or("no frame came")?;
    println!("{changing} of {VALUES} values change: {frames} frames, {updates} updates, {each} ns for each frame");
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    measure_bare_socket().await?;
    for changing in [0, 10, VALUES] {
        measure(changing).await?;
    }
    Ok(())
}
