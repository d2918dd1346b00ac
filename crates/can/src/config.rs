//! The keys of a `can` port.

use std::path::Path;
use std::time::Duration;

use asynd_port::{Diagnostic, Endpoint, Parity, Serial};
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub(crate) endpoint: Endpoint,
    #[serde(default)]
    pub(crate) serial: Serial,
    #[serde(default = "millis::<500>", with = "asynd_port::duration")]
    pub(crate) timeout: Duration,
    #[serde(default = "millis::<30>", with = "asynd_port::duration")]
    pub(crate) ack_window: Duration,
    #[serde(default = "millis::<10_000>", with = "asynd_port::duration")]
    pub(crate) resubscribe: Duration,
    #[serde(default = "millis::<60_000>", with = "asynd_port::duration")]
    pub(crate) bus_off_hold: Duration,
    #[serde(default)]
    pub(crate) require_ack: bool,
}

fn millis<const COUNT: u64>() -> Duration {
    Duration::from_millis(COUNT)
}

impl Config {
    /// Settings for a session that has no device.
    pub(crate) fn unopened() -> Self {
        Self {
            endpoint: Endpoint::Serial("/dev/null".into()),
            serial: Serial::default(),
            timeout: millis::<500>(),
            ack_window: millis::<30>(),
            resubscribe: millis::<10_000>(),
            bus_off_hold: millis::<60_000>(),
            require_ack: false,
        }
    }

    pub(crate) fn checked(mut self, name: &str, dir: &Path) -> Result<Self, Vec<Diagnostic>> {
        let mut errors = Vec::new();
        let mut refuse = |message: &str, help: &str| {
            errors.push(Diagnostic::error(format!("port {name}: {message}")).help(help));
        };
        match &mut self.endpoint {
            Endpoint::Udp(_) => refuse(
                "a CAN gateway can't be reached over UDP, where a lost write would look like a success",
                "give a device path or \"host:port\"",
            ),
            Endpoint::Serial(path) => *path = dir.join(&path),
            Endpoint::Tcp(_) => {}
        }
        let durations = [
            ("timeout", self.timeout, "500ms"),
            ("ack_window", self.ack_window, "30ms"),
            ("resubscribe", self.resubscribe, "10s"),
            ("bus_off_hold", self.bus_off_hold, "60s"),
        ];
        for (key, _, usual) in durations.iter().filter(|(_, duration, _)| duration.is_zero()) {
            refuse(&format!("`{key}` is zero"), &format!("the default is \"{usual}\""));
        }
        if self.serial.baud == Some(0) {
            refuse("`baud` is zero", "the first board runs at 38400, HadCon2 at 115200");
        }
        if errors.is_empty() { Ok(self) } else { Err(errors) }
    }

    /// How long these characters occupy the serial line; zero where its speed is unknown.
    pub(crate) fn wire_time(&self, characters: usize) -> Duration {
        let Serial { baud, bits, parity, stop, .. } = self.serial;
        let bits = 1 + u32::from(bits + stop) + u32::from(parity != Parity::None);
        (Duration::from_secs(characters as u64) * bits).checked_div(baud.unwrap_or(0)).unwrap_or_default()
    }
}
