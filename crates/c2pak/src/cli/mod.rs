//! `asynd ramp compile`, `plot` and `load`.

mod load;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use asynd_port::{Diagnostic, Pvs, duration};
use asynd_syntax::{Location, Source};

use crate::config::{self, Kind, Supply, Target};
use crate::ramp::csv::{self, Decimal};
use crate::ramp::{self, Point, Problem, Program, Shape};
use crate::units::{TICKS_PER_SECOND, U14Q2};

#[derive(Clone, Debug, clap::Subcommand)]
pub enum Command {
    /// Check and compile a ramp, and print its blocks, points and worst error
    Compile {
        #[command(flatten)]
        input: Input,
    },
    /// Draw request, playback and error as SVG
    Plot {
        #[command(flatten)]
        input: Input,
        /// Write to this file instead of standard output
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Upload ramps through the daemon, and arm the modules once all have loaded
    Load(load::Load),
}

/// A ramp file and the module that it is meant for. The defaults are those of the ELSA dipole supply.
#[derive(Clone, Debug, clap::Args)]
pub struct Input {
    /// A CSV file with rows of time (s) and current (A)
    file: PathBuf,
    /// The file's decimal mark, where the file leaves that open
    #[arg(long)]
    decimal: Option<Decimal>,
    /// Take all limits from this module of a running daemon, named by its record prefix
    #[arg(long, value_name = "MODULE",
          conflicts_with_all = ["full_scale", "slew_rate", "max_points", "ramp_step", "bridge_select"])]
    like: Option<String>,
    /// The supply's full scale
    #[arg(long, value_name = "A", default_value_t = 3100.0)]
    full_scale: f64,
    /// The steepest slope allowed
    #[arg(long, value_name = "A/s", default_value_t = 7000.0)]
    slew_rate: f64,
    /// How many points the module holds [default: no limit]
    #[arg(long, value_name = "N")]
    max_points: Option<u32>,
    /// The time between the points of a slope
    #[arg(long, value_name = "DURATION", default_value = "100us", value_parser = duration::parse)]
    ramp_step: Duration,
    /// The ramp has levels of 0 and 1, for a bridge-select module
    #[arg(long, conflicts_with_all = ["full_scale", "slew_rate", "ramp_step"])]
    bridge_select: bool,
}

impl Input {
    async fn compile(&self, pvs: &dyn Pvs) -> Result<Compiled, Vec<Diagnostic>> {
        let target = match &self.like {
            Some(module) => load::target(module, pvs).await.map_err(|error| vec![error])?,
            None => self.target().map_err(|problem| vec![Diagnostic::error(problem)])?,
        };
        Compiled::new(&self.file, self.decimal, target)
    }

    fn target(&self) -> Result<Target, String> {
        let supply = Supply { full_scale: self.full_scale, standby: 0.0, slew_rate: self.slew_rate };
        let kind = if self.bridge_select { Kind::BridgeSelect } else { Kind::Holec(supply.check()?) };
        Ok(Target { kind, max_points: self.max_points, step: config::ramp_step(self.ramp_step)?, max_data_size: 1024 })
    }
}

struct Compiled {
    points: Vec<Point>,
    program: Program,
    target: Target,
}

impl Compiled {
    fn new(file: &Path, decimal: Option<Decimal>, target: Target) -> Result<Self, Vec<Diagnostic>> {
        let source = Source::read(file).map_err(|error| vec![error])?;
        let csv::Table { points, lines } = csv::read(&source, decimal)?;
        let placed = |Problem { point, message }| {
            let whole = || Location::new(source.name.clone(), 0, "");
            Diagnostic::error(message).at(point.map_or_else(whole, |index: usize| source.line(lines[index])))
        };
        let program =
            ramp::compile(&points, &target).map_err(|problems| problems.into_iter().map(placed).collect::<Vec<_>>())?;
        let (first, last) = (points[0].value, points[points.len() - 1].value);
        if target.kind.supply().is_some_and(|supply| supply.units(first - last).abs() > U14Q2::DAC_STEP) {
            let warning = Diagnostic::warning(format!(
                "the ramp ends at {last} A and starts at {first} A, so a repeat is a step"
            ));
            let _ = writeln!(std::io::stderr(), "{}", warning.at(Location::new(source.name.clone(), 0, "")));
        }
        Ok(Self { points, program, target })
    }

    fn summary(&self) -> String {
        let program = &self.program;
        let sizes = format!("{} blocks, {} points, {} s", program.blocks.len(), program.points(), program.seconds());
        match self.target.kind {
            Kind::BridgeSelect => sizes,
            Kind::Holec(supply) => {
                let (amperes, steps) = (supply.amperes(program.worst_error), program.worst_error / U14Q2::DAC_STEP);
                format!("{sizes}, worst error {amperes:.3} A ({steps:.2} DAC steps)")
            }
        }
    }

    fn listing(&self) -> String {
        let mut text = match self.target.kind {
            Kind::BridgeSelect => "for a bridge-select module\n".into(),
            Kind::Holec(supply) => format!("for a supply of {} A and {} A/s\n", supply.full_scale, supply.slew_rate),
        };
        text += "block  type          start (s)  points  step (ms)\n";
        for (index, block) in self.program.blocks.iter().enumerate() {
            let shape = match block.shape {
                Shape::Constant(_) => "constant",
                Shape::Polynomial { .. } => "polynomial",
                Shape::Direct(_) => "direct",
            };
            let (start, step) =
                (f64::from(block.start) / TICKS_PER_SECOND, f64::from(block.dt) / TICKS_PER_SECOND * 1e3);
            text += &format!("{:5}  {shape:10}  {start:11.5}  {:6}  {step:9.2}\n", index + 1, block.points);
        }
        text + &self.summary() + "\n"
    }
}

fn print(text: &str) -> Result<(), Vec<Diagnostic>> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(vec![Diagnostic::error(format!("cannot write the result: {error}"))])
        }
        _ => Ok(()),
    }
}

pub async fn run(command: Command, pvs: &dyn Pvs) -> Result<(), Vec<Diagnostic>> {
    match command {
        Command::Compile { input } => print(&input.compile(pvs).await?.listing()),
        Command::Plot { input, output } => {
            let compiled = input.compile(pvs).await?;
            let title = format!("{}: {}", input.file.file_name().unwrap_or_default().display(), compiled.summary());
            let svg = ramp::plot::svg(&title, &compiled.points, &compiled.program, compiled.target.kind);
            let Some(path) = output else { return print(&svg) };
            std::fs::write(&path, svg)
                .map_err(|error| vec![Diagnostic::error(format!("cannot write {}: {error}", path.display()))])
        }
        Command::Load(load) => print(&load.run(pvs).await?),
    }
}
