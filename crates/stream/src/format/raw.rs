//! `%r`: an integer's own bytes.

use asynd_port::{Format, Value};

use super::{Converter, Spec, whole};

pub struct Raw(pub Spec);

impl Converter for Raw {
    fn class(&self) -> Format {
        Format::Int
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let count = self.0.precision.unwrap_or(1);
        let mut bytes = whole(value)?.to_le_bytes()[..count.min(8)].to_vec();
        let negative = !self.0.flags.zero && bytes.last().is_some_and(|&byte| byte >= 0x80);
        bytes.resize(self.0.width.max(count), if negative { 0xFF } else { 0 });
        if !self.0.flags.alternate {
            bytes.reverse();
        }
        output.extend(bytes);
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let (flags, bytes) = (self.0.flags, input.get(..self.0.width.max(1))?);
        let highest = if flags.alternate { bytes.last() } else { bytes.first() }?;
        let sign = -i64::from(!flags.zero && *highest >= 0x80);
        let shift_in = |number: i64, &byte: &u8| number << 8 | i64::from(byte);
        let number =
            if flags.alternate { bytes.iter().rfold(sign, shift_in) } else { bytes.iter().fold(sign, shift_in) };
        Some((Value::Int(number), bytes.len()))
    }
}
