//! Which records are scanned when, and the threads of the periodic scans.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use asynd_port::Text;
use foldhash::HashMap;
use parking_lot::{Condvar, Mutex, RwLock, RwLockReadGuard};

use crate::Database;
use crate::engine::parse_choice;
use crate::field::*;
use crate::number::{parse_exact, parse_float};
use crate::record::{Record, RecordId};

pub(crate) const PASSIVE: u16 = 0;
const EVENT: u16 = 1;
pub(crate) const INTERRUPT: u16 = 2;
const STANDARD: [&str; 10] = [
    "Passive",
    "Event",
    "I/O Intr",
    "10 second",
    "5 second",
    "2 second",
    "1 second",
    ".5 second",
    ".2 second",
    ".1 second",
];
/// Each period in use has a thread.
const MAX_CHOICES: usize = 128;
const SHORTEST: f64 = 1e-4;
const LONGEST: f64 = 366.0 * 86_400.0;

fn period(text: &[u8]) -> Option<Duration> {
    let (number, unit) = parse_float(text)?;
    let seconds = match &unit.trim_ascii().to_ascii_lowercase()[..] {
        b"second" | b"seconds" => number,
        b"minute" | b"minutes" => number * 60.0,
        b"hour" | b"hours" => number * 3600.0,
        b"hz" | b"hertz" => 1.0 / number,
        _ => return None,
    };
    (SHORTEST..=LONGEST).contains(&seconds).then(|| Duration::from_nanos((seconds * 1e9).round() as u64))
}

