//! The traffic of one module, or of the router: a queue of operations, with one packet in flight.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use asynd_port::{Alarm, Backoff};

use super::job::{Job, Module, Operation, Progress};
use super::state::{Life, State, Upload};
use super::{Action, Shared};
use crate::config::Supply;
use crate::units::{Address, U14Q2};
use crate::wire::{Reply, Request, Status};

/// A supply ignores a control command within 100 ms of the last one.
const CONTROL_GAP: Duration = Duration::from_millis(120);
/// The time allowed for each point of a ramp packet, which the module computes in software floating point.
const TIME_FOR_A_POINT: Duration = Duration::from_micros(20);
/// A command that has waited this long is no longer what its sender expects to happen.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Unasked packets can't be dated, so a poll follows each this soon.
const RECHECK: Duration = Duration::from_millis(100);
const MAX_QUEUED: usize = 256;
const REMEMBERED_IDS: usize = 256;

struct Queued<T> {
    operation: Operation,
    tickets: Vec<T>,
    since: Instant,
}

struct Running<T> {
    job: Job,
    tickets: Vec<T>,
    request: Request,
    id: u16,
    sent: Instant,
    deadline: Instant,
}

pub struct Lane<T> {
    pub address: Option<Address>,
    pub state: State,
    pub next_poll: Instant,
    /// Whether a record depends on polls for the measured current.
    watch_adc: bool,
    supply: Option<Supply>,
    queue: VecDeque<Queued<T>>,
    running: Option<Running<T>>,
    /// The ids of the last status and ADC requests. A packet with one of them is a late answer, and not news.
    asked: VecDeque<u16>,
    next_control: Instant,
    next_adc: Instant,
    backoff: Backoff,
    needs_start: bool,
    configured: bool,
}

impl<T> Lane<T> {
    pub fn new(address: Option<Address>, supply: Option<Supply>, now: Instant) -> Self {
        Self {
            address,
            state: State::default(),
            watch_adc: false,
            next_poll: now,
            supply,
            queue: VecDeque::new(),
            running: None,
            asked: VecDeque::new(),
            next_control: now,
            next_adc: now,
            backoff: Backoff::default(),
            needs_start: false,
            configured: false,
        }
    }

    fn name(&self) -> String {
        self.address.map_or("the router".into(), |address| address.to_string())
    }

    pub fn submit(&mut self, operation: Operation, ticket: T, now: Instant, shared: &mut Shared<T>) {
        let full = self.queue.len() >= MAX_QUEUED;
        // Reads may share a packet that is not yet sent, unless a write lies between them.
        let mut reads = self.queue.iter_mut().rev().take_while(|queued| queued.operation.is_read());
        match reads.find(|queued| queued.operation == operation) {
            Some(queued) => queued.tickets.push(ticket),
            None if full => shared.finish(vec![ticket], Err(Alarm::write("too many commands are waiting"))),
            None => self.queue.push_back(Queued { operation, tickets: vec![ticket], since: now }),
        }
    }

    pub fn compiled(&mut self, token: u64, result: Result<Operation, Alarm>, shared: &mut Shared<T>) {
        let Some(index) = self.queue.iter().position(|queued| queued.operation == Operation::Compiling(token)) else {
            return;
        };
        match result {
            Ok(operation) => self.queue[index].operation = operation,
            Err(alarm) => self
                .queue
                .remove(index)
                .into_iter()
                .for_each(|queued| shared.finish(queued.tickets, Err(alarm.clone()))),
        }
    }

    /// When the operation at the head of the queue may start.
    fn head_due(&self) -> Option<Instant> {
        let head = self.queue.front().filter(|_| self.state.life == Life::Alive)?;
        Some(match head.operation {
            Operation::Compiling(_) => head.since + LONGEST_WAIT,
            Operation::Control(_) => self.next_control,
            _ => head.since,
        })
    }

    pub fn deadline(&self) -> Instant {
        match &self.running {
            Some(running) => running.deadline,
            None => self.head_due().into_iter().fold(self.poll_due(), Instant::min),
        }
    }

    pub fn tick(&mut self, now: Instant, shared: &mut Shared<T>) {
        if let Some(mut running) = self.running.take_if(|running| running.deadline <= now) {
            let progress = match self.state.life {
                Life::Lost(_) => Progress::Silent,
                _ => running.job.timed_out(),
            };
            self.proceed(running, progress, now, shared);
        }
        while self.running.is_none() {
            let (operation, tickets) = if std::mem::take(&mut self.needs_start) {
                (Operation::Start, Vec::new())
            } else if self.poll_due() <= now {
                (self.poll(now + shared.setup.poll / 2), Vec::new())
            } else if let Some(head) = self.head_due().filter(|due| *due <= now).and_then(|_| self.queue.pop_front()) {
                if !head.operation.is_read() && now >= head.since + LONGEST_WAIT {
                    shared.finish(head.tickets, Err(Alarm::timeout("not sent: waited too long")));
                    continue;
                }
                (head.operation, head.tickets)
            } else {
                return;
            };
            let module = Module {
                state: &self.state,
                supply: self.supply,
                configured: self.configured,
                codes: &shared.setup.codes,
            };
            match Job::new(operation, &module) {
                Ok(job) => self.send(job, tickets, now, shared),
                Err(alarm) => shared.finish(tickets, Err(alarm)),
            }
        }
    }

