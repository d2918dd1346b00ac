//! The nodes on the simulated bus.

use std::collections::HashMap;
use std::ops::RangeInclusive;

const FANS: u32 = 0x304;
const POWER: u32 = 0x84;
const SENSOR: u32 = 0x10;
/// Nodes that answer a request with the last frame they were sent.
const REGISTERS: RangeInclusive<u32> = 0x100..=0x1FF;

const RUNNING: [u8; 8] = [0x83, 0xB8, 0x31, 0x32, 0x31, 0xFF, 0xFF, 0xFF];
const STOPPED: [u8; 8] = [0, 0, 0, 0, 0, 0xFF, 0xFF, 0xFF];

pub struct Bus {
    powered: bool,
    /// In hundredths of a degree Celsius.
    temperature: i16,
    sequence: u8,
    registers: HashMap<u32, Vec<u8>>,
}

impl Bus {
    pub fn new() -> Self {
        Self { powered: true, temperature: 3100, sequence: 0, registers: HashMap::new() }
    }

    pub fn send(&mut self, id: u32, data: &[u8]) {
        match (id, data) {
            (POWER, [1, ..]) => self.powered = false,
            (POWER, [3, ..]) => self.powered = true,
            _ if REGISTERS.contains(&id) => drop(self.registers.insert(id, data.to_vec())),
            _ => {}
        }
    }

    /// Nothing if no node has this id. A node answers with its own length, whatever was asked for.
    pub fn request(&self, id: u32) -> Option<Vec<u8>> {
        match id {
            FANS => Some(if self.powered { RUNNING } else { STOPPED }.to_vec()),
            SENSOR => Some(self.sensor()),
            _ if REGISTERS.contains(&id) => Some(self.registers.get(&id).cloned().unwrap_or_else(|| vec![0; 8])),
            _ => None,
        }
    }

    /// The frame that the sensor sends by itself. The temperature drifts toward that of the crate's state.
    pub fn broadcast(&mut self) -> (u32, Vec<u8>) {
        let target = if self.powered { 3500 } else { 2100 };
        self.temperature += (target - self.temperature) / 16;
        self.sequence = self.sequence.wrapping_add(1);
        (SENSOR, self.sensor())
    }

    fn sensor(&self) -> Vec<u8> {
        let [low, high] = self.temperature.to_le_bytes();
        vec![self.powered.into(), low, high, self.sequence]
    }
}
