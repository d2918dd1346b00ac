//! Hands the model's state to the store, and learns later what has reached the disk.

use std::sync::Arc;
use std::time::Duration;

use asynd_port::{Health, Store};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::session::Saved;

/// The names of this module's faults among the port's parts. No TOML key without quotes can be the same.
const LOADING: &str = "state: loading";
const SAVING: &str = "state: saving";
const RETRY: Duration = Duration::from_secs(5);

/// Counts the texts handed to the store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(u64);

#[derive(Default)]
struct Progress {
    on_disk: Generation,
    failed: Generation,
    cause: String,
}

pub struct Saver<'a> {
    store: Option<Arc<dyn Store>>,
    memory: &'a Mutex<Option<Saved>>,
    health: Arc<Health>,
    unreadable: Option<String>,
    latest: Generation,
    handed_over: Instant,
    reports: watch::Sender<Progress>,
    progress: watch::Receiver<Progress>,
}

impl<'a> Saver<'a> {
    /// Also gives the state to start from.
    pub fn open(store: Option<Arc<dyn Store>>, memory: &'a Mutex<Option<Saved>>, health: Arc<Health>) -> (Self, Saved) {
        let load = || {
            let text = store.as_ref()?.load()?;
            Some(Saved::parse(&text).unwrap_or_else(|why| {
                health.fault(LOADING, &format!("cold start: the saved state can't be read, and is kept: {why}"));
                let mut saved = Saved::default();
                saved.unreadable = Some(text);
                saved
            }))
        };
        let saved = memory.lock().take().or_else(load).unwrap_or_default();
        let (reports, progress) = watch::channel(Progress::default());
        let (unreadable, latest, handed_over) = (saved.unreadable.clone(), Generation::default(), Instant::now());
        (Self { store, memory, health, unreadable, latest, handed_over, reports, progress }, saved)
    }

    /// Saves the state if it has changed, or if the last attempt failed and a client waits or some time has passed.
    /// Never waits.
    pub fn save(&mut self, mut state: Saved, awaited: bool) -> Generation {
        state.unreadable.clone_from(&self.unreadable);
        let failed = matches!(self.result(self.latest), Some(Err(_)));
        let again = failed && (awaited || self.handed_over.elapsed() >= RETRY);
        let mut memory = self.memory.lock();
        if let Some(store) = self.store.as_ref().filter(|_| again || memory.as_ref() != Some(&state)) {
            (self.latest.0, self.handed_over) = (self.latest.0 + 1, Instant::now());
            let (generation, reports) = (self.latest, self.reports.clone());
            let done = move |result| {
                reports.send_modify(|progress| match result {
                    Ok(()) => progress.on_disk = progress.on_disk.max(generation),
                    Err(cause) => (progress.failed, progress.cause) = (progress.failed.max(generation), cause),
                });
            };
            store.save(state.to_text(), Some(Box::new(done)));
        }
        *memory = Some(state);
        self.latest
    }

    /// Nothing while the store is still at work on this generation.
    pub fn result(&self, generation: Generation) -> Option<Result<(), String>> {
        let progress = self.progress.borrow();
        if progress.on_disk >= generation {
            Some(Ok(()))
        } else {
            (progress.failed >= generation).then(|| Err(progress.cause.clone()))
        }
    }

    /// Waits for a report from the store. Safe to cancel.
    pub async fn news(&mut self) {
        // The sender is ours, so the channel never closes.
        let _ = self.progress.changed().await;
        match self.result(self.latest) {
            Some(Ok(())) => self.health.heal(SAVING),
            Some(Err(cause)) => self.health.fault(SAVING, &format!("the state can't be saved: {cause}")),
            None => {}
        }
    }
}