    pub fn watch_adc(&mut self, watch: bool) {
        if watch && !self.watch_adc {
            // The last reading may be of any age.
            self.state.adc = None;
        }
        self.watch_adc = watch;
    }

    /// Any answered status puts off the next poll, and any ADC value the next reading.
    fn poll_due(&self) -> Instant {
        if self.watch_adc && self.state.life == Life::Alive {
            self.next_poll.min(self.next_adc)
        } else {
            self.next_poll
        }
    }

    /// Takes the ADC along if that is due before `soon`.
    fn poll(&self, soon: Instant) -> Operation {
        match self.address {
            None => Operation::Ping,
            Some(_) if self.watch_adc && self.next_adc <= soon => Operation::ReadAdc,
            Some(_) => Operation::ReadStatus,
        }
    }

    fn send(&mut self, job: Job, tickets: Vec<T>, now: Instant, shared: &mut Shared<T>) {
        let request = job.request(self.state.status.unwrap_or_default().flags);
        let id = shared.send(self.address, &request);
        let mut deadline = now + shared.setup.timeout;
        match &request {
            Request::Ramp(part) => {
                deadline += TIME_FOR_A_POINT * part.points;
                self.state.upload = Upload::Running;
            }
            Request::Status | Request::SetDac(_) | Request::ReadAdc { .. } => {
                self.asked.truncate(REMEMBERED_IDS - 1);
                self.asked.push_front(id);
            }
            _ => {}
        }
        if matches!(request, Request::SetDac(_)) {
            self.state.setpoint = None;
        }
        self.running = Some(Running { job, tickets, request, id, sent: now, deadline });
    }

    pub fn awaits(&self, id: u16) -> bool {
        self.running.as_ref().is_some_and(|running| running.id == id)
    }

    pub fn receive(&mut self, id: u16, reply: Reply, now: Instant, shared: &mut Shared<T>) {
        let Some(mut running) = self.running.take_if(|running| running.id == id && ends(&running.request, &reply))
        else {
            return self.unasked(id, reply, now, shared);
        };
        let mut was_reset = false;
        match (&running.request, reply) {
            (_, Reply::Status(status)) => {
                was_reset = self.take_status(status, shared);
                self.state.round_trip = Some(now - running.sent);
                self.revive(now, shared);
            }
            (_, Reply::Pong) => {
                self.state.round_trip = Some(now - running.sent);
                if self.address.is_none() {
                    self.revive(now, shared);
                }
            }
            (Request::ReadAdc { .. }, Reply::Adc(value)) => self.take_adc(value, now, shared),
            (Request::Configure(_), _) => self.configured = true,
            _ => {}
        }
        let progress = match running.job.answered(&reply) {
            _ if was_reset && !running.job.operation.is_read() => Progress::Failed(self.reset_alarm()),
            progress => progress,
        };
        self.proceed(running, progress, now, shared);
        shared.changed(self.address);
    }

    fn unasked(&mut self, id: u16, reply: Reply, now: Instant, shared: &mut Shared<T>) {
        if self.asked.contains(&id) || !matches!(reply, Reply::Status(_) | Reply::Adc(_)) {
            return;
        }
        match reply {
            _ if self.state.life != Life::Alive => {}
            Reply::Status(status) => {
                if self.take_status(status, shared)
                    && let Some(running) = self.running.take_if(|running| !running.job.operation.is_read())
                {
                    self.finish(running, Err(self.reset_alarm()), now, shared);
                }
                shared.changed(self.address);
            }
            Reply::Adc(value) if self.supply.is_some() => {
                self.take_adc(value, now, shared);
                return shared.changed(self.address);
            }
            _ => {}
        }
        self.next_poll = self.next_poll.min(now + RECHECK);
    }

    /// Returns whether this status tells of a new reset.
    fn take_status(&mut self, status: Status, shared: &mut Shared<T>) -> bool {
        let (flags, before) = (status.flags, self.state.status.replace(status));
        self.needs_start = flags.reset;
        if !flags.fixed_dac {
            self.state.setpoint = None;
        }
        if !flags.reset {
            (self.state.preferences.mode, self.state.preferences.adc_auto) = (flags.mode, flags.adc_auto);
        }
        let was_reset = flags.reset && before.is_some_and(|before| !before.flags.reset);
        if was_reset {
            shared.actions.push_back(Action::Reset(format!("{} was reset: its ramp is gone", self.name())));
            self.refuse(|operation| !operation.is_read(), &Alarm::write("not sent: the module was reset"), shared);
        }
        was_reset
    }

