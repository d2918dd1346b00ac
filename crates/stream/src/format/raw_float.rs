//! `%R`: an IEEE 754 number of 4 or 8 bytes.

use asynd_port::{Format, Value};

use super::{Converter, Spec, finite};

pub struct RawFloat {
    double: bool,
    little_endian: bool,
}

impl RawFloat {
    pub fn new(spec: Spec) -> Result<Self, String> {
        match spec.width {
            0 | 4 | 8 => Ok(Self { double: spec.width == 8, little_endian: spec.flags.alternate }),
            _ => Err("the width of %R is 4 or 8".into()),
        }
    }

    fn ordered<const N: usize>(&self, mut bytes: [u8; N]) -> [u8; N] {
        if self.little_endian {
            bytes.reverse();
        }
        bytes
    }
}

impl Converter for RawFloat {
    fn class(&self) -> Format {
        Format::Float
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        match finite(value)? {
            number if self.double => output.extend(self.ordered(number.to_be_bytes())),
            number if (number as f32).is_finite() => output.extend(self.ordered((number as f32).to_be_bytes())),
            number => return Err(format!("{number:e} does not fit in 4 bytes")),
        }
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        Some(if self.double {
            (Value::Float(f64::from_be_bytes(self.ordered(*input.first_chunk()?))), 8)
        } else {
            (Value::Float(f32::from_be_bytes(self.ordered(*input.first_chunk()?)).into()), 4)
        })
    }
}
