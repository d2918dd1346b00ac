//! The protection lane: a thread that no client and no scan shares.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

const HEARTBEAT: Duration = Duration::from_millis(200);

/// The thread ends when this is dropped.
pub struct ProtectionLane {
    handle: Handle,
    beats: Arc<AtomicU64>,
    _stop: oneshot::Sender<()>,
}

impl ProtectionLane {
    pub fn start() -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (stop, stopped) = oneshot::channel();
        let lane = Self { handle: runtime.handle().clone(), beats: Arc::default(), _stop: stop };
        let beats = lane.beats.clone();
        runtime.spawn(async move {
            loop {
                beats.fetch_add(1, Ordering::Relaxed);
                tokio::time::sleep(HEARTBEAT).await;
            }
        });
        std::thread::Builder::new().name("protection".into()).spawn(move || runtime.block_on(stopped))?;
        Ok(lane)
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Rises for as long as no task holds up the lane.
    pub fn progress(&self) -> u64 {
        self.beats.load(Ordering::Relaxed)
    }
}
