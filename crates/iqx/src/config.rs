//! The keys of `[ports.NAME]`, and the checked [`Setup`] that they become.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use asynd_syntax::{Diagnostic, did_you_mean};
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, Visitor, value::MapAccessDeserializer};

use crate::session::CYCLE;
use crate::wire::{Card, Word};

/// The voltage at a converter's full scale.
const CONVERTER_VOLTS: f64 = 10.0;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    bus: Bus,
    protection: Option<ProtectionKeys>,
    #[serde(default)]
    devices: BTreeMap<String, DeviceKeys>,
    #[serde(default = "default_timeout", with = "asynd_port::duration")]
    timeout: Duration,
    #[serde(default = "default_idle_period", with = "asynd_port::duration")]
    idle_period: Duration,
}

fn default_timeout() -> Duration {
    Duration::from_millis(100)
}

fn default_idle_period() -> Duration {
    CYCLE
}

#[derive(Clone, Debug, PartialEq)]
pub enum Bus {
    Etherbone(Gateway),
    Records,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gateway {
    #[serde(rename = "etherbone")]
    pub endpoint: String,
    pub base: u32,
}

// An untagged enum would hide which key of the table is wrong.
impl<'de> Deserialize<'de> for Bus {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl<'de> Visitor<'de> for Either {
            type Value = Bus;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("\"records\" or { etherbone = \"HOST:PORT\", base = ADDRESS }")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Bus, E> {
                if text == "records" {
                    Ok(Bus::Records)
                } else {
                    Err(E::invalid_value(de::Unexpected::Str(text), &self))
                }
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Bus, A::Error> {
                Gateway::deserialize(MapAccessDeserializer::new(map)).map(Bus::Etherbone)
            }
        }
        deserializer.deserialize_any(Either)
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct ProtectionKeys {
    current_from: String,
    lowers: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct DeviceKeys {
    address: u8,
    kind: Kind,
    nominal: Option<f64>,
    nominal_second: Option<f64>,
    limits: Option<[f64; 2]>,
    #[serde(default)]
    power_rack: bool,
    #[serde(default)]
    transformer: bool,
    #[serde(default)]
    comparator: bool,
    #[serde(default, with = "asynd_port::duration")]
    warm_up: Duration,
    pressure_polynomial: Option<Vec<f64>>,
    wiring: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Supply,
    HvSupply,
    Pulser,
    Gas,
    Switch,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Supply => "supply",
            Self::HvSupply => "hv-supply",
            Self::Pulser => "pulser",
            Self::Gas => "gas",
            Self::Switch => "switch",
        }
    }

    pub fn has_set_value(self) -> bool {
        self != Self::Switch
    }

    pub fn has_actual_values(self) -> bool {
        !matches!(self, Self::Pulser | Self::Switch)
    }

    pub fn is_supply(self) -> bool {
        matches!(self, Self::Supply | Self::HvSupply)
    }
}

/// One device's constants.
#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    pub name: String,
    pub card: Card,
    pub kind: Kind,
    /// Never zero.
    pub nominal: f64,
    pub nominal_second: f64,
    /// The lower one first.
    pub limits: (f64, f64),
    pub power_rack: bool,
    pub transformer: bool,
    pub comparator: bool,
    pub warm_up: Duration,
    pub pressure_polynomial: Option<Vec<f64>>,
    pub wiring: String,
}

impl Spec {
    pub fn word(&self, value: f64) -> Word {
        Word::from_fraction(value / self.nominal)
    }

    pub fn pressure(&self, word: Word) -> f64 {
        let volts = word.fraction() * CONVERTER_VOLTS;
        match &self.pressure_polynomial {
            Some(coefficients) => coefficients.iter().rev().fold(0.0, |sum, coefficient| sum * volts + coefficient),
            None => word.fraction() * self.nominal,
        }
    }
}

/// The two devices of the protection loop, as indices into [`Setup::devices`]. They may be the same.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pair {
    pub sensor: usize,
    pub cathode: usize,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub bus: Bus,
    pub devices: Vec<Spec>,
    pub protection: Option<Pair>,
    pub timeout: Duration,
    pub idle_period: Duration,
}

