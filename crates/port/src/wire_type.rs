//! Numbers at a place in a block of bytes: `INT16`, `FLOAT32_LE` and the like.

use std::fmt;

use asynd_syntax::{Diagnostic, did_you_mean};

use crate::{Alarm, Array, Element, Value};

const TYPES: [(&str, Element); 9] = [
    ("INT8", Element::I8),
    ("UINT8", Element::U8),
    ("INT16", Element::I16),
    ("UINT16", Element::U16),
    ("INT32", Element::I32),
    ("UINT32", Element::U32),
    ("INT64", Element::I64),
    ("FLOAT32", Element::F32),
    ("FLOAT64", Element::F64),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WireType {
    element: Element,
    little_endian: bool,
}

impl WireType {
    pub fn parse(name: &str) -> Result<Self, Diagnostic> {
        let stem = name.strip_suffix("_LE").unwrap_or(name);
        match TYPES.iter().find(|(known, _)| *known == stem) {
            Some(&(_, element)) => Ok(Self { element, little_endian: stem != name }),
            None => Err(Diagnostic::error(format!("unknown type `{name}`"))
                .help(did_you_mean(stem, TYPES.map(|(known, _)| known)))),
        }
    }

    pub fn element(self) -> Element {
        self.element
    }

    pub fn size(self) -> usize {
        self.element.size()
    }

    /// The bytes as an unsigned word. Missing bytes count as absent, not as a fault: check lengths first.
    #[inline]
    pub fn word(self, bytes: &[u8]) -> u64 {
        let bytes = bytes.iter().take(self.size());
        let shift_in = |word: u64, byte: &u8| word << 8 | u64::from(*byte);
        if self.little_endian { bytes.rev().fold(0, shift_in) } else { bytes.fold(0, shift_in) }
    }

    /// Stores the low bytes of a word.
    pub fn put_word(self, word: u64, bytes: &mut [u8]) {
        let size = self.size();
        for (index, byte) in bytes.iter_mut().take(size).enumerate() {
            *byte = (word >> (8 * if self.little_endian { index } else { size - 1 - index })) as u8;
        }
    }

    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Value {
        let word = self.word(bytes);
        match self.element {
            Element::F32 => Value::Float(f32::from_bits(word as u32).into()),
            Element::F64 => Value::Float(f64::from_bits(word)),
            Element::I8 => Value::Int((word as i8).into()),
            Element::I16 => Value::Int((word as i16).into()),
            Element::I32 => Value::Int((word as i32).into()),
            _ => Value::Int(word as i64),
        }
    }

    /// Every whole element in `bytes`.
    pub fn decode_array(self, bytes: &[u8]) -> Array {
        let mut array = Array::new(self.element);
        bytes.chunks_exact(self.size()).for_each(|chunk| array.push(&self.decode(chunk)));
        array
    }

    /// Stores a number, or an array and zeros after it. What doesn't fit is refused and changes no byte.
    pub fn encode(self, value: &Value, bytes: &mut [u8]) -> Result<(), Alarm> {
        let Value::Array(array) = value else {
            self.put_word(self.checked_word(value)?, bytes);
            return Ok(());
        };
        let room = bytes.len() / self.size();
        if array.len() > room {
            return Err(Alarm::write(format!("{} elements don't fit {room}", array.len())));
        }
        let words: Vec<u64> = array.iter().map(|item| self.checked_word(&item)).collect::<Result<_, _>>()?;
        bytes.fill(0);
        words.into_iter().zip(bytes.chunks_exact_mut(self.size())).for_each(|(word, place)| self.put_word(word, place));
        Ok(())
    }

    /// Changes the bits of `mask` alone. A value with other bits set is refused.
    pub fn encode_masked(self, value: &Value, mask: u32, bytes: &mut [u8]) -> Result<(), Alarm> {
        let mask = u64::from(mask);
        match value.as_i64().map(|bits| bits as u64) {
            Some(bits) if bits & !mask == 0 => {
                self.put_word(self.word(bytes) & !mask | bits, bytes);
                Ok(())
            }
            _ => Err(Alarm::write(format!("{} doesn't fit mask {mask:#x}", shown(value)))),
        }
    }

    fn checked_word(self, value: &Value) -> Result<u64, Alarm> {
        let word = match (self.element.range(), self.element) {
            (Some((low, high)), _) => value.as_i64().filter(|n| (low..=high).contains(n)).map(|n| n as u64),
            (_, Element::F32) => value.as_f64().map(|n| n as f32).filter(|n| n.is_finite()).map(|n| n.to_bits().into()),
            _ => value.as_f64().filter(|n| n.is_finite()).map(f64::to_bits),
        };
        word.ok_or_else(|| Alarm::write(format!("{} doesn't fit {self}", shown(value))))
    }
}

fn shown(value: &Value) -> String {
    match value {
        Value::Int(number) => number.to_string(),
        other => other.as_f64().map_or_else(|| "text".to_owned(), |number| format!("{number:?}")),
    }
}

impl fmt::Display for WireType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = TYPES.iter().find(|(_, element)| *element == self.element).map_or("", |(name, _)| name);
        write!(f, "{name}{}", if self.little_endian { "_LE" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wire(name: &str) -> WireType {
        WireType::parse(name).unwrap()
    }

    #[test]
    fn types_are_big_endian_unless_they_end_in_le() {
        assert_eq!(wire("INT16").decode(&[0xff, 0xfe]), Value::Int(-2));
        assert_eq!(wire("UINT16_LE").decode(&[0xff, 0xfe]), Value::Int(0xfeff));
        assert_eq!(wire("FLOAT32").decode(&[0x41, 0xac, 0, 0]), Value::Float(21.5));
        let mut bytes = [0; 4];
        wire("INT32_LE").encode(&Value::Int(-259), &mut bytes).unwrap();
        assert_eq!(bytes, [0xfd, 0xfe, 0xff, 0xff]);
    }

    #[test]
    fn a_value_that_does_not_fit_is_refused_and_changes_nothing() {
        let cases = [
            ("INT16", Value::Int(32768)),
            ("UINT8", Value::Int(-1)),
            ("INT32", Value::Float(f64::NAN)),
            ("INT64", Value::Float(1e19)),
            ("FLOAT32", Value::Float(1e39)),
            ("FLOAT64", Value::Float(f64::NAN)),
            ("UINT8", Value::Array(Array::I32(vec![1, 256]))),
        ];
        for (name, value) in cases {
            let mut bytes = [7; 8];
            assert!(wire(name).encode(&value, &mut bytes).is_err(), "{name} {value:?}");
            assert_eq!(bytes, [7; 8]);
        }
    }

    #[test]
    fn a_masked_write_leaves_the_other_bits() {
        let mut bytes = [0xf1];
        wire("UINT8").encode_masked(&Value::Int(0x04), 0x16, &mut bytes).unwrap();
        assert_eq!(bytes, [0xe5]);
        assert!(wire("UINT8").encode_masked(&Value::Int(0x08), 0x16, &mut bytes).is_err());
    }
}
