//! The simulated PLC's programs, and the frames that they make.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};

use jiff::tz::Offset;

use super::{Fault, Options};
use crate::wire::{self, FOOTER, HEADER};

pub const CONFIG_SIZE: usize = 2;
pub const COMMANDS_SIZE: usize = 4;
pub const EVENT_SIZE: usize = 24;

const EVT1: u8 = 0x01;
const EVT2: u8 = 0x02;
const MOTOR: u8 = 0x04;
const MOTOR_RUN: Millis = 2000;
const COMMAND_BURST: u16 = 1000;
/// Beyond this the oldest event is dropped, which shows as a gap in the counter.
const QUEUED_EVENTS: usize = 30_000;

/// A byte of bits, a byte that aligns the next field, and a `FLOAT32`.
const CUBICLE_SIZE: usize = 6;
const REAR_DOOR: u8 = 0x02;

/// Unix time in milliseconds, the resolution of the PLC's clock.
pub type Millis = i64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Stand,
    Cubicles(usize),
    Load { values: usize, changing: usize },
}

impl Program {
    pub fn of(options: &Options) -> Self {
        match (options.cubicles, options.load) {
            (Some(count), _) => Self::Cubicles(count.into()),
            (_, Some(load)) => Self::Load { values: load.into(), changing: options.changing.unwrap_or(load).into() },
            _ => Self::Stand,
        }
    }

    pub fn states_size(self) -> usize {
        let data = match self {
            Self::Stand => 2,
            Self::Cubicles(count) => CUBICLE_SIZE * count,
            Self::Load { values, .. } => 4 * values,
        };
        wire::SMALLEST_STATES + data
    }
}

pub struct Plc {
    program: Program,
    version: String,
    journal: Option<File>,
    started: Millis,
    frames: u32,
    alive: u16,
    config: Option<[u8; CONFIG_SIZE]>,
    motor_until: Millis,
    status: u8,
    event_counter: u16,
    event_time: Millis,
    events: VecDeque<Vec<u8>>,
}

impl Plc {
    pub fn new(options: &Options, now: Millis) -> io::Result<Self> {
        let open = |path: &std::path::PathBuf| {
            let file = File::options().create(true).append(true).open(path);
            file.map_err(|error| io::Error::new(error.kind(), format!("cannot open {}: {error}", path.display())))
        };
        let mut plc = Self {
            program: Program::of(options),
            version: options.interface_version.clone(),
            journal: options.journal.as_ref().map(open).transpose()?,
            started: now,
            frames: 0,
            alive: 0,
            config: None,
            motor_until: now,
            status: EVT2,
            event_counter: 0,
            event_time: 0,
            events: VecDeque::new(),
        };
        plc.burst(options.burst.max(1), now);
        Ok(plc)
    }

    pub fn states(&mut self, fault: Option<Fault>, now: Millis, frame: &mut Vec<u8>) {
        let has = |wanted| fault == Some(wanted);
        self.frames = self.frames.wrapping_add(1);
        self.alive = self.alive.wrapping_add((!has(Fault::Stuck)).into());
        let size = self.program.states_size() + if has(Fault::Length) { 2 } else { 0 };
        let version = if has(Fault::Version) { if self.version == "V2" { "V3" } else { "V2" } } else { &self.version };
        let time = date_and_time(now + if has(Fault::Clock) { 3_600_000 } else { 0 });

        frame.clear();
        frame.extend(if has(Fault::Pattern) { [0xDE, 0xAD, 0xBE, 0xEF] } else { HEADER });
        frame.extend((size as u16).to_be_bytes());
        frame.extend([wire::VERSION_CAPACITY as u8, version.len() as u8]);
        frame.extend(version.bytes());
        // A real PLC leaves whatever was there before in the rest of the string.
        frame.resize(wire::STATES_ALIVE, b'?');
        frame.extend(self.alive.to_be_bytes());
        frame.extend(if has(Fault::Bcd) { [0xAB; 8] } else { time });
        self.data(now, frame);
        frame.resize(size - FOOTER.len(), 0);
        frame.extend(if has(Fault::Footer) { [0; 4] } else { FOOTER });
    }

