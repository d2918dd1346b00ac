//! Shares one line among the protocols that run on it: bytes and the time in, actions out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use asynd_port::Update;

use crate::interpreter::{Failure, Need, Run};
use crate::message::Values;
use crate::protocol::{Protocol, Section, Step};
use crate::wire::{Frame, Input};

/// Input kept for a protocol that starts with `in`, while none runs.
const MAX_UNCLAIMED_BYTES: usize = 64 << 10;
/// The most that one call of [`Session::received`] may bring.
pub const CHUNK_BYTES: usize = 64 << 10;
/// Taken for the end of a message where no protocol says what it is.
const DEFAULT_PAUSE: Duration = Duration::from_millis(100);
/// The shortest time between two rounds of an `I/O Intr` protocol that has read nothing.
const MIN_REST: Duration = Duration::from_millis(100);

/// Whoever a protocol runs for.
pub trait Client: Values {
    /// What the protocol has found for the client itself since the last call.
    fn take_update(&mut self) -> Update;

    /// Comes before the [`take_update`](Self::take_update) that ends a failed run.
    fn failed(&mut self, _failure: &Failure) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// `@init`. These run one after the other, and before all else.
    Init,
    /// A `PINI` request, which waits for every `@init` however long that takes.
    Startup,
    Request,
    /// `I/O Intr`: sees all input, and starts again when it ends.
    Listen,
}

