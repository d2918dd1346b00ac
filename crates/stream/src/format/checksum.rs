//! `%<name>`: a checksum of the bytes before it.

use asynd_syntax::did_you_mean;
use crc::{Algorithm, Crc, NoTable};

use super::{Cursor, Spec};

/// From the data and the initial value.
type Function = fn(&[u8], u32) -> u32;

/// Name, function, initial value, final XOR, bytes.
const KNOWN: &[(&str, Function, u32, u32, usize)] = &[
    ("sum", sum, 0, 0, 1),
    ("sum8", sum, 0, 0, 1),
    ("sum16", sum, 0, 0, 2),
    ("sum32", sum, 0, 0, 4),
    ("xor", xor, 0, 0, 1),
    ("xor8", xor, 0, 0, 1),
    ("xor8ff", xor, 0, 0xFF, 1),
    ("xor7", |data, start| xor(data, start) & 0x7F, 0, 0, 1),
    ("crc8", crc::<8, 0x07, false>, 0, 0, 1),
    ("ccitt8", crc::<8, 0x31, true>, 0, 0, 1),
    ("crc16", crc::<16, 0x8005, false>, 0, 0, 2),
    ("crc16r", crc::<16, 0x8005, true>, 0, 0, 2),
    ("modbus", crc::<16, 0x8005, true>, 0xFFFF, 0, 2),
    ("ccitt16", crc::<16, 0x1021, false>, 0xFFFF, 0, 2),
    ("ccitt16a", crc::<16, 0x1021, false>, 0x1D0F, 0, 2),
    ("ccitt16x", crc::<16, 0x1021, false>, 0, 0, 2),
    ("crc16c", crc::<16, 0x1021, false>, 0, 0, 2),
    ("xmodem", crc::<16, 0x1021, false>, 0, 0, 2),
    ("crc32", crc::<32, 0x04C1_1DB7, false>, !0, !0, 4),
    ("crc32r", crc::<32, 0x04C1_1DB7, true>, !0, !0, 4),
    ("jamcrc", crc::<32, 0x04C1_1DB7, true>, !0, 0, 4),
    ("adler32", adler, 1, 0, 4),
    ("hexsum8", |data, start| data.iter().filter_map(hex_digit).fold(start, u32::wrapping_add), 0, 0, 1),
    ("lrc", |data, start| sum(data, start).wrapping_neg(), 0, 0, 1),
    ("hexlrc", hex_lrc, 0, 0, 1),
    ("leybold", leybold, 0, 0, 1),
    ("brkscryo", brooks, 0, 0, 1),
    ("cpi", |data, start| sum(data, start).wrapping_sub((data.len() as u32) << 5) % 95 + 32, 0, 0, 1),
    ("hv_mps", |data, start| !sum(data, start) & 0x7F | 0x40, 0xFF, 0, 1),
    ("bitsum", ones, 0, 0, 1),
    ("bitsum8", ones, 0, 0, 1),
    ("bitsum16", ones, 0, 0, 2),
    ("bitsum32", ones, 0, 0, 4),
];

/// A prefix, and what it does to the initial value and to the result. Inverting both negates a sum.
const PREFIXES: [(&str, u32, u32); 6] =
    [("", 0, 0), ("-", !0, !0), ("neg", !0, !0), ("n", !0, !0), ("~", 0, !0), ("not", 0, !0)];

pub struct Checksum {
    spec: Spec,
    function: Function,
    start: u32,
    invert: u32,
    size: usize,
}

impl Checksum {
    pub fn parse(spec: Spec, cursor: &mut Cursor) -> Result<Self, String> {
        let name = String::from_utf8_lossy(&cursor.bytes_until(b'>')?).to_ascii_lowercase();
        let find = |&(prefix, before, after): &(&str, u32, u32)| {
            let &(_, function, start, invert, size) =
                KNOWN.iter().find(|row| Some(row.0) == name.strip_prefix(prefix))?;
            Some(Self { spec, function, start: start ^ before, invert: invert ^ after, size })
        };
        PREFIXES.iter().find_map(find).ok_or_else(|| {
            format!("there is no checksum `{name}`; {}", did_you_mean(&name, KNOWN.iter().map(|row| row.0)))
        })
    }

