//! The `can` driver: CAN frames through a HADControl (HadCon) serial gateway.
//!
//! Internal to asynd; its interface may change in any release.

mod config;
mod driver;
mod listeners;
mod point;
mod session;
pub mod sim;
mod wire;

#[cfg(test)]
mod tests;

use std::path::Path;

use asynd_port::{Diagnostic, Port};

pub use config::Config;

/// Builds the port and opens nothing. A relative device path starts at `dir`.
pub fn port(name: &str, config: Config, dir: &Path) -> Result<Port, Vec<Diagnostic>> {
    Ok(Port::new(name, driver::Can::new(config.checked(name, dir)?)))
}

/// Feeds the bytes to every parser of the crate.
#[doc(hidden)]
pub fn fuzz(data: &[u8]) {
    session::fuzz(data);
    point::fuzz(data);
    sim::fuzz(data);
}
