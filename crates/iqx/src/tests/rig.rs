//! The model joined to the simulated plant, in simulated time.

use std::collections::HashMap;
use std::time::Duration;

use asynd_port::{Alarm, Direction, Severity, Update, Value};

use crate::Config;
use crate::config::Setup;
use crate::session::{CYCLE, Model, Property, Saved, Ticket, Time};
use crate::sim::plant::{Plant, What};
use crate::wire::{Fault, Hardware, Outcome, Sample, Transfer, Word};

/// All five kinds. The names sort in the order of the indices below.
pub const SOURCE: &str = r#"
    bus = { etherbone = "127.0.0.1:60368", base = 0x9000 }
    protection = { current_from = "B", lowers = "A" }
    [devices]
    A = { address = 0x11, kind = "supply", nominal = 10, nominal_second = 100, power_rack = true, transformer = true, comparator = true }
    B = { address = 0x12, kind = "supply", nominal = 2000, nominal_second = 2, limits = [0, 1800] }
    C = { address = 0x13, kind = "hv-supply", nominal = -5000, nominal_second = 0.01 }
    D = { address = 0x14, kind = "pulser", nominal = 100, warm_up = "30s" }
    E = { address = 0x15, kind = "gas", nominal = 10, nominal_second = 10, pressure_polynomial = [1, 2, 3] }
    F = { address = 0x16, kind = "switch" }
"#;
pub const CATHODE: usize = 0;
pub const SENSOR: usize = 1;
pub const HV: usize = 2;
pub const PULSER: usize = 3;
pub const GAS: usize = 4;
pub const SWITCH: usize = 5;

pub const ON: f64 = 0.0;
pub const OFF: f64 = 1.0;

pub fn setup(text: &str) -> Setup {
    toml::from_str::<Config>(text).unwrap().validate("UL3").unwrap()
}

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A function code that a card was sent, with its word or 0. A poll is listed as `C0`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sent {
    pub time: Time,
    pub device: usize,
    pub code: u8,
    pub word: i16,
}

pub struct Rig {
    pub setup: Setup,
    pub model: Model,
    pub plant: Plant,
    pub now: Time,
    pub sent: Vec<Sent>,
    pub answers: HashMap<Ticket, Result<(), Alarm>>,
    /// Answers to the read codes that take the place of the plant's.
    pub forced: HashMap<(usize, u8), u16>,
    pub bus_down: bool,
    /// Writes with these codes fail, once for each entry. The flag says whether they reach the card all the same.
    pub losses: Vec<(u8, bool)>,
    pub transfer_time: Duration,
    pub tickets: u64,
    born: Time,
    next_cycle: Time,
}

impl Rig {
    pub fn cold(setup: Setup, on: bool) -> Self {
        Self {
            model: Model::new(&setup, &Saved::default()),
            plant: Plant::new(&setup, on, 1),
            setup,
            now: Time::ZERO,
            sent: Vec::new(),
            answers: HashMap::new(),
            forced: HashMap::new(),
            bus_down: false,
            losses: Vec::new(),
            transfer_time: Duration::ZERO,
            tickets: 0,
            born: Time::ZERO,
            next_cycle: Time::ZERO,
        }
    }

    /// Past the cold start, halfway between two cycles.
    pub fn started(setup: Setup, on: bool) -> Self {
        let mut rig = Self::cold(setup, on);
        rig.run(1500);
        rig.sent.clear();
        rig
    }

    /// Everything on, and the cathode's comparator too.
    pub fn running() -> Self {
        let mut rig = Self::started(setup(SOURCE), true);
        rig.put(CATHODE, Property::Comparator, 1.0).unwrap();
        rig.sent.clear();
        rig
    }

    pub fn switched_off() -> Self {
        Self::started(setup(SOURCE), false)
    }

    /// A new model from the old one's saved text; the plant goes on.
    pub fn restart(&mut self) {
        self.restart_from(&self.model.saved().to_text());
    }

    pub fn restart_from(&mut self, text: &str) {
        self.model = Model::new(&self.setup, &Saved::parse(text).unwrap());
        (self.born, self.next_cycle) = (self.now, self.now);
    }

    pub fn run(&mut self, milliseconds: u64) {
        let end = self.now + ms(milliseconds);
        while self.step(end) {}
    }

    /// One transfer, or one wait. False once nothing is left to do until `end`.
    pub fn step(&mut self, end: Time) -> bool {
        if self.now > end {
            return false;
        }
        self.plant.advance(self.now);
        if self.now >= self.next_cycle && self.model.cycle_done() {
            self.model.begin_cycle(self.now - self.born);
            self.next_cycle += CYCLE;
        }
        if let Some((device, transfer)) = self.model.next(self.now - self.born) {
            let outcome = self.carry(device, transfer);
            self.now += self.transfer_time;
            self.model.complete(self.now - self.born, outcome);
            self.collect();
            return true;
        }
        let wake = self.model.deadline().map_or(self.next_cycle, |time| self.next_cycle.min(time + self.born));
        assert!(wake > self.now || self.next_cycle <= self.now, "the model has a deadline now, but nothing to do");
        self.now = wake.min(end).max(self.now);
        wake <= end
    }