impl Config {
    pub(crate) fn validate(self, port: &str) -> Result<Setup, Vec<Diagnostic>> {
        let mut errors = Vec::new();
        let mut refuse = |key: &str, message: &str, help: &str| {
            errors.push(Diagnostic::error(format!("ports.{port}.{key}: {message}")).help(help));
        };
        if let Bus::Etherbone(Gateway { endpoint, base }) = &self.bus {
            let has_port = |(host, port): (&str, &str)| !host.is_empty() && port.parse::<u16>().is_ok_and(|n| n != 0);
            if !endpoint.rsplit_once(':').is_some_and(has_port) {
                refuse("bus.etherbone", &format!("`{endpoint}` is not HOST:PORT"), "Etherbone's usual port is 60368");
            }
            if base % 4 != 0 || base.checked_add(8).is_none() {
                refuse("bus.base", "three 32-bit registers can't start here", "give a multiple of 4 below 0xFFFFFFF8");
            }
        }
        if self.timeout.is_zero() {
            refuse("timeout", "no answer can come in no time", "the default is \"100ms\"");
        }
        if !(CYCLE..=Duration::from_secs(10)).contains(&self.idle_period) {
            refuse("idle_period", "out of range", "give \"200ms\" to \"10s\"");
        }
        if self.devices.is_empty() {
            refuse("devices", "the port has no device", &format!("add a table [ports.{port}.devices.NAME]"));
        }
        let mut devices: Vec<Spec> = Vec::new();
        for (name, keys) in self.devices {
            let mut refuse =
                |key: &str, message: &str, help: &str| refuse(&format!("devices.{name}.{key}"), message, help);
            let spec = keys.into_spec(&name, &self.bus, &mut refuse);
            if let Some(other) = devices.iter().find(|other| other.card == spec.card) {
                refuse(
                    "address",
                    &format!("{} has card {} too", other.name, spec.card),
                    "each device has its own card",
                );
            }
            if let Some(other) = devices.iter().find(|other| !spec.wiring.is_empty() && other.wiring == spec.wiring) {
                refuse("wiring", &format!("{} has the same prefix", other.name), "each device has its own records");
            }
            devices.push(spec);
        }
        let mut supply = |key: &str, name: &str| {
            let index = devices.iter().position(|spec| spec.name == name && spec.kind.is_supply());
            if index.is_none() {
                let supplies = devices.iter().filter(|spec| spec.kind.is_supply()).map(|spec| spec.name.as_str());
                refuse(key, &format!("`{name}` is no supply or hv-supply of this port"), &did_you_mean(name, supplies));
            }
            index
        };
        let protection = self.protection.and_then(|keys| {
            let sensor = supply("protection.current_from", &keys.current_from);
            let cathode = supply("protection.lowers", &keys.lowers);
            Some(Pair { sensor: sensor?, cathode: cathode? })
        });
        let setup = Setup { bus: self.bus, devices, protection, timeout: self.timeout, idle_period: self.idle_period };
        if errors.is_empty() { Ok(setup) } else { Err(errors) }
    }
}

impl DeviceKeys {
    fn into_spec(self, name: &str, bus: &Bus, refuse: &mut dyn FnMut(&str, &str, &str)) -> Spec {
        let kind = self.kind;
        let mut scale = |key: &str, given: Option<f64>, needed: bool| match given {
            Some(scale) if scale.is_normal() => scale,
            None if !needed => 1.0,
            _ => {
                refuse(key, "a number other than zero is needed", "give the value at the converter's word 32767");
                1.0
            }
        };
        let nominal = scale("nominal", self.nominal, kind.has_set_value());
        let nominal_second = scale("nominal_second", self.nominal_second, kind.has_actual_values());
        let [one, other] = self.limits.unwrap_or([0.0, nominal]);
        if !(one.abs() <= nominal.abs() && other.abs() <= nominal.abs()) {
            refuse("limits", &format!("they reach past the nominal value {nominal}"), "the DAC can't go that far");
        }
        match &self.pressure_polynomial {
            Some(_) if kind != Kind::Gas => refuse("pressure_polynomial", "only a gas device has one", "remove it"),
            Some(terms) if terms.is_empty() || terms.iter().any(|term| !term.is_finite()) => {
                refuse("pressure_polynomial", "finite coefficients are needed", "write [c0, c1, ...]");
            }
            _ => {}
        }
        if self.comparator && !kind.has_set_value() {
            refuse("comparator", "a switch has no set value to compare", "remove it");
        }
        let wiring = self.wiring.unwrap_or_default();
        match bus {
            Bus::Records if wiring.is_empty() => {
                refuse("wiring", "the records bus needs it", "give the prefix of the device's records: \"PLC:KNG:\"");
            }
            Bus::Etherbone(_) if !wiring.is_empty() => refuse("wiring", "only the records bus uses it", "remove it"),
            _ => {}
        }
        Spec {
            name: name.to_owned(),
            card: Card(self.address),
            kind,
            nominal,
            nominal_second,
            limits: (one.min(other), one.max(other)),
            power_rack: self.power_rack,
            transformer: self.transformer,
            comparator: self.comparator,
            warm_up: self.warm_up,
            pressure_polynomial: self.pressure_polynomial,
            wiring,
        }
    }
}