    /// The checksum as it goes on the wire after `message`.
    pub fn of(&self, message: &[u8]) -> Vec<u8> {
        let end = message.len().saturating_sub(self.spec.precision.unwrap_or(0));
        let data = message.get(self.spec.width..end).unwrap_or(&[]);
        let sum = ((self.function)(data, self.start) ^ self.invert) & (u32::MAX >> (32 - 8 * self.size));
        let flags = self.spec.flags;
        if flags.sign {
            return format!("{sum:0digits$}", digits = (5 * self.size).div_ceil(2)).into_bytes();
        }
        let mut bytes = sum.to_le_bytes()[..self.size].to_vec();
        if !flags.alternate {
            bytes.reverse();
        }
        let alphabet = match (flags.zero, flags.left) {
            (true, _) => b"0123456789ABCDEF",
            (_, true) => b"0123456789:;<=>?",
            _ => return bytes,
        };
        bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|half| alphabet[usize::from(half)]).collect()
    }

    /// The checksum's length, if the right one stands at this place in the message.
    pub fn verify(&self, message: &[u8], place: usize) -> Option<usize> {
        let (before, rest) = message.split_at_checked(place)?;
        let expected = self.of(before);
        let found = rest.get(..expected.len())?;
        (found == expected || (self.spec.flags.zero && found.eq_ignore_ascii_case(&expected))).then_some(found.len())
    }
}

fn sum(data: &[u8], start: u32) -> u32 {
    data.iter().fold(start, |sum, &byte| sum.wrapping_add(byte.into()))
}

fn xor(data: &[u8], start: u32) -> u32 {
    data.iter().fold(start, |sum, &byte| sum ^ u32::from(byte))
}

fn ones(data: &[u8], start: u32) -> u32 {
    data.iter().fold(start, |sum, byte| sum.wrapping_add(byte.count_ones()))
}

fn crc<const WIDTH: u8, const POLYNOMIAL: u32, const REFLECTED: bool>(data: &[u8], start: u32) -> u32 {
    let algorithm = &const {
        let (width, poly, refin, refout) = (WIDTH, POLYNOMIAL, REFLECTED, REFLECTED);
        Algorithm { width, poly, refin, refout, init: 0, xorout: 0, check: 0, residue: 0 }
    };
    let crc = Crc::<u32, NoTable>::new(algorithm);
    let mut digest = crc.digest_with_initial(start & (u32::MAX >> (32 - WIDTH)));
    digest.update(data);
    digest.finalize()
}

fn adler(data: &[u8], start: u32) -> u32 {
    const PRIME: u32 = 65_521;
    let (low, high) = data.iter().fold((start & 0xFFFF, start >> 16), |(low, high), &byte| {
        let low = (low + u32::from(byte)) % PRIME;
        (low, (high + low) % PRIME)
    });
    high << 16 | low
}

fn hex_digit(byte: &u8) -> Option<u32> {
    char::from(*byte).to_digit(16)
}

/// Digits pair up from the end of the data.
fn hex_lrc(data: &[u8], start: u32) -> u32 {
    let pair = |pair: &[u8]| {
        let (low, high) = pair.split_last()?;
        Some(high.first().and_then(hex_digit).unwrap_or(0) << 4 | hex_digit(low)?)
    };
    data.rchunks(2).filter_map(pair).fold(start, u32::wrapping_add).wrapping_neg()
}

/// Stays clear of the control characters.
fn leybold(data: &[u8], start: u32) -> u32 {
    let inverse = !sum(data, start) & 0xFF;
    if inverse < 32 { inverse + 32 } else { inverse }
}

fn brooks(data: &[u8], start: u32) -> u32 {
    let sum = data.iter().fold(start, |sum, byte| sum.wrapping_add((byte & 0x7F).into()));
    ((sum >> 6 ^ sum) & 0x3F) + 0x30
}