pub struct Job<C> {
    pub id: u64,
    pub purpose: Purpose,
    pub protocol: Arc<Protocol>,
    pub client: C,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Hand over the input that is waiting, send, and call [`Session::written`].
    Write {
        bytes: Vec<u8>,
        timeout: Duration,
    },
    /// Open the line, trying for so long, before the next poll.
    Open(Duration),
    Close,
    Finished {
        id: u64,
        purpose: Purpose,
        update: Update,
        failure: Option<Failure>,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_line: usize,
    /// How long the line rests after a reply has failed to come; nothing for that protocol's `ReplyTimeout`.
    pub late_reply: Option<Duration>,
}

/// The times in these states are when the task gives up, or wakes.
enum State {
    /// Behind the `@init` handlers.
    Held(Option<Instant>),
    Ready,
    Queued(Need, Option<Instant>),
    Writing,
    Reading(Option<Instant>),
    Sleeping(Instant),
}

struct Task<C> {
    job: Job<C>,
    run: Run,
    state: State,
    owns_line: bool,
    /// A listener's own copy of the input.
    overheard: Input,
    /// There is input that it hasn't looked at.
    news: bool,
    /// A listener's first `in` of this round has matched.
    matched: bool,
    /// It has sent something in this round.
    asked: bool,
    /// How long the line must rest afterwards, because an answer to this task may still come.
    rest: Duration,
}

/// While the line rests, input belongs to a request that has been given up.
struct Rest {
    until: Instant,
    /// Input prolongs the rest until it pauses this long, but not beyond `latest`.
    pause: Duration,
    latest: Instant,
}

pub struct Session<C> {
    limits: Limits,
    /// Those that wait for the line stand in the order in which they get it.
    tasks: VecDeque<Box<Task<C>>>,
    inits: VecDeque<Job<C>>,
    initializing: bool,
    owned: bool,
    rest: Option<Rest>,
    input: Input,
    open: bool,
    hung_up: bool,
}

impl<C: Client> Session<C> {
    /// For a line that has just been opened.
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            tasks: VecDeque::new(),
            inits: VecDeque::new(),
            initializing: false,
            owned: false,
            rest: None,
            input: Input::default(),
            open: true,
            hung_up: false,
        }
    }

    pub fn submit(&mut self, job: Job<C>, now: Instant) {
        let state = match (job.purpose, job.protocol.steps(Section::Body).first()) {
            (Purpose::Init, _) => return self.inits.push_back(job),
            (Purpose::Listen, Some(Step::In(_))) => State::Ready,
            (Purpose::Listen | Purpose::Startup, _) => State::Held(None),
            (Purpose::Request, _) => State::Held(job.protocol.settings.lock_timeout.map(|timeout| now + timeout)),
        };
        self.tasks.push_back(Task::new(job, Section::Body, state));
    }

    pub fn stop_listening(&mut self, id: u64, now: Instant) {
        let index = self.tasks.iter().position(|task| task.job.id == id && task.job.purpose == Purpose::Listen);
        if let Some(mut task) = index.and_then(|index| self.tasks.remove(index)) {
            task.rest = self.late_reply(&task);
            self.release(&mut task, now);
        }
    }

    pub fn line_is_free(&self) -> bool {
        !self.owned
    }

    pub fn received(&mut self, bytes: &[u8], now: Instant) {
        // A reader finds a message that is too long by itself, so this only bounds what piles up unread.
        let backlog = self.limits.max_line + 2 * CHUNK_BYTES;
        for task in &mut self.tasks {
            task.news = true;
            if task.job.purpose == Purpose::Listen {
                task.overheard.bound(backlog, task.job.protocol.settings.framing.read_timeout);
                task.overheard.push(bytes, now);
            }
        }
        match &mut self.rest {
            Some(rest) => rest.until = rest.until.max(now + rest.pause).min(rest.latest),
            None => {
                self.input.bound(if self.owned { backlog } else { MAX_UNCLAIMED_BYTES }, DEFAULT_PAUSE);
                self.input.push(bytes, now);
            }
        }
    }

    /// The device has closed the connection, which ends a message that has no terminator.
    pub fn hung_up(&mut self) {
        self.hung_up = true;
        self.tasks.iter_mut().for_each(|task| task.news = true);
    }

    /// Ends an [`Action::Write`]. What came before it can't be the answer.
    pub fn written(&mut self, in_time: bool) {
        self.input.clear();
        if let Some(task) = self.tasks.iter_mut().find(|task| matches!(task.state, State::Writing)) {
            task.overheard.clear();
            (task.state, task.asked) = (State::Ready, true);
            if !in_time {
                task.run.fail(Failure::WriteTimeout(task.job.protocol.settings.write_timeout));
            }
        }
    }

    /// When [`poll`](Self::poll) will have something to do without any input.
    pub fn deadline(&self) -> Option<Instant> {
        self.tasks
            .iter()
            .filter_map(|task| self.alarm_clock(task))
            .chain(self.rest.as_ref().map(|rest| rest.until))
            .min()
    }

    /// The next thing to do. It must be done before the next call.
    pub fn poll(&mut self, now: Instant) -> Option<Action> {
        self.rest.take_if(|rest| rest.until <= now);
        if !self.initializing
            && let Some(job) = self.inits.pop_front()
        {
            self.initializing = true;
            self.tasks.push_back(Task::new(job, Section::Init, State::Ready));
        }
        loop {
            let index = self.tasks.iter().position(|task| self.is_due(task, now))?;
            let mut task = self.tasks.remove(index)?;
            let action = self.advance(&mut task, now);
            if task.job.purpose == Purpose::Listen || !matches!(action, Some(Action::Finished { .. })) {
                self.tasks.push_back(task);
            }
            if action.is_some() {
                return action;
            }
        }
    }

    fn alarm_clock(&self, task: &Task<C>) -> Option<Instant> {
        match task.state {
            State::Held(time) | State::Queued(_, time) => time,
            State::Sleeping(time) => Some(time),
            State::Reading(time) => {
                let input = if task.job.purpose == Purpose::Listen { &task.overheard } else { &self.input };
                input.deadline(&task.job.protocol.settings.framing).or(time)
            }
            State::Ready | State::Writing => None,
        }
    }

    fn line_is_for(&self, task: &Task<C>) -> bool {
        task.owns_line || (!self.owned && self.rest.is_none())
    }

    fn is_due(&self, task: &Task<C>, now: Instant) -> bool {
        let can_go_on = match task.state {
            State::Held(_) => !self.initializing,
            State::Ready => true,
            State::Queued(..) => self.line_is_for(task),
            State::Reading(_) => task.news,
            State::Writing | State::Sleeping(_) => false,
        };
        can_go_on || self.alarm_clock(task).is_some_and(|time| time <= now)
    }

    /// Takes a task that is due as far as it can go.
    fn advance(&mut self, task: &mut Task<C>, now: Instant) -> Option<Action> {
        loop {
            let action = match std::mem::replace(&mut task.state, State::Ready) {
                State::Held(_) if self.initializing => task.give_up_waiting(),
                State::Queued(need, _) if self.line_is_for(task) => self.use_line(task, need, now),
                State::Queued(..) => task.give_up_waiting(),
                State::Reading(deadline) => self.read(task, deadline, now),
                _ => match task.run.next(&mut task.job.client) {
                    Some(need) => self.begin(task, need, now),
                    None => Some(self.finish(task, now)),
                },
            };
            // One that has just joined the queue must not pass those before it.
            let joined = matches!(task.state, State::Queued(..)) && !task.owns_line;
            if action.is_some() || joined || !self.is_due(task, now) {
                return action;
            }
        }
    }

    fn begin(&mut self, task: &mut Task<C>, need: Need, now: Instant) -> Option<Action> {
        match need {
            Need::Wait(time) => task.state = State::Sleeping(now + time),
            Need::Read if task.job.purpose == Purpose::Listen => {
                if !task.matched {
                    self.release(task, now);
                }
                task.overheard.begin(now);
                let deadline = task.matched.then(|| now + task.job.protocol.settings.reply_timeout);
                (task.state, task.news) = (State::Reading(deadline), true);
            }
            need => {
                let timeout = task.job.protocol.settings.lock_timeout.filter(|_| task.job.purpose != Purpose::Init);
                task.state = State::Queued(need, timeout.map(|timeout| now + timeout));
            }
        }
        None
    }

    fn use_line(&mut self, task: &mut Task<C>, need: Need, now: Instant) -> Option<Action> {
        (task.owns_line, self.owned) = (true, true);
        let settings = &task.job.protocol.settings;
        match need {
            Need::Disconnect => {
                self.hung_up = false;
                self.input.clear();
                self.tasks.iter_mut().for_each(|other| other.overheard.clear());
                std::mem::take(&mut self.open).then_some(Action::Close)
            }
            need if !self.open => {
                let patience = if let Need::Connect(timeout) = need { timeout } else { Duration::ZERO };
                (self.open, task.state) = (true, State::Queued(need, None));
                Some(Action::Open(patience))
            }
            Need::Write(bytes) => {
                task.state = State::Writing;
                Some(Action::Write { bytes, timeout: settings.write_timeout })
            }
            Need::Read => {
                self.input.begin(now);
                (task.state, task.news) = (State::Reading(Some(now + settings.reply_timeout)), true);
                None
            }
            Need::Connect(_) | Need::Wait(_) => None,
        }
    }

    /// With no deadline, the task is a listener that waits for its first match.
    fn read(&mut self, task: &mut Task<C>, deadline: Option<Instant>, now: Instant) -> Option<Action> {
        let settings = &task.job.protocol.settings;
        let input = if task.job.purpose == Purpose::Listen { &mut task.overheard } else { &mut self.input };
        let frame = input.take(&settings.framing, self.limits.max_line, now, self.hung_up);
        let waiting = input.deadline(&settings.framing).is_some() || deadline.is_none_or(|deadline| now < deadline);
        let failure = match frame {
            None if waiting => {
                (task.state, task.news) = (State::Reading(deadline), false);
                if self.hung_up {
                    input.clear();
                }
                return None;
            }
            None => Failure::ReplyTimeout(settings.reply_timeout),
            Some(frame) if deadline.is_none() => {
                task.matched = matches!(frame, Frame::Message(text) if task.run.offer(&text, &mut task.job.client));
                if !task.matched {
                    (task.state, task.news) = (State::Reading(None), true);
                }
                return None;
            }
            Some(Frame::Message(text)) => {
                if !task.run.accept(&text, &mut task.job.client) {
                    // What didn't match may have been a stray line, with the answer right behind it.
                    task.rest = task.rest.max(settings.framing.read_timeout.min(self.late_reply(task)));
                }
                return None;
            }
            Some(Frame::Stalled(count)) => Failure::ReadTimeout(count),
            Some(Frame::TooLong) => Failure::TooLong(self.limits.max_line),
        };
        task.rest = self.late_reply(task);
        task.run.fail(failure);
        None
    }

    fn late_reply(&self, task: &Task<C>) -> Duration {
        if task.asked {
            self.limits.late_reply.unwrap_or(task.job.protocol.settings.reply_timeout)
        } else {
            Duration::ZERO
        }
    }

    fn release(&mut self, task: &mut Task<C>, now: Instant) {
        let rest = std::mem::take(&mut task.rest);
        if !std::mem::take(&mut task.owns_line) {
            return;
        }
        self.owned = false;
        if !rest.is_zero() {
            let pause = task.job.protocol.settings.framing.read_timeout;
            self.rest = Some(Rest { until: now + rest, pause, latest: now + 2 * rest });
            self.input.clear();
        }
    }

    fn finish(&mut self, task: &mut Task<C>, now: Instant) -> Action {
        self.release(task, now);
        let Job { id, purpose, ref protocol, ref mut client } = task.job;
        let failure = task.run.failure().inspect(|failure| client.failed(failure)).cloned();
        let action = Action::Finished { id, purpose, update: client.take_update(), failure };
        match purpose {
            Purpose::Init => self.initializing = false,
            Purpose::Listen => {
                if !task.matched {
                    task.state = State::Sleeping(now + protocol.settings.poll_period.max(MIN_REST));
                }
                (task.run, task.matched, task.asked) = (Run::new(protocol.clone(), Section::Body), false, false);
            }
            Purpose::Startup | Purpose::Request => {}
        }
        action
    }
}

impl<C> Task<C> {
    fn new(job: Job<C>, section: Section, state: State) -> Box<Self> {
        Box::new(Self {
            run: Run::new(job.protocol.clone(), section),
            job,
            state,
            owns_line: false,
            overheard: Input::default(),
            news: false,
            matched: false,
            asked: false,
            rest: Duration::ZERO,
        })
    }

    fn give_up_waiting(&mut self) -> Option<Action> {
        self.run.fail(Failure::LockTimeout(self.job.protocol.settings.lock_timeout.unwrap_or_default()));
        None
    }
}
