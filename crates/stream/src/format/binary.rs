//! `%b` and `%Bzo`: one character for each bit.

use std::iter::repeat_n;

use asynd_port::{Format, Value};

use super::{Converter, Cursor, Spec, is_space, leading_space, run_of, whole};

pub struct Binary {
    spec: Spec,
    zero: u8,
    one: u8,
}

impl Binary {
    pub fn parse(spec: Spec, cursor: &mut Cursor) -> Result<Self, String> {
        if spec.letter == b'b' {
            return Ok(Self { spec, zero: b'0', one: b'1' });
        }
        let (zero, one) = cursor.take().zip(cursor.take()).ok_or("%B needs the characters for zero and one")?;
        Ok(Self { spec, zero: zero.byte(), one: one.byte() })
    }
}

impl Converter for Binary {
    fn class(&self) -> Format {
        Format::Int
    }

    fn prints_bits(&self) -> bool {
        true
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let (flags, number) = (self.spec.flags, whole(value)?);
        let count = self.spec.precision.unwrap_or((64 - number.leading_zeros()).max(1) as usize);
        let bit = |place: usize| if number >> place.min(63) & 1 == 1 { self.one } else { self.zero };
        let mut text: Vec<u8> = (0..count).map(bit).collect();
        // Zeros may only fill the significant end, or they would change the number.
        if flags.zero && flags.left == flags.alternate {
            text.extend(repeat_n(self.zero, self.spec.width.saturating_sub(count)));
        }
        if !flags.alternate {
            text.reverse();
        }
        self.spec.pad(&text, b' ', output);
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let start = if is_space(self.zero) || is_space(self.one) { 0 } else { leading_space(input) };
        let field = self.spec.window(&input[start..]);
        let bits = &field[..run_of(field, |byte| byte == self.zero || byte == self.one)];
        let shift_in = |number: i64, &byte: &u8| number << 1 | i64::from(byte == self.one);
        let number =
            if self.spec.flags.alternate { bits.iter().rfold(0, shift_in) } else { bits.iter().fold(0, shift_in) };
        (!bits.is_empty()).then_some((Value::Int(number), start + bits.len()))
    }
}
