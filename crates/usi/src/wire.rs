//! USI frames for FSP233, and their checksum.

use std::fmt;

use serde::Deserialize;

pub const STX: u8 = 0x02;
pub const ETX: u8 = 0x03;
pub const ACK: u8 = 0x06;
pub const NAK: u8 = 0x15;

/// `00` is the gateway and module address of the MFU, and `E9` is register 233.
pub const READ_REQUEST: &[u8] = b"\x02RD00E9\x03";
pub const WRITE_HEADER: &[u8] = b"\x02WR00E9";
pub const REPLY_HEADER: &[u8] = b"\x0200E9";

/// The largest table has 1,167,760 bytes. The rest is room for line ends and for padding from the flash.
pub const MAX_FRAME_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Checksum {
    /// XOR of the data bytes
    #[default]
    Xor,
    /// Sum of the data bytes, modulo 256
    Sum,
}

impl Checksum {
    pub fn of(self, data: &[u8]) -> u8 {
        match self {
            Self::Xor => data.iter().fold(0, |sum, byte| sum ^ byte),
            Self::Sum => data.iter().fold(0, |sum, &byte| sum.wrapping_add(byte)),
        }
    }

    /// The first algorithm that gives this value.
    pub fn giving(value: u8, data: &[u8]) -> Option<Self> {
        [Self::Xor, Self::Sum].into_iter().find(|checksum| checksum.of(data) == value)
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Xor => "xor",
            Self::Sum => "sum",
        })
    }
}

/// Two hex digits of either case.
pub fn hex_pair(digits: &[u8]) -> Option<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    match digits {
        [high, low] => u8::try_from(digit(high)? * 16 + digit(low)?).ok(),
        _ => None,
    }
}

pub fn frame(header: &[u8], data: &[u8], checksum: Checksum) -> Vec<u8> {
    [header, data, format!("{:02X}", checksum.of(data)).as_bytes(), &[ETX]].concat()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the frame doesn't start with STX and the address 00E9")]
    Header,
    #[error("the frame doesn't end in two hex digits and ETX")]
    Trailer,
}

/// The data of a whole frame, and the checksum that it claims.
pub fn unframe<'a>(header: &[u8], frame: &'a [u8]) -> Result<(&'a [u8], u8), FrameError> {
    let (_, rest) = frame
        .split_at_checked(header.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(header))
        .ok_or(FrameError::Header)?;
    match rest {
        [data @ .., high, low, ETX] => Ok((data, hex_pair(&[*high, *low]).ok_or(FrameError::Trailer)?)),
        _ => Err(FrameError::Trailer),
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Message {
    Ack,
    Nak,
    /// From STX to ETX, both included.
    Frame(Vec<u8>),
    Oversized,
}

/// Cuts a stream into messages, and skips whatever lies between them.
#[derive(Debug, Default)]
pub struct Decoder {
    frame: Vec<u8>,
}

impl Decoder {
    /// Takes bytes up to the end of the next message.
    pub fn decode(&mut self, bytes: &mut &[u8]) -> Option<Message> {
        while let Some(&byte) = bytes.split_off_first() {
            match (byte, self.frame.len()) {
                // No text holds a control character, so STX always starts afresh.
                (STX, _) => self.frame = vec![STX],
                (ACK, 0) => return Some(Message::Ack),
                (NAK, 0) => return Some(Message::Nak),
                (_, 0) => {}
                (_, MAX_FRAME_BYTES..) => {
                    self.frame = Vec::new();
                    return Some(Message::Oversized);
                }
                (ETX, _) => {
                    self.frame.push(ETX);
                    return Some(Message::Frame(std::mem::take(&mut self.frame)));
                }
                _ => self.frame.push(byte),
            }
        }
        None
    }

    /// The frame that has begun and not ended.
    pub fn partial(&self) -> &[u8] {
        &self.frame
    }
}
