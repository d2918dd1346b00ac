//! What the daemon tells systemd: readiness, status, and that it still makes progress.

use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;

use super::Daemon;

/// A scan that has been due for this long is stuck.
const STUCK: Duration = Duration::from_secs(5);
/// Longer than a beat of the protection lane.
const PERIOD: Duration = Duration::from_millis(500);

fn notify(states: &[NotifyState]) {
    let _ = sd_notify::notify(false, states);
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
    notify(&[NotifyState::Ready, NotifyState::Status(&status(daemon))]);
}

pub fn reloading() {
    notify(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>());
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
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
    ready(daemon);
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return std::future::pending().await;
    }
    let io = std::sync::Arc::new(std::sync::atomic::AtomicU64::new(0));
    let (mut progress, mut shown) = (Progress([0; 3]), status(daemon));
    loop {
        let beat = io.clone();
        tokio::spawn(async move { beat.fetch_add(1, std::sync::atomic::Ordering::Relaxed) });
        let counters =
            [daemon.database.heartbeats(), daemon.lane.progress(), io.load(std::sync::atomic::Ordering::Relaxed)];
        if progress.all_rose(counters) && stuck_scan(daemon).is_none() {
            notify(&[NotifyState::Watchdog]);
        }
        let now = status(daemon);
        if now != shown {
            notify(&[NotifyState::Status(&now)]);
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
