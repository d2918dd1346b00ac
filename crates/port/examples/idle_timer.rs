//! Prints, in seconds, how late an idle protection lane wakes every 200 ms: the floor for any cycle on it.

use std::time::Duration;

use asynd_port::ProtectionLane;
use tokio::time::{Instant, sleep_until};

fn main() -> std::io::Result<()> {
    let lane = ProtectionLane::start()?;
    lane.handle().spawn(async {
        let mut due = Instant::now();
        loop {
            due += Duration::from_millis(200);
            sleep_until(due).await;
            println!("{}", due.elapsed().as_secs_f64());
        }
    });
    // Until standard input ends.
    std::io::stdin().read_line(&mut String::new()).map(drop)
}
