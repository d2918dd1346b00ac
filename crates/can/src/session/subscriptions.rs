//! What the gateway's mailboxes should hold, and what is known of them.

use tokio::time::Instant;

use crate::wire::{CanId, Command, Filter, MAILBOXES};

/// Removals that wait for the gateway; beyond this many the oldest can't be in a mailbox any more.
const MAX_REMOVALS: usize = 2 * MAILBOXES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Unknown,
    Placed,
    Refused,
}

struct Subscription {
    filter: Filter,
    state: State,
    due: bool,
    last_frame: Option<Instant>,
}

#[derive(Default)]
pub struct Subscriptions {
    wanted: Vec<Subscription>,
    removals: Vec<Filter>,
}

impl Subscriptions {
    /// Returns the filters for which no mailbox is left. Those that have one keep it.
    pub fn want(&mut self, filters: &[Filter]) -> Vec<Filter> {
        let unwanted = self.wanted.extract_if(.., |held| !filters.contains(&held.filter));
        self.removals.extend(unwanted.map(|held| held.filter));
        self.removals.retain(|filter| !filters.contains(filter));
        self.removals.drain(..self.removals.len().saturating_sub(MAX_REMOVALS));
        let mut left_out = Vec::new();
        for &filter in filters {
            if self.state(filter).is_some() || left_out.contains(&filter) {
                continue;
            }
            if self.wanted.len() < MAILBOXES {
                self.wanted.push(Subscription { filter, state: State::Unknown, due: true, last_frame: None });
            } else {
                left_out.push(filter);
            }
        }
        left_out
    }

    pub fn is_empty(&self) -> bool {
        self.wanted.is_empty()
    }

    pub fn filters(&self) -> impl Iterator<Item = Filter> + '_ {
        self.wanted.iter().map(|held| held.filter)
    }

    pub fn state(&self, filter: Filter) -> Option<State> {
        self.wanted.iter().find(|held| held.filter == filter).map(|held| held.state)
    }

    pub fn set(&mut self, filter: Filter, state: State) {
        self.wanted.iter_mut().filter(|held| held.filter == filter).for_each(|held| held.state = state);
    }

    pub fn renew_all(&mut self) {
        self.wanted.iter_mut().for_each(|held| held.due = true);
    }

    /// Renews one subscription alone, for the sake of the reply.
    pub fn probe(&mut self) {
        if let Some(held) = self.wanted.iter_mut().find(|held| held.state == State::Placed) {
            held.due = true;
        }
    }

    pub fn postpone_all(&mut self) {
        self.wanted.iter_mut().for_each(|held| held.due = false);
    }

    /// The gateway may have lost them all. A refusal stands until a subscription succeeds.
    pub fn forget(&mut self) {
        self.renew_all();
        let placed = self.wanted.iter_mut().filter(|held| held.state == State::Placed);
        placed.for_each(|held| held.state = State::Unknown);
    }

    /// Notes a frame, and tells whether a subscription may have brought it.
    pub fn note(&mut self, id: CanId, now: Instant) -> bool {
        let mut passed = false;
        for held in self.wanted.iter_mut().filter(|held| held.filter.passes(id)) {
            (held.last_frame, passed) = (Some(now), true);
        }
        passed
    }

    pub fn quiet_since(&self, time: Instant) -> impl Iterator<Item = Filter> + '_ {
        self.wanted.iter().filter(move |held| held.last_frame.is_none_or(|last| last < time)).map(|held| held.filter)
    }

    /// Removals come first, because they free mailboxes.
    pub fn next_command(&mut self) -> Option<Command> {
        if let Some(filter) = self.removals.pop() {
            return Some(Command::Unsubscribe(filter));
        }
        let held = self.wanted.iter_mut().find(|held| held.due)?;
        held.due = false;
        Some(Command::Subscribe(held.filter))
    }
}