/// An event's name in the one form that all its spellings have. There is no event 0.
pub(crate) fn event_name(text: &[u8]) -> Option<Text> {
    match parse_exact(text) {
        Some(0.0..1.0) => None,
        Some(number @ 1.0..256.0) => Some(Text::from_slice((number as u8).to_string().as_bytes())),
        _ => Some(Text::from_slice(text.trim_ascii())).filter(|name| !name.is_empty()),
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Trigger {
    Period(u16),
    Event(Box<Text>),
}

/// Higher priority first (for events), then lower phase, then who came first.
type Rank = (u8, i16, u32, RecordId);

#[derive(Default)]
struct List {
    members: BTreeSet<Rank>,
    /// The members as a scan goes through them, until they change.
    order: Option<Arc<[RecordId]>>,
}

#[derive(Default)]
struct Lists {
    lists: HashMap<Trigger, List>,
    places: HashMap<RecordId, (Trigger, Rank)>,
    arrivals: u32,
    threads: HashMap<u16, Arc<Progress>>,
    started: bool,
    stopped: bool,
}

struct Progress {
    scans: AtomicU64,
    overruns: AtomicU64,
    due: Mutex<Instant>,
}

#[derive(Clone, Debug)]
pub struct ScanReport {
    pub period: String,
    pub records: usize,
    pub scans: u64,
    /// Deadlines that passed while an earlier scan still ran.
    pub overruns: u64,
    /// For how long the scan that runs now has been due.
    pub late: Duration,
}

pub(crate) struct Scans {
    database: Weak<Database>,
    /// The menu of `SCAN`. It only grows.
    names: RwLock<Vec<String>>,
    state: Mutex<Lists>,
    stop: Arc<(Mutex<bool>, Condvar)>,
}

impl Scans {
    pub fn new(database: Weak<Database>) -> Self {
        Self {
            database,
            names: RwLock::new(STANDARD.map(String::from).into()),
            state: Mutex::default(),
            stop: Arc::default(),
        }
    }

    pub fn names(&self) -> RwLockReadGuard<'_, Vec<String>> {
        self.names.read()
    }

    /// The menu's index for a text. A new period joins the menu.
    pub fn parse(&self, text: &[u8]) -> Result<u16, String> {
        let mut names = self.names.write();
        if let Some(index) = parse_choice(text, names.iter().position(|name| name.as_bytes() == text), names.len()) {
            return Ok(index as u16);
        }
        let wanted = period(text).ok_or(
            "use Passive, Event, I/O Intr, or a period from .0001 second to a year, such as `.5 second` or `50 Hz`",
        )?;
        if let Some(index) = names.iter().position(|name| period(name.as_bytes()) == Some(wanted)) {
            return Ok(index as u16);
        }
        if names.len() == MAX_CHOICES {
            return Err(format!("use one of the periods that there are; the limit is {MAX_CHOICES}"));
        }
        names.push(String::from_utf8_lossy(text.trim_ascii()).into());
        Ok(names.len() as u16 - 1)
    }

    /// Puts the record in the list that its fields name, and in no other.
    pub fn place(&self, record: &Record) {
        self.remove(record.id);
        let (trigger, priority) = match (record.scan, event_name(record.text(EVNT))) {
            (PASSIVE | INTERRUPT, _) | (EVENT, None) => return,
            (EVENT, Some(name)) => (Trigger::Event(Box::new(name)), 2 - record.int(PRIO).clamp(0, 2) as u8),
            (period, _) => (Trigger::Period(period), 0),
        };
        let mut state = self.state.lock();
        state.arrivals = state.arrivals.wrapping_add(1);
        let rank = (priority, record.int(PHAS) as i16, state.arrivals, record.id);
        state.places.insert(record.id, (trigger.clone(), rank));
        let list = state.lists.entry(trigger).or_default();
        list.members.insert(rank);
        list.order = None;
        if state.started && record.scan != EVENT {
            self.ensure_thread(&mut state, record.scan);
        }
    }

    pub fn remove(&self, id: RecordId) {
        let mut state = self.state.lock();
        let Some((trigger, rank)) = state.places.remove(&id) else { return };
        let Some(list) = state.lists.get_mut(&trigger) else { return };
        list.members.remove(&rank);
        list.order = None;
        if list.members.is_empty() {
            state.lists.remove(&trigger);
        }
    }

    pub fn members(&self, trigger: &Trigger) -> Arc<[RecordId]> {
        let mut state = self.state.lock();
        let Some(List { members, order }) = state.lists.get_mut(trigger) else { return Arc::default() };
        order.get_or_insert_with(|| members.iter().map(|rank| rank.3).collect()).clone()
    }

    pub fn start(&self) {
        let mut state = self.state.lock();
        state.started = true;
        let choices = self.names().len() as u16;
        for choice in 0..choices {
            if state.lists.contains_key(&Trigger::Period(choice)) {
                self.ensure_thread(&mut state, choice);
            }
        }
    }

    pub fn stop(&self) {
        self.state.lock().stopped = true;
        *self.stop.0.lock() = true;
        self.stop.1.notify_all();
    }

    fn ensure_thread(&self, state: &mut Lists, choice: u16) {
        if state.stopped || state.threads.contains_key(&choice) {
            return;
        }
        let Some(period) = self.names().get(usize::from(choice)).and_then(|name| period(name.as_bytes())) else {
            return;
        };
        let progress = Arc::new(Progress { scans: 0.into(), overruns: 0.into(), due: Mutex::new(Instant::now()) });
        state.threads.insert(choice, progress.clone());
        let (database, stop) = (self.database.clone(), self.stop.clone());
        let thread = std::thread::Builder::new().name(format!("scan {period:?}"));
        if let Err(error) = thread.spawn(move || run(&database, choice, period, &progress, &stop)) {
            tracing::error!("cannot start the scan of {period:?}: {error}");
        }
    }

    pub fn report(&self) -> Vec<ScanReport> {
        let state = self.state.lock();
        let report = |(choice, name): (u16, &String)| {
            let progress = state.threads.get(&choice)?;
            Some(ScanReport {
                period: name.clone(),
                records: state.lists.get(&Trigger::Period(choice)).map_or(0, |list| list.members.len()),
                scans: progress.scans.load(Ordering::Relaxed),
                overruns: progress.overruns.load(Ordering::Relaxed),
                late: progress.due.lock().elapsed(),
            })
        };
        (0..).zip(self.names().iter()).filter_map(report).collect()
    }
}

/// Deadlines are absolute, so the scan doesn't drift. Those that are missed are counted and not made up.
fn run(database: &Weak<Database>, choice: u16, period: Duration, progress: &Progress, stop: &(Mutex<bool>, Condvar)) {
    let mut due = Instant::now();
    while let Some(database) = database.upgrade() {
        database.for_each(&database.scans.members(&Trigger::Period(choice)), |cx, r| {
            if cx[r].scan == choice {
                cx.process(r);
            }
        });
        drop(database);
        let missed = (due.elapsed().as_nanos() / period.as_nanos()) as u32;
        due += period * missed.saturating_add(1);
        *progress.due.lock() = due;
        progress.scans.fetch_add(1, Ordering::Relaxed);
        progress.overruns.fetch_add(missed.into(), Ordering::Relaxed);
        let mut stopped = stop.0.lock();
        stop.1.wait_while_until(&mut stopped, |stopped| !*stopped, due);
        if *stopped {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_periods_share_a_choice() {
        let scans = Scans::new(Weak::new());
        let parse = |text: &str| scans.parse(text.as_bytes()).ok();
        assert_eq!([parse("2 Hz"), parse("0.5 seconds"), parse("7")], [Some(7); 3]);
        assert_eq!([parse(".02 second"), parse("50 Hz")], [Some(10); 2]);
        assert_eq!([parse("0 Hz"), parse("-1 second"), parse("1 day"), parse("99")], [None; 4]);
    }
}
