//! The thread for work that may not run under the caller's lock, or not yet: delays, events, `CP` links.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use asynd_port::{Text, Value};
use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};

use crate::record::RecordId;
use crate::scan::{PASSIVE, Trigger};
use crate::{Channel, Database};

/// For jobs that records can multiply. Of the others each record or link has one at most.
const MAX_QUEUED: usize = 100_000;
const MAX_DELAY: f64 = 366.0 * 86_400.0;

pub(crate) enum Job {
    Scan(RecordId),
    /// The source of a `CP` or `CPP` link has changed. The flag is up while the job waits.
    Follow {
        record: RecordId,
        passive_only: bool,
        queued: Arc<AtomicBool>,
    },
    Resume(RecordId),
    Wake(RecordId),
    /// Starts the puts that waited for the record.
    Restart(RecordId),
    Event(Text),
    Put(Channel, Box<Value>),
    Heartbeat,
}

/// A record, and whether it is to wake or to resume.
type Timer = (RecordId, bool);

#[derive(Default)]
struct Queues {
    /// By priority.
    ready: [VecDeque<Job>; 3],
    timers: BTreeMap<(Instant, Timer), i64>,
    deadlines: HashMap<Timer, Instant>,
    stopped: bool,
}

#[derive(Default)]
pub(crate) struct Worker {
    queues: Mutex<Queues>,
    news: Condvar,
    pub heartbeats: AtomicU64,
    pub dropped: AtomicU64,
}

impl Queues {
    fn queue(&mut self, priority: i64) -> &mut VecDeque<Job> {
        &mut self.ready[priority.clamp(0, 2) as usize]
    }

    fn cancel(&mut self, timer: Timer) {
        if let Some(deadline) = self.deadlines.remove(&timer) {
            self.timers.remove(&(deadline, timer));
        }
    }
}

impl Worker {
    /// Tells whether there was room.
    pub fn submit(&self, priority: i64, job: Job) -> bool {
        let mut queues = self.queues.lock();
        let queue = queues.queue(priority);
        let room =
            queue.len() < MAX_QUEUED || !matches!(job, Job::Scan(_) | Job::Event(_) | Job::Put(..) | Job::Heartbeat);
        if room {
            queue.push_back(job);
            self.news.notify_one();
        } else if self.dropped.fetch_add(1, Ordering::Relaxed) == 0 {
            tracing::error!("events and links make work faster than it can be done; some is dropped");
        }
        room
    }

    /// For `Wake` and `Resume`. Replaces the same job of the same record.
    pub fn delay(&self, priority: i64, seconds: f64, job: Job) {
        let timer = match job {
            Job::Wake(record) if seconds > 0.0 => (record, true),
            Job::Resume(record) if seconds > 0.0 => (record, false),
            _ => {
                self.submit(priority, job);
                return;
            }
        };
        let deadline = Instant::now() + Duration::from_secs_f64(seconds.min(MAX_DELAY));
        let mut queues = self.queues.lock();
        queues.cancel(timer);
        queues.deadlines.insert(timer, deadline);
        queues.timers.insert((deadline, timer), priority);
        self.news.notify_one();
    }

    /// For a record that a reload replaces in the middle of a run.
    pub fn cancel_resume(&self, record: RecordId) {
        let mut queues = self.queues.lock();
        queues.cancel((record, false));
        queues.ready.iter_mut().for_each(|queue| queue.retain(|job| !matches!(job, Job::Resume(id) if *id == record)));
    }

    pub fn stop(&self) {
        self.queues.lock().stopped = true;
        self.news.notify_one();
    }

    fn next(&self) -> Option<Job> {
        let mut queues = self.queues.lock();
        while !queues.stopped {
            while let Some((&(_, timer), &priority)) =
                queues.timers.first_key_value().filter(|((deadline, _), _)| *deadline <= Instant::now())
            {
                queues.cancel(timer);
                queues.queue(priority).push_back(if timer.1 { Job::Wake(timer.0) } else { Job::Resume(timer.0) });
            }
            if let Some(job) = queues.ready.iter_mut().rev().find_map(VecDeque::pop_front) {
                return Some(job);
            }
            match queues.timers.keys().next().copied() {
                Some((deadline, _)) => _ = self.news.wait_until(&mut queues, deadline),
                None => self.news.wait(&mut queues),
            }
        }
        None
    }

    pub fn run(&self, database: &Weak<Database>) {
        while let Some((job, database)) = self.next().zip(database.upgrade()) {
            self.carry_out(&database, job);
        }
    }

    fn carry_out(&self, database: &Database, job: Job) {
        match job {
            Job::Scan(record) => _ = database.with(record, |cx, r| cx.process(r)),
            Job::Follow { record, passive_only, queued } => {
                queued.store(false, Ordering::SeqCst);
                database.with(record, |cx, r| (!passive_only || cx[r].scan == PASSIVE) && cx.request(r));
            }
            Job::Resume(record) => _ = database.with(record, |cx, r| cx[r].pact && cx[r].kind.rules.process(cx, r)),
            Job::Wake(record) => _ = database.with(record, |cx, r| cx[r].kind.rules.wake(cx, r)),
            Job::Restart(record) => _ = database.with(record, |cx, r| cx.start_queued_puts(r)),
            Job::Event(name) => {
                database.for_each(&database.scans.members(&Trigger::Event(Box::new(name))), |cx, r| _ = cx.process(r))
            }
            Job::Put(channel, value) => _ = database.put(channel, *value),
            Job::Heartbeat => _ = self.heartbeats.fetch_add(1, Ordering::Relaxed),
        }
    }
}
