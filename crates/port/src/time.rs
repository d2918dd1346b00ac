//! Wall-clock time as EPICS counts it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// 1990-01-01T00:00:00Z in Unix time.
const EPICS_EPOCH: i64 = 631_152_000;

/// Time since 1990-01-01 UTC. Zero means "never".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub seconds: u32,
    pub nanos: u32,
}

impl Timestamp {
    #[inline]
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// Times outside 1990 to 2126 are held at those ends.
    #[inline]
    pub fn from_unix(seconds: i64, nanos: u32) -> Self {
        Self { seconds: seconds.saturating_sub(EPICS_EPOCH).clamp(0, u32::MAX.into()) as u32, nanos }
    }

    pub fn unix_seconds(self) -> i64 {
        i64::from(self.seconds) + EPICS_EPOCH
    }

    pub fn unix(self) -> f64 {
        self.unix_seconds() as f64 + f64::from(self.nanos) * 1e-9
    }
}

impl From<SystemTime> for Timestamp {
    #[inline]
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or(Duration::ZERO);
        Self::from_unix(since.as_secs() as i64, since.subsec_nanos())
    }
}
