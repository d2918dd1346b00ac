//! What the daemon tells systemd: readiness, status, and that it still makes progress.

use std::ffi::OsString;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Daemon;

/// A scan that has been due for this long is stuck.
const STUCK: Duration = Duration::from_secs(5);
/// Longer than a beat of the protection lane.
const PERIOD: Duration = Duration::from_millis(500);

/// The socket is a path, or with `@` in front an abstract name.
fn notify(message: &str) {
    let send = |name: OsString| {
        let address = match name.as_encoded_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name),
            None => SocketAddr::from_pathname(name),
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(message.as_bytes(), &address?)
    };
    let _ = std::env::var_os("NOTIFY_SOCKET").map(send);
}

/// Each client takes a descriptor.
pub fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

fn status(daemon: &Daemon) -> String {
    let (problems, connected) =
        (daemon.problems(), daemon.ports().iter().filter(|port| port.health.report().connected).count());
    let first =
        problems.first().map(|(problem, _)| format!("; {}", crate::output::printable(problem))).unwrap_or_default();
    format!(
        "{} records, {connected} of {} ports connected{first}",
        daemon.database.record_count(),
        daemon.ports().len()
    )
}

pub fn ready(daemon: &Daemon) {
    notify(&format!("READY=1\nSTATUS={}", status(daemon)));
}

pub fn reloading() {
    notify("RELOADING=1");
}

pub fn stopping() {
    notify("STOPPING=1");
}

pub fn stuck_scan(daemon: &Daemon) -> Option<String> {
    daemon.database.scan_reports().into_iter().find(|scan| scan.late > STUCK).map(|scan| scan.period)
}

/// Counters that rise for as long as their threads work.
struct Progress([u64; 3]);

impl Progress {
    fn all_rose(&mut self, now: [u64; 3]) -> bool {
        let rose = self.0.iter().zip(now).all(|(before, now)| now > *before);
        if rose {
            self.0 = now;
        }
        rose
    }
}

/// Never ends. Without systemd it does nothing.
pub async fn supervise(daemon: &Daemon) {
    let mut shown = status(daemon);
    ready(daemon);
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return std::future::pending().await;
    }
    let io = Arc::new(AtomicU64::new(0));
    let mut progress = Progress([0; 3]);
    loop {
        let beat = io.clone();
        tokio::spawn(async move { beat.fetch_add(1, Ordering::Relaxed) });
        let counters = [daemon.database.heartbeats(), daemon.lane.progress(), io.load(Ordering::Relaxed)];
        if progress.all_rose(counters) && stuck_scan(daemon).is_none() {
            notify("WATCHDOG=1");
        }
        let now = status(daemon);
        if now != shown {
            notify(&format!("STATUS={now}"));
            shown = now;
        }
        tokio::time::sleep(PERIOD).await;
    }
}

#[cfg(test)]
mod tests {
    use super::Progress;

    #[test]
    fn the_watchdog_is_fed_only_while_every_thread_makes_progress() {
        let mut progress = Progress([0; 3]);
        let fed = [[1, 1, 1], [2, 1, 2], [3, 1, 3], [3, 2, 3], [3, 3, 4]].map(|counters| progress.all_rose(counters));
        assert_eq!(fed, [true, false, false, true, false]);
    }
}
