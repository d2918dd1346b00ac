//! An operation as a series of packets, and the rules on which of them may be sent again.

use asynd_port::Alarm;

use super::state::{Preference, Preferences, State};
use crate::codes::Codes;
use crate::config::Supply;
use crate::ramp::Program;
use crate::units::{Address, U14Q2};
use crate::wire::{self, Control, Flags, Mode, RampPart, Reply, Request, Settings};

/// How often a packet that may be repeated is sent.
const TRIES: u32 = 5;
/// How often a series starts again: an upload from its first packet, a setting that the flags don't show.
const ROUNDS: u32 = 8;

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Ping,
    ReadStatus,
    ReadAdc,
    /// Gives standby value and slew rate to a module that was reset.
    Start,
    Prefer(Preference),
    Arm,
    Disarm,
    SetCurrent {
        value: U14Q2,
        amperes: f64,
    },
    Control(Control),
    Trigger,
    Reset(Option<Address>),
    /// Keeps the ramp's place in the queue, under this token, while it compiles.
    Compiling(u64),
    Upload(Program),
}

impl Operation {
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Ping | Self::ReadStatus | Self::ReadAdc)
    }
}

/// What a status must show.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Expect {
    Anything,
    Started,
    Mode(Mode),
    AdcAuto(bool),
    /// A single shot disarms itself, so having fired counts too, provided that the old `triggered` was cleared.
    Armed,
    Disarmed,
    FixedDac,
    LoadedAndDisarmed,
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Status(Expect),
    /// Sent until it is acknowledged or answered.
    Repeat(Request),
    /// Never sent again.
    Once(Request),
    /// Arms a single shot. Never sent again, since a repeat could arm it anew after it has fired.
    ArmOnce(Settings),
    Adc,
    Ramp(RampPart),
}

pub enum Progress {
    /// Send the packet that is now due.
    Continue,
    Done,
    Failed(Alarm),
    /// The device answers nothing.
    Silent,
}

pub struct Job {
    pub operation: Operation,
    steps: Vec<Step>,
    at: usize,
    tries: u32,
    rounds: u32,
    /// Whether a lost packet or a wrong status may send the job back to its start.
    repeatable: bool,
    unacknowledged: bool,
}

/// What a job needs to know of its module.
pub struct Module<'a> {
    pub state: &'a State,
    pub supply: Option<Supply>,
    /// Whether it has had this run's standby value and slew rate.
    pub configured: bool,
    pub codes: &'a Codes,
}

impl Module<'_> {
    fn settings(&self, preferences: Preferences, set: u16, clear: u16) -> Settings {
        let Some(supply) = self.supply else { return Settings { set, clear, ..Settings::default() } };
        Settings {
            set,
            clear,
            adc_averaging: preferences.adc_averaging,
            adc_interval: preferences.adc_interval,
            standby: U14Q2::nearest(supply.units(supply.standby)),
            slew_per_millisecond: supply.slew_per_millisecond(),
        }
    }

    fn change(&self, set: u16, clear: u16) -> Step {
        Step::Repeat(Request::Configure(self.settings(self.state.preferences, set, clear)))
    }

    fn mode_flags(&self, mode: Mode) -> u16 {
        match mode {
            Mode::Each => 0,
            Mode::Once => self.codes.flag.ramp_single,
            Mode::Periodic => self.codes.flag.ramp_periodic,
        }
    }

    fn prefer(&self, change: Preference) -> Vec<Step> {
        let flag = self.codes.flag;
        let (set, all, expect) = match change {
            Preference::Mode(mode) => {
                (self.mode_flags(mode), flag.ramp_single | flag.ramp_periodic, Expect::Mode(mode))
            }
            Preference::AdcAuto(on) => (if on { flag.adc_auto } else { 0 }, flag.adc_auto, Expect::AdcAuto(on)),
            Preference::AdcAveraging(_) | Preference::AdcInterval(_) => (0, 0, Expect::Anything),
        };
        let settings = self.settings(self.state.preferences.with(change), set, all & !set);
        vec![Step::Repeat(Request::Configure(settings)), Step::Status(expect)]
    }

    fn steps(&self, operation: &Operation) -> Vec<Step> {
        let (flag, preferences) = (self.codes.flag, self.state.preferences);
        // A status after each command shows that the module, and not only the router, was there and not in reset.
        let confirm = Step::Status(Expect::Anything);
        match operation {
            Operation::Ping => vec![Step::Repeat(Request::Ping)],
            Operation::ReadStatus | Operation::Compiling(_) => vec![confirm],
            Operation::ReadAdc => vec![confirm, Step::Adc],
            Operation::Start => {
                let set = self.mode_flags(preferences.mode) | if preferences.adc_auto { flag.adc_auto } else { 0 };
                vec![self.change(set, 0), Step::Status(Expect::Started)]
            }
            Operation::Prefer(change) => self.prefer(*change),
            Operation::Arm if preferences.mode == Mode::Once => {
                let settings = self.settings(preferences, flag.trigger_enable, flag.triggered);
                vec![Step::ArmOnce(settings), Step::Status(Expect::Armed)]
            }
            Operation::Arm => vec![self.change(flag.trigger_enable, flag.triggered), Step::Status(Expect::Armed)],
            Operation::Disarm => vec![self.change(0, flag.trigger_enable), Step::Status(Expect::Disarmed)],
            Operation::SetCurrent { value, .. } => {
                // The module moves at its own slew rate, which may stem from an earlier configuration.
                let first = (!self.configured).then(|| self.change(0, 0));
                first
                    .into_iter()
                    .chain([Step::Repeat(Request::SetDac(*value)), Step::Status(Expect::FixedDac)])
                    .collect()
            }
            Operation::Control(line) => vec![Step::Once(Request::Control(*line)), confirm],
            Operation::Trigger => vec![Step::Once(Request::Trigger), confirm],
            Operation::Reset(module) => vec![Step::Once(module.map_or(Request::ResetRouter, Request::ResetModule))],
            Operation::Upload(program) => {
                // An upload leaves `trigger_enable` alone, so an armed module would play the new ramp unasked.
                let disarm = [self.change(0, flag.trigger_enable), Step::Status(Expect::Disarmed)];
                let parts = wire::ramp_parts(&program.blocks, preferences.mode, self.codes).into_iter().map(Step::Ramp);
                disarm.into_iter().chain(parts).chain([Step::Status(Expect::LoadedAndDisarmed)]).collect()
            }
        }
    }
}

