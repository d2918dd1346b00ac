//! The keys of `[ports.NAME]`, and their checked form.

use std::time::Duration;

use asynd_port::{Diagnostic, Endpoint, duration};
use serde::{Deserialize, Deserializer};

use crate::session::SEND_SPACING;
use crate::wire;

const TIMEOUT: Duration = Duration::from_secs(2);
const SEND_INTERVAL: Duration = Duration::from_millis(100);
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    host: String,
    version: String,
    states: Channel,
    config: Option<Block>,
    commands: Option<Channel>,
    events: Option<Channel>,
    #[serde(default = "timeout", with = "duration")]
    timeout: Duration,
    #[serde(default = "send_interval", with = "duration")]
    send_interval: Duration,
    #[serde(default = "max_clock_skew", deserialize_with = "duration_or_off")]
    max_clock_skew: Option<Duration>,
    /// The name of States and Config in links, where it isn't `NAME_cfg`.
    link_port: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Channel {
    port: u16,
    size: u16,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Block {
    size: u16,
}

fn timeout() -> Duration {
    TIMEOUT
}

fn send_interval() -> Duration {
    SEND_INTERVAL
}

fn max_clock_skew() -> Option<Duration> {
    Some(MAX_CLOCK_SKEW)
}

fn duration_or_off<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    match String::deserialize(deserializer)?.as_str() {
        "off" => Ok(None),
        text => duration::parse(text).map(Some).map_err(|why| serde::de::Error::custom(format!("{why}, or \"off\""))),
    }
}

/// A configuration that has passed its checks. A channel that is left out has size 0 and no endpoint.
#[derive(Clone, Debug)]
pub(crate) struct Setup {
    pub name: String,
    pub states_link: String,
    pub commands_link: String,
    pub events_link: String,
    pub version: String,
    pub states: Endpoint,
    pub commands: Option<Endpoint>,
    pub events: Option<Endpoint>,
    pub states_size: usize,
    pub config_size: usize,
    pub commands_size: usize,
    pub events_size: usize,
    pub timeout: Duration,
    pub send_interval: Duration,
    pub max_clock_skew: Option<Duration>,
}

impl Config {
    pub(crate) fn check(self, name: &str) -> Result<Setup, Vec<Diagnostic>> {
        let errors: Vec<_> = self
            .mistakes(name)
            .into_iter()
            .map(|(message, help)| Diagnostic::error(format!("port {name}: {message}")).help(help))
            .collect();
        if errors.is_empty() { Ok(self.into_setup(name)) } else { Err(errors) }
    }

    fn mistakes(&self, name: &str) -> Vec<(String, &'static str)> {
        let mut found = Vec::new();
        let host = self.bare_host();
        let is_name = |text: &str| text.chars().all(|c| c.is_alphanumeric() || "-._".contains(c));
        if host.is_empty() || !(is_name(host) || host.parse::<std::net::Ipv6Addr>().is_ok()) {
            let help = "give the host alone; the TCP ports go in `states`, `commands` and `events`";
            found.push((format!("`host` \"{}\" is not a host name or address", self.host), help));
        }
        if self.version.len() > wire::VERSION_CAPACITY {
            let message =
                format!("`version` has {} bytes; a frame holds {}", self.version.len(), wire::VERSION_CAPACITY);
            found.push((message, "copy InterfaceVersion from the PLC's States block"));
        }
        let channels = [
            ("states", Some(self.states), wire::SMALLEST_STATES),
            ("commands", self.commands, 1),
            ("events", self.events, wire::SMALLEST_EVENT),
        ];
        let mut taken = Vec::new();
        for (key, channel, smallest) in channels {
            let Some(Channel { port, size }) = channel else { continue };
            if usize::from(size) < smallest {
                let help = "give the bytes of the whole frame, with any header and footer";
                found.push((format!("`{key}.size` is {size}; the smallest frame has {smallest}"), help));
            }
            if port == 0 || taken.contains(&port) {
                let help = "each channel has a TCP port of its own, usually 2000, 2001 and 2002";
                found.push((format!("`{key}.port` can't be {port}"), help));
            }
            taken.push(port);
        }
        for (key, time) in [("timeout", self.timeout), ("send_interval", self.send_interval)] {
            if time < SEND_SPACING {
                found.push((format!("`{key}` is {time:?}, less than a PLC cycle"), "give at least \"10ms\""));
            }
        }
        if let Some(link) = &self.link_port
            && (link.is_empty()
                || link.contains([' ', '\t', ',', '(', ')'])
                || matches!(link.strip_prefix(name), Some("_cmd" | "_evt")))
        {
            let help = "give one word that names no other channel, or leave the key out";
            found.push((format!("`link_port` can't be \"{link}\""), help));
        }
        found
    }

    fn bare_host(&self) -> &str {
        self.host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(&self.host)
    }

    fn into_setup(self, name: &str) -> Setup {
        let host = self.bare_host();
        let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
        let endpoint = |channel: Channel| Endpoint::Tcp(format!("{host}:{}", channel.port));
        let size = |channel: Option<Channel>| channel.map_or(0, |channel| channel.size.into());
        Setup {
            name: name.to_owned(),
            states_link: self.link_port.unwrap_or_else(|| format!("{name}_cfg")),
            commands_link: format!("{name}_cmd"),
            events_link: format!("{name}_evt"),
            version: self.version,
            states: endpoint(self.states),
            commands: self.commands.map(endpoint),
            events: self.events.map(endpoint),
            states_size: self.states.size.into(),
            config_size: self.config.map_or(0, |block| block.size.into()),
            commands_size: size(self.commands),
            events_size: size(self.events),
            timeout: self.timeout,
            send_interval: self.send_interval,
            max_clock_skew: self.max_clock_skew,
        }
    }
}

impl Setup {
    /// Port `P0` with all four channels, for fuzzing and tests.
    pub fn reference_stand() -> Self {
        let config = Config {
            host: "127.0.0.1".into(),
            version: "Cub_Mon_Proto".into(),
            states: Channel { port: 2000, size: 64 },
            config: Some(Block { size: 2 }),
            commands: Some(Channel { port: 2001, size: 4 }),
            events: Some(Channel { port: 2002, size: 24 }),
            timeout: TIMEOUT,
            send_interval: SEND_INTERVAL,
            max_clock_skew: Some(MAX_CLOCK_SKEW),
            link_port: None,
        };
        config.into_setup("P0")
    }
}
