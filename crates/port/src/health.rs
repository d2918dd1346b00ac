//! A port's health: logged once when a fault begins and once when it ends.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Timestamp;

/// Faults of parts (a module, a channel) that are tracked at once; further ones are only counted.
const MAX_PARTS: usize = 256;
/// The port itself, among its parts.
const WHOLE: &str = "";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HealthReport {
    pub connected: bool,
    /// The last fault; it stays after recovery.
    pub fault: String,
    /// The faults that last now, with when each began.
    pub problems: Vec<(String, Timestamp)>,
    /// When `connected` last changed.
    pub since: Timestamp,
    pub errors: u64,
    pub reconnects: u64,
}

struct Episode {
    part: String,
    cause: String,
    since: Timestamp,
    count: u64,
}

#[derive(Default)]
struct State {
    report: HealthReport,
    episodes: Vec<Episode>,
    ever_connected: bool,
}

pub struct Health {
    port: Arc<str>,
    state: Mutex<State>,
    pub(crate) changed: Notify,
}

impl Health {
    pub(crate) fn new(port: &str) -> Self {
        let mut state = State::default();
        state.report.since = Timestamp::now();
        Self { port: port.into(), state: Mutex::new(state), changed: Notify::new() }
    }

    pub fn report(&self) -> HealthReport {
        let state = self.state.lock();
        let problems = state.episodes.iter().map(|episode| (episode.cause.clone(), episode.since)).collect();
        HealthReport { problems, ..state.report.clone() }
    }

    /// `CONNECTED` becomes 1. Cheap when it is 1 already.
    pub fn up(&self) {
        let mut state = self.state.lock();
        if state.report.connected {
            return;
        }
        state.report.reconnects += u64::from(state.ever_connected);
        (state.ever_connected, state.report.connected, state.report.since) = (true, true, Timestamp::now());
        drop(state);
        if !self.end(WHOLE) {
            tracing::info!(port = &*self.port, "connected");
        }
        self.changed.notify_one();
    }

    /// `CONNECTED` becomes 0 and `FAULT` the cause. Touches no record of the driver.
    pub fn down(&self, cause: &str) {
        let mut state = self.state.lock();
        if std::mem::take(&mut state.report.connected) {
            state.report.since = Timestamp::now();
        }
        drop(state);
        self.fault(WHOLE, cause);
    }

    /// A part of a working port has failed, and stays so until [`heal`](Self::heal). The cause should name the part.
    pub fn fault(&self, part: &str, cause: &str) {
        self.count(cause);
        let mut state = self.state.lock();
        if let Some(episode) = state.episodes.iter_mut().find(|episode| episode.part == part) {
            episode.count += 1;
            cause.clone_into(&mut episode.cause);
        } else if state.episodes.len() < MAX_PARTS {
            state.episodes.push(Episode { part: part.into(), cause: cause.into(), since: Timestamp::now(), count: 1 });
            drop(state);
            tracing::warn!(port = &*self.port, "{}", cause.escape_debug().to_string().replace("\\\"", "\""));
        }
    }

    /// Cheap when the part has no fault.
    pub fn heal(&self, part: &str) {
        self.end(part);
    }

    /// Adds to `ERRORS` and sets `FAULT`, with no log line: for single events such as a corrupt datagram.
    pub fn count(&self, cause: &str) {
        let mut state = self.state.lock();
        state.report.errors += 1;
        cause.clone_into(&mut state.report.fault);
        self.changed.notify_one();
    }

    fn end(&self, part: &str) -> bool {
        let mut state = self.state.lock();
        let Some(index) = state.episodes.iter().position(|episode| episode.part == part) else { return false };
        let Episode { cause, count, .. } = state.episodes.remove(index);
        drop(state);
        tracing::info!(port = &*self.port, errors = count, last = cause, "recovered");
        true
    }
}
