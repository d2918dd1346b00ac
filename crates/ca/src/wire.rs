//! The frame of every message: a header of 16 bytes (24 in its extended form) and a payload padded to 8.

pub(crate) const MINOR_VERSION: u32 = 13;
/// In a client's `VERSION` message: it wants the cause of a failed put as the payload of the reply.
pub(crate) const WANTS_CAUSES: u32 = u32::from_be_bytes(*b"asnd");
pub(crate) const DATAGRAM_BYTES: usize = 1024;
const PLAIN: usize = 16;
const EXTENDED: usize = 24;

pub(crate) mod command {
    pub const VERSION: u16 = 0;
    pub const EVENT_ADD: u16 = 1;
    pub const EVENT_CANCEL: u16 = 2;
    pub const READ: u16 = 3;
    pub const WRITE: u16 = 4;
    pub const SEARCH: u16 = 6;
    pub const EVENTS_OFF: u16 = 8;
    pub const EVENTS_ON: u16 = 9;
    pub const READ_SYNC: u16 = 10;
    pub const ERROR: u16 = 11;
    pub const CLEAR_CHANNEL: u16 = 12;
    pub const BEACON: u16 = 13;
    pub const NOT_FOUND: u16 = 14;
    pub const READ_NOTIFY: u16 = 15;
    pub const CREATE_CHANNEL: u16 = 18;
    pub const WRITE_NOTIFY: u16 = 19;
    pub const CLIENT_NAME: u16 = 20;
    pub const HOST_NAME: u16 = 21;
    pub const ACCESS_RIGHTS: u16 = 22;
    pub const ECHO: u16 = 23;
    pub const CREATE_FAILED: u16 = 26;
    pub const SERVER_DISCONNECT: u16 = 27;
}

/// libca's `ECA_` codes.
pub(crate) mod status {
    pub const NORMAL: u32 = 1;
    pub const NO_MEMORY: u32 = 48;
    pub const TOO_LARGE: u32 = 72;
    pub const BAD_TYPE: u32 = 114;
    pub const GET_FAILED: u32 = 152;
    pub const PUT_FAILED: u32 = 160;
    pub const BAD_COUNT: u32 = 176;
    pub const NO_READ_ACCESS: u32 = 368;
    pub const NO_WRITE_ACCESS: u32 = 376;

    pub fn describe(code: u32) -> String {
        let text = match code {
            NO_MEMORY => "the server is at a limit",
            TOO_LARGE => "the value is larger than the server allows",
            BAD_TYPE => "the server does not know this type",
            GET_FAILED => "the value cannot be read as this type",
            PUT_FAILED => "the server refused the value",
            BAD_COUNT => "the channel has fewer elements",
            NO_READ_ACCESS => "read access denied",
            NO_WRITE_ACCESS => "write access denied",
            _ => return format!("Channel Access error {code}"),
        };
        text.into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Header {
    pub command: u16,
    /// Mostly the DBR type.
    pub kind: u16,
    pub count: u32,
    pub first: u32,
    pub second: u32,
}

impl Header {
    pub fn new(command: u16, first: u32, second: u32) -> Self {
        Self { command, kind: 0, count: 0, first, second }
    }

    pub fn version() -> Self {
        Self { count: MINOR_VERSION, ..Self::default() }
    }

    /// The header, its own length and that of the payload, once the header is whole.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<(Self, usize, usize)> {
        let plain: &[u8; PLAIN] = bytes.first_chunk()?;
        let short = |at: usize| u16::from_be_bytes([plain[at], plain[at + 1]]);
        let long = |at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let header =
            Self { command: short(0), kind: short(4), count: short(6).into(), first: long(8)?, second: long(12)? };
        match short(2) {
            0xFFFF => Some((Self { count: long(20)?, ..header }, EXTENDED, long(16)? as usize)),
            size => Some((header, PLAIN, size.into())),
        }
    }

    /// Appends the header for a payload of this size, and gives the length at which the message ends.
    #[inline]
    pub fn begin(self, out: &mut Vec<u8>, payload: usize) -> usize {
        let size = payload.next_multiple_of(8);
        let extended = size >= 0xFFFF || self.count >= 0xFFFF;
        let (short_size, short_count) = if extended { (0xFFFF, 0) } else { (size as u128, self.count.into()) };
        let words = u128::from(self.command) << 48 | short_size << 32 | u128::from(self.kind) << 16 | short_count;
        out.extend_from_slice(&(words << 64 | u128::from(self.first) << 32 | u128::from(self.second)).to_be_bytes());
        if extended {
            out.extend_from_slice(&((size as u64) << 32 | u64::from(self.count)).to_be_bytes());
        }
        out.len() + size
    }

    pub fn write(self, out: &mut Vec<u8>, payload: &[u8]) {
        let end = self.begin(out, payload.len());
        out.extend_from_slice(payload);
        out.resize(end, 0);
    }

    pub fn write_text(self, out: &mut Vec<u8>, text: &str) {
        self.write(out, &[text.as_bytes(), &[0]].concat());
    }
}

/// Takes the first message off the bytes, if it is whole.
#[inline]
pub(crate) fn take_message<'a>(bytes: &mut &'a [u8]) -> Option<(Header, &'a [u8])> {
    let (header, start, size) = Header::parse(bytes)?;
    let (payload, rest) = bytes[start..].split_at_checked(size)?;
    *bytes = rest;
    Some((header, payload))
}

pub(crate) fn until_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or(bytes)
}

pub(crate) fn text(payload: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(until_zero(payload))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_is_these_bytes() {
        let mut out = Vec::new();
        Header { command: command::SEARCH, kind: 5, count: 13, first: 1, second: 2 }.write_text(&mut out, "PV:A");
        assert_eq!(out, b"\0\x06\0\x08\0\x05\0\x0d\0\0\0\x01\0\0\0\x02PV:A\0\0\0\0");
    }

    #[test]
    fn a_large_payload_has_the_extended_header() {
        let mut out = Vec::new();
        let header = Header { command: 15, kind: 4, count: 70_000, first: 1, second: 9 };
        header.write(&mut out, &[7; 70_000]);
        assert_eq!(&out[..24], b"\0\x0f\xff\xff\0\x04\0\0\0\0\0\x01\0\0\0\x09\0\x01\x11\x70\0\x01\x11\x70");
        assert_eq!(
            take_message(&mut &out[..]).map(|(header, payload)| (header, payload.len())),
            Some((header, 70_000))
        );
        assert_eq!(take_message(&mut &out[..70_023]), None);
    }
}