    fn collect(&mut self) {
        for (ticket, answer) in self.model.take_answers() {
            assert!(self.answers.insert(ticket, answer).is_none(), "{ticket:?} was answered twice");
        }
    }

    fn carry(&mut self, device: usize, transfer: Transfer) -> Outcome {
        if self.bus_down {
            return Err(Fault::Down("no gateway".into()));
        }
        let (code, word) = match transfer {
            Transfer::Poll => (0xC0, 0),
            Transfer::Set(word) => (0x06, word.0),
            Transfer::Function(code) => (code as u8, 0),
            Transfer::EnableInterlock => (0x12, 0),
        };
        self.sent.push(Sent { time: self.now, device, code, word });
        let card = self.setup.devices[device].card;
        let loss = self.losses.iter().position(|(lost, _)| *lost == code).map(|at| self.losses.remove(at).1);
        if transfer != Transfer::Poll && loss != Some(false) {
            self.plant.command(card, code, word as u16);
        }
        if loss.is_some() {
            return Err(Fault::Timeout("lost".into()));
        } else if transfer != Transfer::Poll {
            return Ok(None);
        }
        let mut read = |code| {
            let word = self.plant.command(card, code, 0).ok_or(Fault::Timeout("no answer".into()))?;
            Ok(self.forced.get(&(device, code)).copied().unwrap_or(word))
        };
        let status = Hardware::from_words(read(0xC0)?, read(0xC1)?);
        Ok(Some(Sample { status, first: Word(read(0x81)? as i16), second: Word(read(0x82)? as i16) }))
    }

    pub fn ask(&mut self, device: usize, property: Property, value: f64) -> Ticket {
        self.tickets += 1;
        self.model.write(Ticket(self.tickets), device, property, value);
        self.collect();
        Ticket(self.tickets)
    }

    pub fn emergency(&mut self) -> Ticket {
        self.tickets += 1;
        self.model.emergency(Ticket(self.tickets));
        self.collect();
        Ticket(self.tickets)
    }

    /// Runs until the request is answered. A refusal gives its cause.
    pub fn wait(&mut self, ticket: Ticket) -> Result<(), String> {
        let end = self.now + ms(10_000);
        while !self.answers.contains_key(&ticket) {
            assert!(self.step(end), "no answer");
        }
        self.answers[&ticket].clone().map_err(|alarm| alarm.cause.to_string())
    }

    pub fn put(&mut self, device: usize, property: Property, value: f64) -> Result<(), String> {
        let ticket = self.ask(device, property, value);
        self.wait(ticket)
    }

    pub fn read(&self, device: usize, property: Property) -> Update {
        self.model.read(device, property, Direction::Input)
    }

    pub fn get(&self, device: usize, property: Property) -> f64 {
        self.read(device, property).value.unwrap().as_f64().unwrap()
    }

    pub fn severity(&self, device: usize, property: Property) -> Severity {
        self.read(device, property).alarm.map_or(Severity::None, |alarm| alarm.severity)
    }

    pub fn text(&self, device: usize, property: Property) -> String {
        String::from_utf8(self.read(device, property).value.unwrap().to_bytes().unwrap()).unwrap()
    }

    pub fn words(&self, device: usize, property: Property) -> Vec<i64> {
        let Some(Value::Array(array)) = self.read(device, property).value else { panic!("no array") };
        array.iter().map(|word| word.as_i64().unwrap()).collect()
    }

    /// When the device was sent this code.
    pub fn times(&self, device: usize, code: u8) -> Vec<Time> {
        self.sent.iter().filter(|sent| (sent.device, sent.code) == (device, code)).map(|sent| sent.time).collect()
    }

    /// The device's set values and switching codes, with repeated set values left out.
    pub fn story(&self, device: usize) -> Vec<(u8, i16)> {
        let told = |sent: &&Sent| sent.device == device && matches!(sent.code, 0x01..=0x06 | 0x14 | 0x15);
        let mut story: Vec<_> = self.sent.iter().filter(told).map(|sent| (sent.code, sent.word)).collect();
        story.dedup_by(|one, other| one == other && one.0 == 0x06);
        story
    }

    pub fn violations(&self) -> usize {
        self.plant.events.iter().filter(|event| matches!(event.what, What::Violation(_))).count()
    }
}

#[track_caller]
pub fn assert_refused(result: Result<(), String>, words: &str) {
    let cause = result.expect_err("a refusal");
    assert!(cause.contains(words), "refused with: {cause}");
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64) {
    assert!((actual - expected).abs() <= 1e-3 * expected.abs(), "{actual} is not {expected}");
}
