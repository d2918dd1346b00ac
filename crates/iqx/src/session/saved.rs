//! The model's part of the saved state, as TOML.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Model;
use super::device::Settings;
use crate::config::Spec;

const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Saved {
    version: u32,
    /// An earlier text that could not be read, kept as it was.
    pub unreadable: Option<String>,
    pub(super) protection: Option<SavedProtection>,
    devices: BTreeMap<String, SavedDevice>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedProtection {
    pub current_from: String,
    pub lowers: String,
    pub on: bool,
    pub threshold: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedDevice {
    address: u8,
    /// In the device's unit, so that a corrected `nominal` keeps its meaning.
    value: f64,
    comparator: bool,
    emergency: bool,
    parked: bool,
    cold: bool,
    pub switching: bool,
}

impl SavedDevice {
    pub fn settings(&self) -> Settings {
        let &Self { value, comparator, emergency, parked, cold, .. } = self;
        Settings { value, comparator, emergency, parked, cold }
    }
}

impl Default for Saved {
    fn default() -> Self {
        Self { version: VERSION, unreadable: None, protection: None, devices: BTreeMap::new() }
    }
}

impl Saved {
    pub fn parse(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Head {
            version: u32,
        }
        let reason = |error: toml::de::Error| error.message().to_owned();
        match toml::from_str::<Head>(text).map_err(reason)?.version {
            VERSION => toml::from_str(text).map_err(reason),
            other => Err(format!("it has version {other}, and this daemon reads version {VERSION}")),
        }
    }

    pub fn to_text(&self) -> String {
        toml::to_string(self).expect("TOML can hold tables of strings, numbers and flags")
    }

    /// A value never follows a name to another card.
    pub(super) fn device(&self, spec: &Spec) -> Option<&SavedDevice> {
        self.devices.get(&spec.name).filter(|saved| saved.address == spec.card.0)
    }
}

impl Model {
    pub fn saved(&self) -> Saved {
        let name = |index: usize| self.devices[index].spec.name.clone();
        let protection = self.protection.as_ref().map(|protection| SavedProtection {
            current_from: name(protection.pair.sensor),
            lowers: name(protection.pair.cathode),
            on: protection.on,
            threshold: protection.threshold,
        });
        let devices = self.devices.iter().map(|device| {
            let Settings { value, comparator, emergency, parked, cold } = device.settings;
            let (address, switching) = (device.spec.card.0, device.switching());
            (device.spec.name.clone(), SavedDevice { address, value, comparator, emergency, parked, cold, switching })
        });
        Saved { protection, devices: devices.collect(), ..Saved::default() }
    }
}
