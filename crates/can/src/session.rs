//! The protocol's rules: requests, messages and the time in, actions out, no I/O.
//!
//! This file decides what is sent and when; [`replies`] decides what a reply or a silence means.

mod replies;
mod subscriptions;

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use asynd_port::Alarm;
use tokio::time::Instant;

use crate::Config;
use crate::wire::{CanId, Command, Filter, Frame, GatewayError, Lines, MAILBOXES};
use subscriptions::{State, Subscriptions};

/// Writes go first, but no more than this many in a row while other commands wait.
const WRITES_IN_A_ROW: usize = 16;
/// The pause before the first renewal of a connection, and between renewals while the gateway is silent.
const PROBE_PAUSE: Duration = Duration::from_secs(1);
/// A gateway says nothing unasked, so a connection on which nothing is heard counts as working after this long.
const SETTLE: Duration = Duration::from_millis(250);
/// A connection that ends sooner, with nothing heard, was turned away by a terminal server.
const SHORT_LIVED: Duration = Duration::from_secs(2);

/// Something that can fail, and is logged, on its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    Bus,
    Read(CanId),
    Write(CanId),
    Subscription(Filter),
}

/// `R` is a record's open request, and `W` the way back to a record whose write has ended.
#[derive(Debug, PartialEq)]
pub enum Action<R, W> {
    Send(Command),
    /// A frame, with the requests that it answers.
    Frame(Frame, Vec<R>),
    Written(R),
    Fail(R, Alarm),
    /// The error came after the write had counted as done.
    FailLate(W, Alarm),
    /// The records of this subscription may be missing frames.
    Stale(Filter, Alarm),
    Error(GatewayError),
    Up,
    Down(Alarm),
    Fault(Part, String),
    Heal(Part),
    Count(String),
}

struct Read<R> {
    id: CanId,
    length: usize,
    timeout: Duration,
    requests: Vec<R>,
}

struct Write<R, W> {
    frame: Frame,
    timeout: Duration,
    request: R,
    writer: W,
}

enum Job<R, W> {
    Read(Read<R>),
    Write(Write<R, W>),
    /// `expects_reply`: the gateway should hold this one, and is known to say so.
    Subscribe {
        filter: Filter,
        expects_reply: bool,
    },
    Unsubscribe,
}

struct Outstanding<R, W> {
    command: Command,
    job: Job<R, W>,
    sent: Instant,
    deadline: Instant,
    /// The start of an error line has come, so the end of the window proves nothing.
    error_begun: bool,
    /// A line was lost meanwhile, and may have been the reply.
    lost_line: bool,
    /// An acknowledgement came meanwhile, and was put down to an earlier write.
    ceded_ack: bool,
}

/// A write that ended with nothing heard; a slow gateway may still answer it.
struct Unanswered<W> {
    frame: Frame,
    /// Absent where the record no longer shows this write as done.
    writer: Option<W>,
    until: Instant,
}

/// The gateway may be dropping frames in silence.
struct BusOff {
    until: Instant,
    refusal: Alarm,
    /// The controller receives nothing either, so any frame shows that it is back.
    deaf: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Line {
    /// Open, and counted as working at this time if nothing is heard before.
    Settling(Instant),
    Working,
    /// Open, and the gateway has stopped answering.
    Silent,
}

/// Outlives connections, but keeps no command from one to the next.
pub struct Session<R, W> {
    config: Config,
    actions: VecDeque<Action<R, W>>,
    writes: VecDeque<Write<R, W>>,
    reads: VecDeque<Read<R>>,
    subscriptions: Subscriptions,
    outstanding: Option<Outstanding<R, W>>,
    unanswered: VecDeque<Unanswered<W>>,
    writes_in_a_row: usize,
    last_was_subscription: bool,
    /// The last frame, if it came in the mailbox form and may come once more.
    twin: Option<Frame>,
    line: Line,
    opened: Instant,
    settle: Duration,
    last_heard: Option<Instant>,
    renewal: Instant,
    /// Why the port is down.
    outage: Option<Alarm>,
    bus_off: Option<BusOff>,
    /// This gateway has acknowledged a data frame.
    acknowledges: bool,
    /// This gateway answers a repeated subscription with "already exists".
    confirms: bool,
    /// One renewal went without that answer: the gateway has restarted, or is dead.
    doubted: bool,
    faults: HashSet<Part>,
}

impl<R, W: PartialEq> Session<R, W> {
    pub fn new(config: Config, now: Instant) -> Self {
        Self {
            config,
            actions: VecDeque::new(),
            writes: VecDeque::new(),
            reads: VecDeque::new(),
            subscriptions: Subscriptions::default(),
            outstanding: None,
            unanswered: VecDeque::new(),
            writes_in_a_row: 0,
            last_was_subscription: false,
            twin: None,
            line: Line::Settling(now + SETTLE),
            opened: now,
            settle: SETTLE,
            last_heard: None,
            renewal: now,
            outage: None,
            bus_off: None,
            acknowledges: false,
            confirms: false,
            doubted: false,
            faults: HashSet::new(),
        }
    }

