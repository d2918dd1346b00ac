//! Times the commands on the largest table, against a simulated unit on a pseudo-terminal.
//!
//! `cargo run --release -p asynd-usi --example usi_largest > /dev/null`

use std::error::Error;
use std::time::{Duration, Instant};

use asynd_port::{BoxFuture, Pvs, Reading, Value};
use asynd_usi::{cli, sim};
use clap::Parser;

#[derive(Parser)]
enum Line {
    Sim(sim::Options),
    #[command(flatten)]
    Interlocks(cli::Command),
}

struct NoDaemon;

impl Pvs for NoDaemon {
    fn get<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Result<Reading, String>> {
        Box::pin(async { Err("there is no daemon".into()) })
    }

    fn put<'a>(&'a self, _: &'a str, _: Value, _: Duration) -> BoxFuture<'a, Result<(), String>> {
        Box::pin(async { Err("there is no daemon".into()) })
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    std::env::set_current_dir(&folder)?;
    for line in [
        "sim --largest --link full",
        "sim --link small",
        "read --endpoint ./full -o largest.csv",
        "check largest.csv",
        "convert largest.csv --to text -o largest.txt",
        "check largest.txt",
        "write largest.txt --endpoint ./small",
    ] {
        let start = Instant::now();
        match Line::try_parse_from(["interlocks"].into_iter().chain(line.split(' ')))? {
            Line::Sim(options) => {
                tokio::spawn(sim::run(options));
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            Line::Interlocks(command) => {
                cli::run(command, &NoDaemon).await.map_err(|findings| format!("{findings:?}"))?;
                eprintln!("{:>6} ms  {line}", start.elapsed().as_millis());
            }
        }
    }
    Ok(())
}