    fn data(&self, now: Millis, frame: &mut Vec<u8>) {
        match self.program {
            Program::Stand => {
                frame.extend(i16::from_be_bytes(self.config.unwrap_or_default()).saturating_mul(2).to_be_bytes());
            }
            Program::Cubicles(count) => {
                let seconds = (now - self.started) / 1000;
                for cubicle in 0..count {
                    let visited = cubicle == 1 && seconds % 60 >= 50;
                    let degrees = 24.0 + (cubicle % 5) as f32 + (seconds as f32 / 30.0 + cubicle as f32).sin();
                    frame.extend([if visited { REAR_DOOR } else { 0 }, 0]);
                    frame.extend(((degrees * 10.0).round() / 10.0).to_be_bytes());
                }
            }
            Program::Load { values, changing } => {
                for index in 0..values {
                    let step = if index < changing { self.frames } else { 0 };
                    frame.extend(step.wrapping_add(index as u32).to_be_bytes());
                }
            }
        }
    }

    /// Takes a Config block, and tells whether it is news.
    pub fn configure(&mut self, block: [u8; CONFIG_SIZE]) -> bool {
        let changed = self.config.replace(block) != Some(block);
        if changed {
            self.note(&format!("config {}\n", i16::from_be_bytes(block)));
        }
        changed
    }

    pub fn command(&mut self, frame: [u8; COMMANDS_SIZE], now: Millis) {
        for number in (1..=COMMANDS_SIZE).filter(|number| frame[number - 1] != 0) {
            self.note(&format!("command {number}\n"));
            match number {
                1 => self.motor_until = now + MOTOR_RUN,
                2 => self.motor_until = now,
                3 => self.burst(COMMAND_BURST, now),
                _ => {}
            }
        }
        self.run_motor(now);
    }

    /// Queues an event if the motor has started or stopped, and tells whether it has.
    pub fn run_motor(&mut self, now: Millis) -> bool {
        let changed = (now < self.motor_until) != (self.status & MOTOR != 0);
        if changed {
            self.event(MOTOR, now);
        }
        changed
    }

    /// Swaps Evt1 and Evt2 `count` times, a millisecond apart, and ending now if the events before leave room.
    pub fn burst(&mut self, count: u16, now: Millis) {
        (0..count).rev().for_each(|age| self.event(EVT1 | EVT2, now - Millis::from(age)));
    }

    pub fn lose(&mut self, count: u16) {
        self.event_counter = self.event_counter.wrapping_add(count);
    }

    pub fn next_event(&mut self) -> Option<Vec<u8>> {
        self.events.pop_front()
    }

    fn event(&mut self, toggled: u8, time: Millis) {
        self.status ^= toggled;
        self.event_counter = self.event_counter.wrapping_add(1);
        self.event_time = time.max(self.event_time + 1);
        if self.events.len() == QUEUED_EVENTS {
            self.events.pop_front();
        }
        let (time, counter) = (date_and_time(self.event_time), self.event_counter.to_be_bytes());
        let middle = [self.status, 0, 0, EVENT_SIZE as u8, 0, 0];
        self.events.push_back([&HEADER[..], &time, &counter, &middle, &FOOTER].concat());
    }

    fn note(&mut self, line: &str) {
        if let Some(Err(error)) = self.journal.as_mut().map(|file| file.write_all(line.as_bytes())) {
            eprintln!("error: cannot write the journal: {error}");
        }
    }
}

fn date_and_time(time: Millis) -> [u8; 8] {
    let civil = Offset::UTC.to_datetime(jiff::Timestamp::from_millisecond(time).unwrap_or_default());
    let millis = civil.millisecond();
    let last = millis % 10 * 10 + i16::from(civil.weekday().to_sunday_one_offset());
    let [month, day, hour, minute, second] =
        [civil.month(), civil.day(), civil.hour(), civil.minute(), civil.second()].map(i16::from);
    [civil.year() % 100, month, day, hour, minute, second, millis / 10, last].map(|n| (n / 10 * 16 + n % 10) as u8)
}
