//! What waits to be sent to one client.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

/// Past this, requests wait and only the last value of each subscription is kept.
pub(super) const FULL: usize = 2 << 20;

#[derive(Default)]
pub(super) struct Queued {
    pub ready: Vec<u8>,
    /// Updates, while the client has asked for none.
    pub held: Vec<u8>,
    pub paused: bool,
    /// Subscriptions that have missed an update, each once.
    pub behind: Vec<u32>,
    /// Puts that have not completed.
    pub open_puts: usize,
    /// The connection knows that there is something to send.
    woken: bool,
}

impl Queued {
    pub fn is_full(&self) -> bool {
        self.ready.len() + self.held.len() >= FULL
    }

    pub fn release_held(&mut self) {
        let held = std::mem::take(&mut self.held);
        self.ready.extend_from_slice(&held);
    }
}

#[derive(Default)]
pub(super) struct Outbox {
    queued: Mutex<Queued>,
    pub news: Notify,
}

impl Outbox {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    /// For the connection itself, which needs no waking.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, Queued> {
        self.queued.lock()
    }

    #[inline]
    pub fn add(&self, fill: impl FnOnce(&mut Queued)) {
        let mut queued = self.queued.lock();
        fill(&mut queued);
        if !queued.ready.is_empty() && !std::mem::replace(&mut queued.woken, true) {
            drop(queued);
            self.news.notify_one();
        }
    }

    /// Swaps what is ready with an empty buffer.
    pub fn take(&self, buffer: &mut Vec<u8>) {
        let mut queued = self.queued.lock();
        std::mem::swap(&mut queued.ready, buffer);
        queued.woken = !buffer.is_empty();
    }
}
