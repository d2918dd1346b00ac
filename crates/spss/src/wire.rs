//! The PLC's two kinds of frame. They have fixed sizes and no checksum, and are big-endian.

use std::time::Duration;

use asynd_port::{Alarm, Timestamp};
use jiff::civil::DateTime;
use jiff::tz::Offset;

pub const HEADER: [u8; 4] = [0x02, 0xF0, 0x80, 0x00];
pub const FOOTER: [u8; 4] = [0xFD, 0x0F, 0x7F, 0xFF];
pub const VERSION_CAPACITY: usize = 40;

pub const STATES_LENGTH: usize = 4;
pub const STATES_VERSION: usize = 6;
pub const STATES_ALIVE: usize = 48;
pub const STATES_TIME: usize = 50;
pub const STATES_DATA: usize = 58;
pub const SMALLEST_STATES: usize = STATES_DATA + FOOTER.len();

const EVENT_TIME: usize = 4;
const EVENT_COUNTER: usize = 12;
pub const EVENT_DATA: usize = 14;
/// The length, a reserved word and the pattern.
pub const EVENT_FOOTER: usize = 8;
pub const SMALLEST_EVENT: usize = EVENT_DATA + EVENT_FOOTER;

/// A failed check. Each text begins with the name of its check.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("pattern is {found:08X}, expected {expected:08X} at byte {offset}")]
    Pattern { offset: usize, found: u32, expected: u32 },
    #[error("length is {found}, expected {expected}")]
    Length { found: u16, expected: usize },
    #[error("version is \"{}\", expected \"{}\"", .found.escape_ascii(), .expected.as_bytes().escape_ascii())]
    Version { found: Vec<u8>, expected: String },
    #[error("version has {0} bytes, expected at most {VERSION_CAPACITY}")]
    VersionLength(u8),
    #[error("clock is {0:016X}, expected a BCD date")]
    Date(u64),
    #[error("clock is off by {seconds:+.0} s, limit {limit:?}")]
    Skew { seconds: f64, limit: Duration },
    #[error("alive counter stays at {counter} for {limit:?}")]
    Alive { counter: u16, limit: Duration },
    #[error("timeout: no States frame for {0:?}")]
    Timeout(Duration),
}

impl From<Fault> for Alarm {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Timeout(_) => Self::timeout(fault.to_string()),
            _ => Self::comm(fault.to_string()),
        }
    }
}

/// What a frame says besides its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The alive counter of States, or the frame counter of an event.
    pub counter: u16,
    pub time: Timestamp,
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<&[u8; N]> {
    bytes.get(offset..)?.first_chunk()
}

fn check_pattern(bytes: &[u8], offset: usize, expected: [u8; 4]) -> Result<(), Fault> {
    match field(bytes, offset) {
        Some(&found) if found != expected => {
            Err(Fault::Pattern { offset, found: u32::from_be_bytes(found), expected: u32::from_be_bytes(expected) })
        }
        _ => Ok(()),
    }
}

fn check_length(bytes: &[u8], offset: usize, expected: usize) -> Result<(), Fault> {
    match field(bytes, offset).map(|&word| u16::from_be_bytes(word)) {
        Some(found) if usize::from(found) != expected => Err(Fault::Length { found, expected }),
        _ => Ok(()),
    }
}

fn header(bytes: &[u8], counter: usize, stamp: usize) -> Result<Option<Header>, Fault> {
    let (Some(&counter), Some(stamp)) = (field(bytes, counter), field(bytes, stamp)) else { return Ok(None) };
    Ok(Some(Header { counter: u16::from_be_bytes(counter), time: time(stamp)? }))
}

/// Checks a States frame of `size` bytes, at least [`SMALLEST_STATES`]. Gives nothing while it is incomplete, but
/// judges the start at once: the end of a frame that is shorter than expected may never come.
pub fn states(bytes: &[u8], size: usize, version: &str) -> Result<Option<Header>, Fault> {
    check_pattern(bytes, 0, HEADER)?;
    check_length(bytes, STATES_LENGTH, size)?;
    let Some([_capacity, length, text @ ..]) = field::<{ VERSION_CAPACITY + 2 }>(bytes, STATES_VERSION) else {
        return Ok(None);
    };
    let found = text.get(..usize::from(*length)).ok_or(Fault::VersionLength(*length))?;
    if found != version.as_bytes() {
        return Err(Fault::Version { found: found.to_vec(), expected: version.to_owned() });
    }
    if bytes.len() < size {
        return Ok(None);
    }
    check_pattern(bytes, size - FOOTER.len(), FOOTER)?;
    header(bytes, STATES_ALIVE, STATES_TIME)
}

/// Checks an event frame of `size` bytes, at least [`SMALLEST_EVENT`]. Gives nothing while it is incomplete.
pub fn event(bytes: &[u8], size: usize) -> Result<Option<Header>, Fault> {
    check_pattern(bytes, 0, HEADER)?;
    check_length(bytes, size - EVENT_FOOTER, size)?;
    if bytes.len() < size {
        return Ok(None);
    }
    check_pattern(bytes, size - FOOTER.len(), FOOTER)?;
    header(bytes, EVENT_COUNTER, EVENT_TIME)
}

/// An S7 `DATE_AND_TIME`, taken as UTC. The last digit is the weekday, which adds nothing.
pub fn time(stamp: &[u8; 8]) -> Result<Timestamp, Fault> {
    let wrong = || Fault::Date(u64::from_be_bytes(*stamp));
    if stamp.iter().any(|byte| byte >> 4 > 9 || byte & 0xF > 9) {
        return Err(wrong());
    }
    let [year, month, day, hour, minute, second, hundredths, last] =
        stamp.map(|byte| byte as i16 / 16 * 10 + byte as i16 % 16);
    let year = year + if year >= 90 { 1900 } else { 2000 };
    let millis = (hundredths * 10 + last / 10) as u32;
    let civil = DateTime::new(year, month as i8, day as i8, hour as i8, minute as i8, second as i8, 0);
    let seconds = civil.and_then(|civil| Offset::UTC.to_timestamp(civil)).map_err(|_| wrong())?.as_second();
    Ok(Timestamp::from_unix(seconds, millis * 1_000_000))
}
