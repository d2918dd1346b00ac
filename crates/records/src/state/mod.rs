//! Saved state: the fields that `info(autosaveFields, ...)` lists, and what ports hand in.

mod fields;
mod file;

use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use asynd_port::{Diagnostic, Done, Store};
use parking_lot::{Condvar, Mutex};

pub use file::fuzz;
use file::{Entries, Folder};

use crate::Database;
use crate::record::RecordId;

/// How often the fields are looked at, for changes that no put waits for.
const PERIOD: Duration = Duration::from_millis(500);
const MAX_WAITING: usize = 100_000;

#[derive(Default)]
struct Shared {
    /// Also what belongs to no record or port now, so that a file that is gone for a while loses nothing.
    entries: Entries,
    records: Vec<RecordId>,
    waiting: Vec<Done>,
    changed: bool,
    fault: Option<String>,
}

/// Nobody but its own thread waits for the disk.
pub struct State {
    shared: Mutex<Shared>,
    wanted: Condvar,
}

impl State {
    /// Reads the folder and from then on saves the database's fields. Call it before records are installed.
    pub fn open(
        path: &Path,
        database: &Arc<Database>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Arc<Self>, Diagnostic> {
        let known = warnings.len();
        let (folder, entries) = Folder::open(path, warnings)?;
        let shared = Shared { entries, changed: warnings.len() > known, ..Shared::default() };
        let state = Arc::new(Self { shared: Mutex::new(shared), wanted: Condvar::new() });
        let (saver, saved) = (state.clone(), Arc::downgrade(database));
        (std::thread::Builder::new().name("state".into()).spawn(move || saver.run(folder, &saved)))
            .map_err(|error| Diagnostic::error(format!("cannot start saving: {error}")))?;
        let _ = database.state.set(state.clone());
        Ok(state)
    }

    /// Tells `done` when everything as it is now is on disk.
    pub fn save(&self, done: Done) {
        let mut shared = self.shared.lock();
        if shared.waiting.len() >= MAX_WAITING {
            drop(shared);
            return done(Err("too many puts wait for the disk".into()));
        }
        shared.waiting.push(done);
        self.wanted.notify_one();
    }

    /// Why the last attempt to save failed.
    pub fn fault(&self) -> Option<String> {
        self.shared.lock().fault.clone()
    }

    pub fn store_for(self: &Arc<Self>, port: &str) -> Arc<dyn Store> {
        Arc::new(PortStore { state: self.clone(), key: format!("port {port}") })
    }

    pub(crate) fn then_save(self: &Arc<Self>, done: Done) -> Done {
        let state = self.clone();
        Box::new(move |result| if result.is_ok() { state.save(done) } else { done(result) })
    }

    pub(crate) fn saved(&self, record: &str, field: &str) -> Option<Vec<u8>> {
        self.shared.lock().entries.get(&format!("{record}.{field}")).cloned()
    }

    pub(crate) fn set_records(&self, records: Vec<RecordId>) {
        self.shared.lock().records = records;
    }

    fn set(&self, key: String, value: Vec<u8>) {
        let mut shared = self.shared.lock();
        if shared.entries.get(&key) != Some(&value) {
            shared.entries.insert(key, value);
            shared.changed = true;
        }
    }

    fn run(&self, mut folder: Folder, database: &Weak<Database>) {
        // A copy of its own, so that no driver waits while many entries are copied or written.
        let mut written = self.shared.lock().entries.clone();
        loop {
            let mut shared = self.shared.lock();
            if shared.waiting.is_empty() {
                self.wanted.wait_for(&mut shared, PERIOD);
            }
            let (waiting, records) = (std::mem::take(&mut shared.waiting), shared.records.clone());
            let mut changed = std::mem::take(&mut shared.changed);
            written.extend(
                shared
                    .entries
                    .range("port ".to_owned().."port!".to_owned())
                    .map(|(key, value)| (key.clone(), value.clone())),
            );
            drop(shared);
            let Some(database) = database.upgrade() else { return };
            database.for_each(&records, |cx, r| {
                for &field in cx[r].extra.iter().flat_map(|extra| &extra.saved) {
                    let key = format!("{}.{}", cx.name(r), field.name());
                    if let Some(text) = cx.saved_text(r, field).filter(|text| written.get(&key) != Some(text)) {
                        self.shared.lock().entries.insert(key.clone(), text.clone());
                        written.insert(key, text);
                        changed = true;
                    }
                }
            });
            drop(database);
            let result = if changed {
                folder.write(&written).map_err(|error| format!("cannot save the state: {error}"))
            } else {
                Ok(())
            };
            self.note(result.clone().err());
            waiting.into_iter().for_each(|done| done(result.clone()));
        }
    }

    fn note(&self, fault: Option<String>) {
        let mut shared = self.shared.lock();
        shared.changed |= fault.is_some();
        match (std::mem::replace(&mut shared.fault, fault.clone()), fault) {
            (None, Some(fault)) => tracing::error!("{fault}; the earlier state stays"),
            (Some(_), None) => tracing::info!("the state is saved again"),
            _ => {}
        }
    }
}

struct PortStore {
    state: Arc<State>,
    /// No record's name has a space.
    key: String,
}

impl Store for PortStore {
    fn load(&self) -> Option<String> {
        self.state.shared.lock().entries.get(&self.key).map(|text| String::from_utf8_lossy(text).into())
    }

    fn save(&self, text: String, done: Option<Done>) {
        self.state.set(self.key.clone(), text.into());
        self.state.save(done.unwrap_or_else(|| Box::new(drop)));
    }
}
