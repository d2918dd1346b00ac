mod compiler;
mod config;
mod csv;
mod driver;
mod evaluator;
mod load;
mod session;
mod wire;

use std::path::Path;

use asynd_port::Diagnostic;

use crate::config::{Kind, Setup, Supply, Target};
use crate::ramp::{self, Point, Program};
use crate::units::Address;

const DIPOLE: Supply = Supply { full_scale: 3100.0, standby: 100.0, slew_rate: 7000.0 };
const HOLEC: Target = Target { kind: Kind::Holec(DIPOLE), max_points: None, step: 10, max_data_size: 1024 };
const BRIDGE: Target = Target { kind: Kind::BridgeSelect, ..HOLEC };
const CYCLE: [(f64, f64); 5] = [(0.0, 1000.0), (0.5, 1000.0), (0.8, 2800.0), (4.3, 2800.0), (4.7, 1000.0)];

fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

fn module(number: u32) -> Option<Address> {
    Some(Address::new(number).unwrap())
}

fn points(pairs: &[(f64, f64)]) -> Vec<Point> {
    pairs.iter().map(|&(seconds, value)| Point { seconds, value }).collect()
}

fn program(pairs: &[(f64, f64)], target: &Target) -> Program {
    ramp::compile(&points(pairs), target).unwrap()
}

fn check(keys: &str) -> Result<Setup, Vec<Diagnostic>> {
    let text = format!("codes = 'db/c2pak/simulator-codes.toml'\n{keys}");
    toml::from_str::<crate::Config>(&text).unwrap().check("L3", root())
}

/// The keys for these modules, as the simulator has them: a bridge-select module at 5, and dipoles.
fn modules(numbers: impl IntoIterator<Item = u32>) -> String {
    let keys = |number| match number {
        5 => "modules.5 = { kind = 'bridge-select' }\n".into(),
        _ => format!("modules.{number} = {{ kind = 'holec', full_scale = 3100, standby = 100, slew_rate = 7000 }}\n"),
    };
    numbers.into_iter().map(keys).collect()
}

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}
