//! What lies outside a port and is lent to it: other records, the saved state, a Channel Access client.

use std::sync::Arc;
use std::time::Duration;

use crate::{Alarm, BoxFuture, Format, Severity, Value};

/// Called once, on any thread and maybe under a record's lock: send the result on and return.
pub type Done = Box<dyn FnOnce(Result<(), String>) + Send>;

#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    pub value: Value,
    pub severity: Severity,
    /// The alarm's cause, where there is one.
    pub cause: String,
}

/// This daemon's records, by name.
pub trait Records: Send + Sync {
    /// `NAME` or `NAME.FIELD`. Find once, keep the result, and find again after new points have come.
    fn find(&self, name: &str) -> Option<Arc<dyn Field>>;
}

pub trait Field: Send + Sync {
    /// The field converted to this format; an array field gives an array, but for `Text` of characters.
    fn get(&self, format: Format) -> Result<Reading, String>;

    /// Writes as a client does, so the record may process. `done` learns the result once that has ended.
    fn put(&self, value: Value, done: Option<Done>) -> Result<(), String>;

    /// Writes without processing.
    fn store(&self, value: Value) -> Result<(), String>;

    /// The value that was due here has not come. A record with no device of its own, whose value is or follows from
    /// this field, shows the alarm until the field is next written. It doesn't process for that.
    fn invalidate(&self, alarm: Alarm);

    /// How many elements the field holds.
    fn capacity(&self) -> usize;
}

/// One port's part of the saved state.
pub trait Store: Send + Sync {
    /// The text last saved, in this run or an earlier one.
    fn load(&self) -> Option<String>;

    /// Returns at once. `done` learns when this text, or a later one, is on disk. It is called under no lock.
    fn save(&self, text: String, done: Option<Done>);
}

/// A Channel Access client, for a driver's commands that work through a running daemon.
pub trait Pvs: Send + Sync {
    /// The value in its native type; an array comes with its present length.
    fn get<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Reading, String>>;

    /// Writes and waits for completion. The error holds the cause of a refusal.
    fn put<'a>(&'a self, name: &'a str, value: Value, timeout: Duration) -> BoxFuture<'a, Result<(), String>>;
}
