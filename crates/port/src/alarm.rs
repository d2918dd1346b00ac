//! EPICS alarm status and severity, and the cause in words.

use std::sync::Arc;

macro_rules! menu {
    ($name:ident { $($variant:ident $text:literal),* $(,)? }) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            #[default]
            $($variant),*
        }

        impl $name {
            pub const NAMES: &[&str] = &[$($text),*];
            const ALL: &[Self] = &[$(Self::$variant),*];

            /// The choice with this index; the last one for an index past the end.
            #[inline]
            pub fn from_index(index: i64) -> Self {
                Self::ALL[(index as usize).min(Self::ALL.len() - 1)]
            }

            pub fn name(self) -> &'static str {
                Self::NAMES[self as usize]
            }
        }
    };
}

menu!(Severity { None "NO_ALARM", Minor "MINOR", Major "MAJOR", Invalid "INVALID" });
menu!(Status {
    None "NO_ALARM", Read "READ", Write "WRITE", HiHi "HIHI", High "HIGH", LoLo "LOLO", Low "LOW", State "STATE",
    Cos "COS", Comm "COMM", Timeout "TIMEOUT", HwLimit "HWLIMIT", Calc "CALC", Scan "SCAN", Link "LINK", Soft "SOFT",
    BadSub "BAD_SUB", Udf "UDF", Disable "DISABLE", Simm "SIMM", ReadAccess "READ_ACCESS", WriteAccess "WRITE_ACCESS",
});

/// An alarm that a driver raises. The cause becomes the record's `AMSG`, of which plain clients see 39 bytes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct Alarm {
    pub status: Status,
    pub severity: Severity,
    pub cause: Arc<str>,
}

impl Alarm {
    pub fn new(status: Status, severity: Severity, cause: impl Into<Arc<str>>) -> Self {
        Self { status, severity, cause: cause.into() }
    }

    pub fn invalid(status: Status, cause: impl Into<Arc<str>>) -> Self {
        Self::new(status, Severity::Invalid, cause)
    }

    /// The port is down.
    pub fn comm(cause: impl Into<Arc<str>>) -> Self {
        Self::invalid(Status::Comm, cause)
    }

    /// The device is silent.
    pub fn timeout(cause: impl Into<Arc<str>>) -> Self {
        Self::invalid(Status::Timeout, cause)
    }

    /// A read was refused.
    pub fn read(cause: impl Into<Arc<str>>) -> Self {
        Self::invalid(Status::Read, cause)
    }

    /// A write was refused.
    pub fn write(cause: impl Into<Arc<str>>) -> Self {
        Self::invalid(Status::Write, cause)
    }
}