    pub fn next_action(&mut self) -> Option<Action<R, W>> {
        self.actions.pop_front()
    }

    pub fn opened(&mut self, now: Instant) {
        (self.line, self.opened, self.last_heard) = (Line::Settling(now + self.settle), now, None);
        // The early renewal reaches a gateway that was still booting, and shows whether this one confirms.
        self.renewal = now + self.config.resubscribe.min(PROBE_PAUSE);
        self.subscriptions.forget();
    }

    /// The connection has failed. Every request fails with it, and nothing is left to send.
    pub fn closed(&mut self, alarm: Alarm, now: Instant) {
        let lasted = now - self.opened;
        self.settle = if self.last_heard.is_none() && lasted < SHORT_LIVED { SETTLE + lasted } else { SETTLE };
        (self.twin, self.doubted) = (None, false);
        self.unanswered.clear();
        self.actions.retain(|action| !matches!(action, Action::Send(_)));
        self.go_down(alarm);
    }

    fn go_down(&mut self, alarm: Alarm) {
        self.actions.push_back(Action::Down(alarm.clone()));
        match self.outstanding.take().map(|outstanding| outstanding.job) {
            Some(Job::Read(read)) => self.reads.push_front(read),
            Some(Job::Write(write)) => self.writes.push_front(write),
            _ => {}
        }
        self.fail_waiting_writes(&alarm);
        let requests = self.reads.drain(..).flat_map(|read| read.requests);
        self.actions.extend(requests.map(|request| Action::Fail(request, alarm.clone())));
        self.outage = Some(alarm);
    }

    fn go_up(&mut self) {
        if self.line == Line::Silent {
            self.doubted = false;
            self.subscriptions.forget();
        }
        if self.line != Line::Working {
            (self.line, self.outage) = (Line::Working, None);
            self.actions.push_back(Action::Up);
        }
    }

    fn fail_waiting_writes(&mut self, alarm: &Alarm) {
        self.actions.extend(self.writes.drain(..).map(|write| Action::Fail(write.request, alarm.clone())));
    }

    /// Reads are sent even on a line that is in doubt: they change nothing, and an answer ends the doubt.
    pub fn read(&mut self, id: CanId, length: usize, timeout: Option<Duration>, request: R) {
        let timeout = timeout.unwrap_or(self.config.timeout);
        // Whoever asks after a write must see its effect, which a request already under way would not show.
        if let Some(Outstanding { job: Job::Read(read), sent, deadline, .. }) = &mut self.outstanding
            && (read.id == id && read.length >= length && self.writes.is_empty())
        {
            *deadline = (*deadline).max(*sent + timeout);
            read.requests.push(request);
        } else if let Some(read) = self.reads.iter_mut().find(|read| read.id == id) {
            (read.length, read.timeout) = (read.length.max(length), read.timeout.max(timeout));
            read.requests.push(request);
        } else {
            self.reads.push_back(Read { id, length, timeout, requests: vec![request] });
        }
    }

    pub fn write(&mut self, frame: Frame, timeout: Option<Duration>, request: R, writer: W) {
        let held = self.bus_off.as_ref().filter(|_| !self.config.require_ack).map(|bus_off| &bus_off.refusal);
        match self.outage.as_ref().or(held) {
            Some(alarm) => self.actions.push_back(Action::Fail(request, alarm.clone())),
            None => {
                let timeout = timeout.unwrap_or(self.config.timeout);
                self.writes.push_back(Write { frame, timeout, request, writer });
            }
        }
    }

    /// Sets the subscriptions that the records need.
    pub fn subscribe(&mut self, filters: &[Filter]) {
        for filter in self.subscriptions.filters().filter(|filter| !filters.contains(filter)).collect::<Vec<_>>() {
            self.heal(Part::Subscription(filter));
        }
        for filter in self.subscriptions.want(filters) {
            let alarm = Alarm::read(format!("all {MAILBOXES} mailboxes are in use"));
            self.actions.extend([Action::Count(alarm.cause.to_string()), Action::Stale(filter, alarm)]);
        }
        if self.line == Line::Silent && self.subscriptions.is_empty() {
            // Nothing is left to probe with, so nothing else could end the outage.
            self.go_up();
        }
    }

    /// When [`tick`](Self::tick) has work, if nothing happens before.
    pub fn deadline(&self) -> Option<Instant> {
        let settled = if let Line::Settling(time) = self.line { Some(time) } else { None };
        let outstanding = self.outstanding.as_ref().map(|outstanding| outstanding.deadline);
        let renewal = Some(self.renewal).filter(|_| !self.subscriptions.is_empty());
        [settled, outstanding, renewal, self.bus_off.as_ref().map(|bus_off| bus_off.until)].into_iter().flatten().min()
    }

