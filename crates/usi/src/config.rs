//! The keys of a `usi` port.

use std::time::Duration;

use asynd_port::{Diagnostic, Endpoint, Serial};
use serde::Deserialize;

use crate::wire::Checksum;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub(crate) endpoint: Endpoint,
    #[serde(default)]
    pub(crate) serial: Serial,
    #[serde(default)]
    pub(crate) checksum: Checksum,
    /// Of silence, not of a whole transfer.
    #[serde(default = "default_timeout", with = "asynd_port::duration")]
    pub(crate) timeout: Duration,
}

pub fn default_timeout() -> Duration {
    Duration::from_secs(2)
}

impl Config {
    pub(crate) fn validate(&self) -> Result<(), Vec<Diagnostic>> {
        let rules = [
            (
                matches!(self.endpoint, Endpoint::Udp(_)),
                "USI doesn't run over UDP",
                "use a device path or \"host:port\"",
            ),
            (self.timeout.is_zero(), "the timeout is zero", "give the longest silence to accept, such as \"2s\""),
            (self.serial.baud == Some(0), "the baud rate is zero", "give the unit's speed, such as 115200"),
            (self.serial.bits != 8, "Latin-1 texts need 8 data bits", "leave `bits` out"),
        ];
        let broken = rules.into_iter().filter(|(broken, ..)| *broken);
        let errors: Vec<_> = broken.map(|(_, message, help)| Diagnostic::error(message).help(help)).collect();
        if errors.is_empty() { Ok(()) } else { Err(errors) }
    }
}
