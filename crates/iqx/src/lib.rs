//! IQX: the power supplies of a GSI ion source, with the loop that protects its cathode.
//!
//! `session` is the device model and does no I/O. `driver` gives it the time, the records' requests and a bus.
//!
//! Internal to asynd; its interface may change in any release.

mod config;
mod driver;
mod session;
pub mod sim;
#[cfg(test)]
mod tests;
mod wire;

use std::path::Path;

use asynd_port::{Diagnostic, Port};

pub use config::Config;

/// Judges the configuration and builds the port. Opens nothing.
pub fn port(name: &str, config: Config, _dir: &Path) -> Result<Port, Vec<Diagnostic>> {
    Ok(Port::new(name, driver::Iqx::new(config.validate(name)?)))
}

/// Feeds the bytes to every parser and decoder of the crate.
#[doc(hidden)]
pub fn fuzz(data: &[u8]) {
    if let Ok(packet) = wire::etherbone::Packet::decode(data) {
        assert_eq!(wire::etherbone::Packet::decode(&packet.encode()), Ok(packet));
    }
    sim::fuzz(data);
    let text = String::from_utf8_lossy(data);
    let _ = session::Saved::parse(&text).map(|saved| saved.to_text());
    let _ = toml::from_str::<Config>(&text).map(|config| config.validate("fuzz"));
}
