//! Times `asynd ramp compile`, reading of the file included: `cargo bench -p asynd-c2pak > /dev/null`.

use std::f64::consts::TAU;
use std::time::{Duration, Instant};

use asynd_c2pak::cli;
use asynd_port::{BoxFuture, Pvs, Reading, Value};
use clap::Parser;

const RUNS: usize = 21;

#[derive(Parser)]
struct Ramp {
    #[command(subcommand)]
    command: cli::Command,
}

struct NoDaemon;

impl Pvs for NoDaemon {
    fn get<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Result<Reading, String>> {
        Box::pin(async { Err("no daemon".into()) })
    }

    fn put<'a>(&'a self, _: &'a str, _: Value, _: Duration) -> BoxFuture<'a, Result<(), String>> {
        Box::pin(async { Err("no daemon".into()) })
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let row = |index: u32| {
        let phase = f64::from(index) / 9999.0;
        format!("{:.6},{:.4}\n", 4.7 * phase, 1600.0 - 1400.0 * (TAU * phase).cos())
    };
    let ramps = [
        ("4.7 s cycle", include_str!("../../../db/c2pak/dipole-cycle.csv").to_owned()),
        ("smooth curve of 10,000 points", (0..10_000).map(row).collect()),
    ];
    let file = tempfile::NamedTempFile::new()?;
    for (name, text) in ramps {
        std::fs::write(&file, text)?;
        let mut times = Vec::new();
        for _ in 0..RUNS {
            let command = Ramp::parse_from(["ramp".as_ref(), "compile".as_ref(), file.path().as_os_str()]).command;
            let start = Instant::now();
            cli::run(command, &NoDaemon).await.map_err(|errors| errors[0].clone())?;
            times.push(start.elapsed());
        }
        times.sort();
        eprintln!("{name}: median {:.2?}, slowest {:.2?}", times[RUNS / 2], times[RUNS - 1]);
    }
    Ok(())
}
