//! Commands that talk to a running server: over Channel Access to any IOC, over HTTP to asynd.

mod format;
mod put;
mod read;
mod status;

pub use put::{Put, put};
pub use read::{Channels, Get, Monitor, get, info, monitor};
pub use status::{Daemon, List, list, ports, trace};

use std::time::Duration;

fn seconds(text: &str) -> Result<Duration, String> {
    // As in the EPICS tools, 0 means no limit.
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e9).contains(seconds)).ok_or("give a number of seconds")?;
    Ok(Duration::from_secs_f64(if seconds == 0.0 { 1e9 } else { seconds }))
}
