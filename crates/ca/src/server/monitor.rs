//! Values on their way to a client: replies to reads, and subscriptions.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use asynd_records::{Channel, Readable, View, Watcher};

use super::Statistics;
use super::outbox::Outbox;
use crate::dbr::Dbr;
use crate::wire::{Header, status};

/// How a client wants a value.
#[derive(Clone, Copy)]
pub(super) struct Request {
    /// Its count is 0 for "as many as there are".
    pub header: Header,
    pub dbr: Dbr,
}

impl Request {
    #[inline]
    pub fn answer(self, out: &mut Vec<u8>, view: &View) {
        let start = out.len();
        let count = if self.header.count == 0 { view.count() } else { self.header.count as usize };
        let end = Header { count: count as u32, first: status::NORMAL, ..self.header }.begin(out, self.dbr.size(count));
        if self.dbr.encode(out, view, count) {
            out.resize(end, 0);
        } else {
            out.truncate(start);
            self.refuse(out, status::GET_FAILED);
        }
    }

    pub fn refuse(self, out: &mut Vec<u8>, status: u32) {
        let end = Header { first: status, ..self.header }.begin(out, self.dbr.size(self.header.count as usize));
        out.resize(end, 0);
    }
}

pub(super) struct Subscription {
    pub request: Request,
    pub channel: Channel,
    pub readable: AtomicBool,
    /// Changes only under the outbox's lock.
    pub behind: AtomicBool,
    pub outbox: Arc<Outbox>,
    pub statistics: Arc<Statistics>,
}

impl Subscription {
    /// Sends the present value to a subscription that has missed some.
    pub fn catch_up(&self, view: &View) {
        self.behind.store(false, Ordering::Relaxed);
        self.update(view);
    }
}

impl Watcher for Subscription {
    fn update(&self, view: &View) {
        self.outbox.add(|queued| {
            if self.behind.load(Ordering::Relaxed) {
                self.statistics.dropped_updates.fetch_add(1, Ordering::Relaxed);
            } else if queued.is_full() {
                self.behind.store(true, Ordering::Relaxed);
                queued.behind.push(self.request.header.second);
            } else {
                let out = if queued.paused { &mut queued.held } else { &mut queued.ready };
                match self.readable.load(Ordering::Relaxed) {
                    true => self.request.answer(out, view),
                    false => self.request.refuse(out, status::NO_READ_ACCESS),
                }
            }
        });
    }
}
