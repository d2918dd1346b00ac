//! `%D`: two decimal digits in each byte. With `+` the highest half byte is the sign.

use asynd_port::{Format, Value};

use super::{Converter, Spec, whole};

/// What StreamDevice prints on a 64-bit machine where no precision is given.
const DEFAULT_DIGITS: usize = 16;

pub struct Bcd(pub Spec);

impl Converter for Bcd {
    fn class(&self) -> Format {
        Format::Int
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let (flags, number) = (self.0.flags, whole(value)?);
        let digits = self.0.precision.unwrap_or(DEFAULT_DIGITS);
        let mut bytes = vec![0; self.0.width.max((digits + usize::from(flags.sign)).div_ceil(2))];
        let mut rest = number.unsigned_abs();
        for place in 0..digits {
            bytes[place / 2] |= ((rest % 10) as u8) << (4 * (place % 2));
            rest /= 10;
        }
        if rest != 0 || (number < 0 && !flags.sign) {
            return Err(format!("{number} does not fit in {digits} BCD digits"));
        }
        if let Some(highest) = bytes.last_mut().filter(|_| number < 0) {
            *highest |= 0xF0;
        }
        if !flags.alternate {
            bytes.reverse();
        }
        output.extend(bytes);
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let flags = self.0.flags;
        let mut bytes = input[..self.0.width.max(1).min(input.len())].to_vec();
        let mut negative = false;
        if flags.sign {
            let highest = if flags.alternate { bytes.last_mut() } else { bytes.first_mut() }?;
            negative = *highest > 0x0F;
            *highest &= 0x0F;
        }
        bytes.truncate(bytes.iter().take_while(|&&byte| byte >> 4 <= 9 && byte & 0x0F <= 9).count());
        if flags.alternate {
            bytes.reverse();
        }
        let shift_in =
            |size: i64, byte: &u8| size.checked_mul(100)?.checked_add(((byte >> 4) * 10 + (byte & 15)).into());
        let size = bytes.iter().try_fold(0, shift_in)?;
        (!bytes.is_empty()).then_some((Value::Int(if negative { -size } else { size }), bytes.len()))
    }
}
