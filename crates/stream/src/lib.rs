//! The `stream` driver: StreamDevice's protocol language over serial lines, TCP and UDP.
//!
//! `protocol` reads files into steps, whose strings are `message`s made of `format`s. The `interpreter` runs one
//! protocol, the `session` shares the line among many, and the `driver` joins them to the device and, through
//! `access`, to the records.
//!
//! Internal to asynd; its interface may change in any release.

mod access;
mod config;
mod driver;
mod format;
mod fuzzing;
mod interpreter;
mod message;
mod protocol;
mod session;
pub mod sim;
#[cfg(test)]
mod tests;
mod wire;

use std::path::Path;

use asynd_port::{Diagnostic, Port};

pub use config::Config;
#[doc(hidden)]
pub use fuzzing::fuzz;

/// Opens no device. Relative paths start from `dir`.
pub fn port(name: &str, config: Config, dir: &Path) -> Result<Port, Vec<Diagnostic>> {
    driver::Stream::new(name, config, dir).map(|driver| Port::new(name, driver))
}

/// Checks a protocol file by itself, as far as that can be done without the arguments that records give.
pub fn check_file(path: &Path) -> Vec<Diagnostic> {
    protocol::File::read(path).map_or_else(|error| vec![error], |file| file.check())
}
