//! The keys of a `c2pak` port, and their checked form.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use asynd_port::{Diagnostic, Endpoint};
use serde::Deserialize;

use crate::codes::Codes;
use crate::units::{Address, TICK, U14Q2};

const DEFAULT_TIMEOUT: Duration = Duration::from_millis(200);
const DEFAULT_POLL: Duration = Duration::from_secs(1);
const DEFAULT_RAMP_STEP: Duration = Duration::from_micros(100);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    endpoint: Endpoint,
    codes: PathBuf,
    listen: Option<SocketAddr>,
    timeout: Option<Span>,
    poll: Option<Span>,
    ramp_step: Option<Span>,
    #[serde(default)]
    modules: BTreeMap<String, ModuleConfig>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
struct Span(#[serde(with = "asynd_port::duration")] Duration);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct ModuleConfig {
    kind: KindName,
    full_scale: Option<f64>,
    standby: Option<f64>,
    slew_rate: Option<f64>,
    max_points: Option<u32>,
    ramp_step: Option<Span>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum KindName {
    Holec,
    BridgeSelect,
}

/// A port's configuration, checked.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The router, as `host:port`.
    pub endpoint: String,
    pub listen: Option<SocketAddr>,
    pub codes: Codes,
    pub timeout: Duration,
    pub poll: Duration,
    pub modules: BTreeMap<Address, Target>,
}

/// What a module is and what it can take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    pub kind: Kind,
    pub max_points: Option<u32>,
    /// Ticks between the points of a slope.
    pub step: u16,
    pub max_data_size: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Holec(Supply),
    BridgeSelect,
}

impl Kind {
    pub fn supply(self) -> Option<Supply> {
        match self {
            Self::Holec(supply) => Some(supply),
            Self::BridgeSelect => None,
        }
    }
}

/// In amperes and amperes a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Supply {
    pub full_scale: f64,
    pub standby: f64,
    pub slew_rate: f64,
}

impl Supply {
    /// Amperes in units of U14Q2, not yet rounded.
    pub fn units(&self, amperes: f64) -> f64 {
        amperes / self.full_scale * f64::from(U14Q2::FULL_SCALE)
    }

    pub fn amperes(&self, units: impl Into<f64>) -> f64 {
        units.into() / f64::from(U14Q2::FULL_SCALE) * self.full_scale
    }

    /// Rounded down, so that the module never moves faster than configured.
    pub fn slew_per_millisecond(&self) -> u16 {
        (self.units(self.slew_rate) / 1000.0) as u16
    }

    pub fn check(self) -> Result<Self, String> {
        let Self { full_scale, standby, slew_rate } = self;
        let slowest = self.amperes(1000.0);
        if !(full_scale.is_finite() && full_scale > 0.0) {
            Err(format!("`full_scale` is {full_scale}; it must be above 0 A"))
        } else if !(0.0..=full_scale).contains(&standby) {
            Err(format!("`standby` is {standby}; it must be from 0 to {full_scale} A"))
        } else if !(1000.0..65_536_000.0).contains(&self.units(slew_rate)) {
            let fastest = slowest * f64::from(u16::MAX);
            Err(format!("`slew_rate` is {slew_rate}; the module takes {:.2} to {fastest:.0} A/s", slowest + 0.005))
        } else {
            Ok(self)
        }
    }
}

/// A ramp step in ticks.
pub fn ramp_step(step: Duration) -> Result<u16, String> {
    let ticks = u16::try_from(step.as_nanos() / TICK.as_nanos()).ok();
    ticks
        .filter(|&ticks| ticks > 0 && TICK * ticks.into() == step)
        .ok_or_else(|| format!("`ramp_step` is {step:?}; it must be a multiple of 10 µs, up to 655.35 ms"))
}

impl ModuleConfig {
    fn check(&self, port_step: Option<Span>, max_data_size: usize) -> Result<Target, String> {
        let kind = match (self.kind, self.full_scale, self.standby, self.slew_rate) {
            (KindName::Holec, Some(full_scale), Some(standby), Some(slew_rate)) => {
                Kind::Holec(Supply { full_scale, standby, slew_rate }.check()?)
            }
            (KindName::Holec, ..) => Err("a holec module needs `full_scale` (A), `standby` (A) and `slew_rate` (A/s)")?,
            (KindName::BridgeSelect, None, None, None) => Kind::BridgeSelect,
            (KindName::BridgeSelect, ..) => {
                Err("a bridge-select module has no `full_scale`, `standby` or `slew_rate`")?
            }
        };
        if self.max_points == Some(0) {
            Err("`max_points` must be 1 or more; leave it out for no limit")?;
        }
        let step = ramp_step(self.ramp_step.or(port_step).map_or(DEFAULT_RAMP_STEP, |span| span.0))?;
        Ok(Target { kind, max_points: self.max_points, step, max_data_size })
    }
}

impl Config {
    pub(crate) fn check(self, name: &str, dir: &Path) -> Result<Setup, Vec<Diagnostic>> {
        let codes = Codes::read(&dir.join(&self.codes));
        let mut errors = codes.as_ref().err().cloned().unwrap_or_default();
        let mut fail = |message: &str| errors.push(Diagnostic::error(format!("port {name}: {message}")));

        if matches!(self.endpoint, Endpoint::Serial(_)) {
            fail("`endpoint` must be the router's \"host:port\"");
        }
        let timeout = self.timeout.map_or(DEFAULT_TIMEOUT, |span| span.0);
        if timeout < Duration::from_millis(1) {
            fail("`timeout` must be 1 ms or more");
        }
        let poll = self.poll.map_or(DEFAULT_POLL, |span| span.0);
        if poll < Duration::from_millis(10) {
            fail("`poll` must be 10 ms or more");
        }
        if self.modules.is_empty() {
            fail(&format!("there is no module; add [ports.{name}.modules.0]"));
        }
        let max_data_size = codes.as_ref().map_or(0, |codes| codes.max_data_size);
        let mut modules = BTreeMap::new();
        for (key, module) in &self.modules {
            let address = key.parse().ok().filter(|_| key.len() == 1).and_then(Address::new);
            match (address, module.check(self.ramp_step, max_data_size)) {
                (None, _) => fail(&format!("module `{key}`: an address is a number from 0 to 7")),
                (Some(address), Err(problem)) => fail(&format!("{address}: {problem}")),
                (Some(address), Ok(target)) => drop(modules.insert(address, target)),
            }
        }
        match (codes, self.endpoint) {
            (Ok(codes), Endpoint::Tcp(endpoint) | Endpoint::Udp(endpoint)) if errors.is_empty() => {
                Ok(Setup { endpoint, listen: self.listen, codes, timeout, poll, modules })
            }
            _ => Err(errors),
        }
    }
}