impl Job {
    /// Refuses what the module could not carry out now.
    pub fn new(operation: Operation, module: &Module) -> Result<Self, Alarm> {
        let in_reset = module.state.status.is_some_and(|status| status.flags.reset);
        if in_reset && !operation.is_read() && operation != Operation::Start {
            return Err(Alarm::write("the module is still in reset"));
        }
        if matches!(operation, Operation::Arm | Operation::Trigger) && !module.state.ramp_loaded() {
            return Err(Alarm::write("no ramp is loaded"));
        }
        let steps = module.steps(&operation);
        let repeatable = !steps.iter().any(|step| matches!(step, Step::Once(_) | Step::ArmOnce(_)));
        Ok(Self { operation, steps, at: 0, tries: 0, rounds: 0, repeatable, unacknowledged: false })
    }

    pub fn request(&self, flags: Flags) -> Request {
        match &self.steps[self.at] {
            Step::Status(_) => Request::Status,
            Step::Repeat(request) | Step::Once(request) => request.clone(),
            Step::ArmOnce(settings) => Request::Configure(*settings),
            // Each point of a playing ramp starts a conversion, and a second start would spoil it.
            Step::Adc => Request::ReadAdc { trigger: !flags.playing },
            Step::Ramp(part) => Request::Ramp(part.clone()),
        }
    }

    /// Takes the reply that the present packet waits for.
    pub fn answered(&mut self, reply: &Reply) -> Progress {
        match (&self.steps[self.at], reply) {
            (Step::Status(expect), Reply::Status(status)) if !self.is_met(*expect, status.flags) => {
                if self.unacknowledged {
                    return Progress::Failed(unacknowledged());
                }
                self.again(0, Alarm::write("the module did not take the command"))
            }
            (Step::Ramp(_), Reply::Ramp(flags)) if flags.ramp_error => {
                self.again(1, Alarm::write("the module refused the ramp"))
            }
            _ => self.advance(),
        }
    }

    fn is_met(&self, expect: Expect, flags: Flags) -> bool {
        match expect {
            Expect::Anything => true,
            Expect::Started => !flags.reset,
            Expect::Mode(mode) => flags.mode == mode,
            Expect::AdcAuto(on) => flags.adc_auto == on,
            Expect::Armed => {
                flags.ramp_loaded && (flags.armed || flags.triggered && !self.repeatable && !self.unacknowledged)
            }
            Expect::Disarmed => !flags.armed,
            Expect::FixedDac => flags.fixed_dac,
            Expect::LoadedAndDisarmed => flags.ramp_loaded && !flags.armed,
        }
    }

    pub fn timed_out(&mut self) -> Progress {
        self.tries += 1;
        match &self.steps[self.at] {
            Step::Once(_) => Progress::Failed(unacknowledged()),
            Step::ArmOnce(_) => {
                self.unacknowledged = true;
                self.advance()
            }
            // Both go back to the status before them, which finds a dead module and a ramp that has begun to play.
            Step::Ramp(_) => self.again(1, Alarm::timeout("upload failed: packets were lost")),
            Step::Adc => self.again(0, Alarm::timeout("no answer from the ADC")),
            _ if self.tries < TRIES => Progress::Continue,
            Step::Status(_) | Step::Repeat(Request::Ping) => Progress::Silent,
            Step::Repeat(_) => Progress::Failed(unacknowledged()),
        }
    }

    fn advance(&mut self) -> Progress {
        if self.at + 1 == self.steps.len() {
            return Progress::Done;
        }
        (self.at, self.tries) = (self.at + 1, 0);
        Progress::Continue
    }

    fn again(&mut self, from: usize, otherwise: Alarm) -> Progress {
        (self.at, self.tries, self.rounds) = (from, 0, self.rounds + 1);
        if self.repeatable && self.rounds < ROUNDS { Progress::Continue } else { Progress::Failed(otherwise) }
    }
}

fn unacknowledged() -> Alarm {
    Alarm::timeout("outcome unknown: no acknowledgement")
}
