//! Where a value lies in a frame, and how its bytes are read and written.

use std::ops::Range;

use asynd_port::{Alarm, Value, WireType};

/// An S7 string starts with its capacity and its length.
const STRING_HEADER: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Number(WireType),
    Bits(WireType, u32),
    Array(WireType, usize),
    String { capacity: u8 },
}

/// Binding proves that a place lies inside its frame, so the methods index whole frames freely.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub offset: usize,
    pub shape: Shape,
}

impl Place {
    #[inline]
    pub fn range(&self) -> Range<usize> {
        let size = match self.shape {
            Shape::Number(wire) | Shape::Bits(wire, _) => wire.size(),
            Shape::Array(wire, count) => wire.size().saturating_mul(count),
            Shape::String { capacity } => STRING_HEADER + usize::from(capacity),
        };
        self.offset..self.offset.saturating_add(size)
    }

    /// Each byte's offset, with the bits of it that belong to this place.
    pub fn bits(&self) -> impl Iterator<Item = (usize, u8)> + use<> {
        let mut masks = [0xFF; 8];
        if let Shape::Bits(wire, mask) = self.shape {
            wire.put_word(mask.into(), &mut masks);
        }
        self.range().zip(masks.into_iter().chain(std::iter::repeat(0xFF)))
    }

    #[inline]
    pub fn differs(&self, before: &[u8], now: &[u8]) -> bool {
        let (before, now) = (&before[self.range()], &now[self.range()]);
        match self.shape {
            // For so few bytes a loop beats a call to memcmp.
            Shape::Number(_) => before.iter().zip(now).rev().any(|(before, now)| before != now),
            Shape::Bits(wire, mask) => (wire.word(before) ^ wire.word(now)) & u64::from(mask) != 0,
            Shape::Array(..) | Shape::String { .. } => before != now,
        }
    }

    #[inline]
    pub fn read(&self, frame: &[u8]) -> Result<Value, Alarm> {
        let bytes = &frame[self.range()];
        match self.shape {
            Shape::Number(wire) => Ok(wire.decode(bytes)),
            Shape::Bits(wire, mask) => Ok(Value::Int((wire.word(bytes) & u64::from(mask)) as i64)),
            Shape::Array(wire, _) => Ok(wire.decode_array(bytes).into()),
            Shape::String { capacity } => {
                let length = bytes[1];
                let text = bytes[STRING_HEADER..].get(..length.into());
                text.map(Value::text).ok_or_else(|| Alarm::read(format!("string length is {length}, limit {capacity}")))
            }
        }
    }

    /// What doesn't fit is refused and changes no byte.
    pub fn write(&self, value: &Value, frame: &mut [u8]) -> Result<(), Alarm> {
        let bytes = &mut frame[self.range()];
        match self.shape {
            Shape::Number(wire) | Shape::Array(wire, _) => wire.encode(value, bytes),
            Shape::Bits(wire, mask) => wire.encode_masked(value, mask, bytes),
            Shape::String { capacity } => {
                let text = value.to_bytes().ok_or_else(|| Alarm::write("a number doesn't fit STRING"))?;
                if text.len() > capacity.into() {
                    return Err(Alarm::write(format!("{} bytes don't fit STRING len={capacity}", text.len())));
                }
                bytes.fill(0);
                (bytes[0], bytes[1]) = (capacity, text.len() as u8);
                bytes[STRING_HEADER..][..text.len()].copy_from_slice(&text);
                Ok(())
            }
        }
    }
}
