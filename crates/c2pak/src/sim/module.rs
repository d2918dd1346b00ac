//! A simulated L2 module. Its output is worked out from the time whenever someone asks.

use std::time::{Duration, Instant};

use super::memory::Memory;
use super::supply::Supply;
use crate::codes::Codes;
use crate::units::TICK;
use crate::wire::{PONG, Packet};

const LINK_QUALITY: u16 = 100;
const SHORTEST_ADC_INTERVAL: Duration = Duration::from_millis(10);

/// A reply's code, `kdata` and data.
pub type Answer = (u8, u8, Vec<u8>);

#[derive(Clone, Copy)]
enum Output {
    Slewing { from: u16, to: u16, since: Instant },
    Playing { since: Instant },
}

pub struct Module {
    codes: Codes,
    /// Nothing on a bridge-select module.
    supply: Option<Supply>,
    capacity: usize,
    pub memory: Memory,
    pub flags: u16,
    /// The flags as they were in the last status that went out unasked.
    announced: u16,
    output: Output,
    standby: u16,
    slew_per_millisecond: u16,
    adc: u16,
    adc_interval: Duration,
    next_adc: Instant,
    /// What was carried out since the rack last looked.
    pub done: Vec<String>,
}

fn bytes(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

impl Module {
    pub fn new(codes: Codes, supply: Option<Supply>, capacity: usize, in_reset: bool, now: Instant) -> Self {
        let flags = if in_reset { codes.flag.reset } else { 0 };
        Self {
            codes,
            supply,
            capacity,
            memory: Memory::default(),
            flags,
            announced: flags,
            output: Output::Slewing { from: 0, to: 0, since: now },
            standby: 0,
            slew_per_millisecond: u16::MAX,
            adc: 0,
            adc_interval: Duration::from_secs(1),
            next_adc: now,
            done: Vec::new(),
        }
    }

    /// The supply keeps its state.
    pub fn reset(&mut self, now: Instant) {
        *self = Self { announced: 0, ..Self::new(self.codes, self.supply.take(), self.capacity, true, now) };
    }

    fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// The DAC's value; also ends a ramp whose time is over.
    pub fn dac(&mut self, now: Instant) -> u16 {
        match self.output {
            Output::Slewing { from, to, since } => {
                let way = ((now - since).as_secs_f64() * 1e3 * f64::from(self.slew_per_millisecond)) as u16;
                if to > from { from.saturating_add(way).min(to) } else { from.saturating_sub(way).max(to) }
            }
            Output::Playing { since } => {
                let (tick, length) = (((now - since).as_nanos() / TICK.as_nanos()) as u64, self.memory.ticks.max(1));
                let periodic = self.has(self.codes.flag.ramp_periodic);
                let value = self.memory.at(if periodic { tick % length } else { tick }).unwrap_or(0);
                if tick >= length && !periodic {
                    self.flags &= !self.codes.flag.ramp_active;
                    self.output = Output::Slewing { from: value, to: value, since: now };
                }
                value
            }
        }
    }

    fn move_to(&mut self, to: u16, now: Instant) {
        self.output = Output::Slewing { from: self.dac(now), to, since: now };
        self.flags &= !self.codes.flag.ramp_active;
    }

    /// A pulse on the trigger line, or a software trigger.
    pub fn trigger(&mut self, now: Instant) {
        let flag = self.codes.flag;
        self.dac(now);
        if self.has(flag.trigger_enable) && self.has(flag.ramp_data) && !self.has(flag.ramp_active | flag.ramp_error) {
            self.output = Output::Playing { since: now };
            self.flags = (self.flags | flag.ramp_active | flag.triggered) & !flag.fixed_dac;
            if self.has(flag.ramp_single) {
                self.flags &= !flag.trigger_enable;
            }
        }
    }

    pub fn execute(&mut self, packet: &Packet, now: Instant) -> Option<Answer> {
        let Codes { command, reply, control, flag, .. } = self.codes;
        let drives = !self.has(flag.reset);
        self.dac(now);
        match (packet.command, &mut self.supply) {
            (code, _) if code == command.ping => return Some((reply.pong, packet.kdata, PONG.to_vec())),
            (code, _) if code == command.status => return Some(self.status(now)),
            (code, _) if code == command.l2_control => self.configure(packet.words()?, now),
            (code, _) if code == command.ramp => {
                let accepted = drives && self.load(packet, now);
                return Some((reply.ramp, if accepted { 0xFE } else { 0xFD }, bytes(&[self.flags])));
            }
            (code, Some(_)) if code == command.dac_adc => {
                return Some(self.dac_adc(packet.kdata, packet.words()?, now));
            }
            (code, Some(supply)) if code == command.holec_control && drives => {
                self.done.extend(supply.control(packet.kdata, &control, now).map(Into::into));
            }
            (code, Some(_)) if code == command.software_trigger && drives => {
                self.done.push("software_trigger".into());
                self.trigger(now);
            }
            _ => {}
        }
        None
    }

    fn status(&mut self, now: Instant) -> Answer {
        let dac = self.dac(now);
        let (dac, [status, faults]) = self.supply.as_ref().map_or((0, [0; 2]), |supply| (dac, supply.words()));
        (self.codes.reply.status, 0, bytes(&[self.flags, dac, 0, status, faults, LINK_QUALITY]))
    }

    fn configure(&mut self, [set, clear, _averaging, _pad, high, low, standby, slew]: [u16; 8], now: Instant) {
        let flag = self.codes.flag;
        let settable = flag.ramp_single | flag.ramp_periodic | flag.trigger_enable | flag.dac_offset | flag.adc_auto;
        let dac = self.dac(now);
        if let Output::Slewing { to, .. } = self.output {
            self.output =
                Output::Slewing { from: dac, to: if self.has(flag.reset) { standby } else { to }, since: now };
        }
        self.flags =
            (self.flags | set & settable) & !(clear & (settable | flag.ramp_data | flag.triggered)) & !flag.reset;
        (self.standby, self.slew_per_millisecond) = (standby, if self.supply.is_some() { slew } else { u16::MAX });
        self.adc_interval = (TICK * (u32::from(high) << 16 | u32::from(low))).max(SHORTEST_ADC_INTERVAL);
        self.next_adc = self.next_adc.min(now + self.adc_interval);
        self.done.push(format!("l2_control set={set:#06x} clear={clear:#06x} standby={standby} slew={slew}"));
    }

    fn dac_adc(&mut self, options: u8, [value, _]: [u16; 2], now: Instant) -> Answer {
        let Codes { dac_adc, flag, reply, .. } = self.codes;
        if options & dac_adc.dac_set != 0 && !self.has(flag.reset) {
            self.move_to(value, now);
            self.flags = (self.flags | flag.fixed_dac) & !(flag.trigger_enable | flag.triggered);
            self.done.push(format!("dac_set value={value}"));
        }
        let (dac, playing) = (self.dac(now), self.has(flag.ramp_active));
        // Each point of a ramp starts a conversion too, and a second start spoils it.
        let spoilt = playing && options & dac_adc.adc_trigger != 0;
        if playing || options & (dac_adc.dac_set | dac_adc.adc_trigger) != 0 {
            self.adc = self.supply.as_ref().map_or(0, |supply| supply.current(dac));
        }
        let adc = if options & dac_adc.adc_read != 0 { self.adc } else { 0 };
        (reply.dac_adc, if spoilt { dac_adc.adc_read_error } else { 0 }, bytes(&[dac, adc]))
    }

    fn load(&mut self, packet: &Packet, now: Instant) -> bool {
        let Codes { ramp_option: option, flag, .. } = self.codes;
        let (options, count) = (packet.data.get(1).copied().unwrap_or(0), usize::from(packet.kdata));
        let is_first = options & option.first_packet != 0;
        if is_first {
            self.move_to(self.standby, now);
            self.memory = Memory { expected_blocks: count, ..Memory::default() };
            self.flags &= !(flag.ramp_data | flag.ramp_error | flag.ramp_saturated | flag.fixed_dac);
            for (option, flag) in [(option.single, flag.ramp_single), (option.periodic, flag.ramp_periodic)] {
                self.flags = if options & option != 0 { self.flags | flag } else { self.flags & !flag };
            }
            self.flags |= if options & option.active != 0 { flag.trigger_enable } else { 0 };
        }
        let in_order = (is_first || count == self.memory.blocks) && !self.has(flag.ramp_error);
        let sized = (1..=self.codes.max_data_size).contains(&packet.data.len());
        if !(in_order && sized)
            || self.memory.add(&packet.data, &self.codes, self.supply.is_some(), self.capacity).is_none()
        {
            self.flags |= flag.ramp_error;
            return false;
        }
        self.flags |= if self.memory.saturated { flag.ramp_saturated } else { 0 };
        if self.memory.blocks == self.memory.expected_blocks {
            self.flags |= flag.ramp_data;
            self.done.push(format!("ramp blocks={} points={}", self.memory.blocks, self.memory.points.len()));
        }
        true
    }

    /// When the next ADC value goes out by itself.
    pub fn deadline(&self) -> Option<Instant> {
        (self.supply.is_some() && self.has(self.codes.flag.adc_auto)).then_some(self.next_adc)
    }

    /// The packets that are due unasked.
    pub fn news(&mut self, now: Instant) -> Vec<Answer> {
        let Codes { flag, dac_adc, .. } = self.codes;
        let mut news = Vec::new();
        let watched = flag.trigger_enable | flag.triggered | flag.fixed_dac | flag.reset;
        if (std::mem::replace(&mut self.announced, self.flags) ^ self.flags) & watched != 0 {
            news.push(self.status(now));
        }
        if self.deadline().is_some_and(|due| due <= now) {
            self.next_adc = now + self.adc_interval;
            self.dac(now);
            let trigger = if self.has(flag.ramp_active) { 0 } else { dac_adc.adc_trigger };
            news.push(self.dac_adc(dac_adc.adc_read | trigger, [0; 2], now));
        }
        news
    }
}