    /// Ends what is overdue and starts the next command. Call it after each batch of requests or messages.
    pub fn tick(&mut self, now: Instant) {
        if matches!(self.line, Line::Settling(time) if time <= now) {
            self.go_up();
        }
        self.bus_off.take_if(|bus_off| bus_off.until <= now);
        if self.renewal <= now {
            self.renewal = now + self.config.resubscribe;
            self.subscriptions.renew_all();
        }
        if let Some(outstanding) = self.outstanding.take_if(|outstanding| outstanding.deadline <= now) {
            self.expire(outstanding, now);
        }
        if self.outstanding.is_none()
            && let Some((command, job)) = self.next_job()
        {
            self.start(command, job, now);
        }
    }

    fn next_job(&mut self) -> Option<(Command, Job<R, W>)> {
        if self.writes.is_empty() || self.writes_in_a_row == WRITES_IN_A_ROW {
            self.writes_in_a_row = 0;
            // Reads and subscriptions take turns, so that neither can starve the other.
            let other = match self.last_was_subscription {
                true => self.next_read().or_else(|| self.next_subscription()),
                false => self.next_subscription().or_else(|| self.next_read()),
            };
            if let Some((_, job)) = &other {
                self.last_was_subscription = !matches!(job, Job::Read(_));
                return other;
            }
        }
        let write = self.writes.pop_front()?;
        self.writes_in_a_row += 1;
        Some((Command::Send(write.frame), Job::Write(write)))
    }

    fn next_read(&mut self) -> Option<(Command, Job<R, W>)> {
        let read = self.reads.pop_front()?;
        Some((Command::Request { id: read.id, length: read.length }, Job::Read(read)))
    }

    fn next_subscription(&mut self) -> Option<(Command, Job<R, W>)> {
        let command = self.subscriptions.next_command()?;
        let Command::Subscribe(filter) = command else { return Some((command, Job::Unsubscribe)) };
        let expects_reply = self.confirms && self.subscriptions.state(filter) == Some(State::Placed);
        Some((command, Job::Subscribe { filter, expects_reply }))
    }

    fn start(&mut self, command: Command, job: Job<R, W>, now: Instant) {
        let wait = match &job {
            Job::Read(read) => read.timeout,
            Job::Write(write) if self.config.require_ack => write.timeout,
            Job::Subscribe { expects_reply: true, .. } => self.config.timeout,
            _ => self.config.ack_window,
        };
        if let Job::Write(write) = &job {
            // What becomes of this write is all that its record should show from now on.
            self.unanswered.retain_mut(|earlier| {
                earlier.writer.take_if(|writer| *writer == write.writer);
                earlier.until > now
            });
        }
        let deadline = now + self.config.wire_time(command.to_string().len() + 1) + wait;
        self.outstanding = Some(Outstanding {
            command,
            job,
            sent: now,
            deadline,
            error_begun: false,
            lost_line: false,
            ceded_ack: false,
        });
        self.actions.push_back(Action::Send(command));
    }

    fn fault(&mut self, part: Part, cause: String) {
        self.faults.insert(part);
        self.actions.push_back(Action::Fault(part, cause));
    }

    fn heal(&mut self, part: Part) {
        if self.faults.remove(&part) {
            self.actions.push_back(Action::Heal(part));
        }
    }
}

/// Plays the bytes as a gateway's output against a busy session, in which every request must end exactly once.
pub fn fuzz(data: &[u8]) {
    let Some(id) = CanId::new(0x304) else { return };
    let (Some(frame), Some(filter)) = (Frame::new(id, &[1]), Filter::new(id, 0x7F0)) else { return };
    let mut now = Instant::now();
    let (mut session, mut lines) = (Session::new(Config::unopened(), now), Lines::default());
    session.subscribe(&[filter]);
    session.opened(now);
    let mut asked = 0;
    for (index, chunk) in data.chunks(24).enumerate() {
        match chunk[0] % 3 {
            0 => session.read(id, 8, None, asked),
            _ => session.write(frame, None, asked, index % 3),
        }
        asked += 1;
        session.tick(now);
        lines.feed(chunk, |_, message| session.receive(message, now));
        if lines.error_begun() {
            session.error_begins();
        }
        now += Duration::from_millis(chunk[chunk.len() - 1].into());
    }
    session.closed(Alarm::comm("closed"), now);
    let mut ended = Vec::new();
    while let Some(action) = session.next_action() {
        match action {
            Action::Frame(_, requests) => ended.extend(requests),
            Action::Written(request) | Action::Fail(request, _) => ended.push(request),
            _ => {}
        }
    }
    ended.sort_unstable();
    assert!(ended.into_iter().eq(0..asked));
}
