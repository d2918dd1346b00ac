//! Live traffic, for those who watch. It costs one check while nobody does.

use tokio::sync::broadcast;

use crate::Timestamp;

const QUEUED_EVENTS: usize = 1024;
const SHOWN_BYTES: usize = 2048;

#[derive(Clone, Debug)]
pub struct TraceEvent {
    pub time: Timestamp,
    pub sent: bool,
    /// The start of the message.
    pub bytes: Vec<u8>,
    pub length: usize,
    pub decoded: String,
}

#[derive(Clone)]
pub struct Trace(broadcast::Sender<TraceEvent>);

impl Default for Trace {
    fn default() -> Self {
        Self(broadcast::Sender::new(QUEUED_EVENTS))
    }
}

impl Trace {
    pub fn sent(&self, bytes: &[u8], decoded: impl FnOnce() -> String) {
        self.emit(true, bytes, decoded);
    }

    pub fn received(&self, bytes: &[u8], decoded: impl FnOnce() -> String) {
        self.emit(false, bytes, decoded);
    }

    /// A watcher that falls behind loses events and is told how many.
    pub fn watch(&self) -> broadcast::Receiver<TraceEvent> {
        self.0.subscribe()
    }

    fn emit(&self, sent: bool, bytes: &[u8], decoded: impl FnOnce() -> String) {
        if self.0.receiver_count() > 0 {
            let shown = bytes[..bytes.len().min(SHOWN_BYTES)].to_vec();
            let decoded = decoded().chars().take(SHOWN_BYTES).collect();
            let _ =
                self.0.send(TraceEvent { time: Timestamp::now(), sent, bytes: shown, length: bytes.len(), decoded });
        }
    }
}