    fn reset_alarm(&self) -> Alarm {
        Alarm::write(format!("outcome unknown: {} was reset", self.name()))
    }

    fn take_adc(&mut self, value: Option<U14Q2>, now: Instant, shared: &Shared<T>) {
        self.state.adc = Some(value.ok_or_else(|| Alarm::read("the module could not read the ADC")));
        self.next_adc = now + shared.setup.poll;
    }

    fn revive(&mut self, now: Instant, shared: &Shared<T>) {
        self.state.life = Life::Alive;
        self.backoff.reset();
        self.next_poll = now + shared.setup.poll;
    }

    fn proceed(&mut self, running: Running<T>, progress: Progress, now: Instant, shared: &mut Shared<T>) {
        match progress {
            Progress::Continue => self.send(running.job, running.tickets, now, shared),
            Progress::Done => self.finish(running, Ok(()), now, shared),
            Progress::Failed(alarm) => self.finish(running, Err(alarm), now, shared),
            Progress::Silent => {
                self.running = Some(running);
                self.lose(Alarm::timeout(format!("no answer from {}", self.name())), now, shared);
            }
        }
    }

    fn finish(&mut self, running: Running<T>, result: Result<(), Alarm>, now: Instant, shared: &mut Shared<T>) {
        if self.state.upload == Upload::Running {
            self.state.upload = if result.is_ok() { Upload::Done } else { Upload::Failed };
        }
        match (&running.job.operation, &result) {
            // Counted from here and not from the sending, since the packet may have been held up on its way.
            (Operation::Control(_), _) => self.next_control = now + CONTROL_GAP,
            (Operation::Prefer(change), Ok(())) => self.state.preferences = self.state.preferences.with(*change),
            (Operation::SetCurrent { amperes, .. }, Ok(())) => self.state.setpoint = Some(*amperes),
            (Operation::ReadAdc, Err(alarm)) => {
                (self.state.adc, self.next_adc) = (Some(Err(alarm.clone())), now + shared.setup.poll);
            }
            // The next poll tries again.
            (Operation::Start, Err(_)) => self.needs_start = false,
            _ => {}
        }
        if result.is_err() && !running.tickets.is_empty() {
            // Learn whether the module lives before the next command goes to it.
            self.next_poll = now;
        } else if running.tickets.is_empty() && self.next_poll <= now {
            self.next_poll = now + shared.setup.poll;
        }
        if result.is_err() || !running.job.operation.is_read() {
            // First, so that a client whose write has completed finds its effect in the other records.
            shared.changed(self.address);
        }
        shared.finish(running.tickets, result);
    }

    /// Fails all that is running or waiting, so that nothing is sent when the device is back.
    pub fn lose(&mut self, alarm: Alarm, now: Instant, shared: &mut Shared<T>) {
        self.state.life = Life::Lost(alarm.clone());
        if let Some(running) = self.running.take() {
            let cause = if running.job.operation.is_read() {
                alarm.cause.clone()
            } else {
                format!("outcome unknown: {alarm}").into()
            };
            self.finish(running, Err(Alarm { cause, ..alarm.clone() }), now, shared);
        }
        self.refuse(|_| true, &alarm, shared);
        // Shown until a fresh value has come, should the module be back before that.
        self.state.adc = Some(Err(alarm));
        (self.state.round_trip, self.needs_start, self.next_adc) = (None, false, now);
        self.next_poll = now + self.backoff.next_pause();
        shared.changed(self.address);
    }

    fn refuse(&mut self, which: impl Fn(&Operation) -> bool, alarm: &Alarm, shared: &mut Shared<T>) {
        for queued in std::mem::take(&mut self.queue) {
            if which(&queued.operation) {
                shared.finish(queued.tickets, Err(alarm.clone()));
            } else {
                self.queue.push_back(queued);
            }
        }
    }
}

/// Whether the reply is the last thing that the request brings.
fn ends(request: &Request, reply: &Reply) -> bool {
    match request {
        Request::Ping => matches!(reply, Reply::Pong),
        Request::Status => matches!(reply, Reply::Status(_)),
        Request::SetDac(_) | Request::ReadAdc { .. } => matches!(reply, Reply::Adc(_)),
        Request::Ramp(_) => matches!(reply, Reply::Ramp(_)),
        Request::ResetModule(_)
        | Request::ResetRouter
        | Request::Configure(_)
        | Request::Control(_)
        | Request::Trigger => {
            matches!(reply, Reply::Ack)
        }
    }
}
