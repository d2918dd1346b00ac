//! `%m`: a whole mantissa and a power of ten, so `+123-4` is 0.0123.

use asynd_port::{Format, Value};

use super::float::scientific;
use super::integer::Integer;
use super::{Converter, Spec, finite};

pub struct Mantissa(pub Spec);

impl Converter for Mantissa {
    fn class(&self) -> Format {
        Format::Float
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let number = finite(value)?;
        let places = self.0.precision.filter(|&digits| digits > 0).unwrap_or(6) - 1;
        let (digits, exponent) = scientific(number.abs(), places);
        let exponent = if number == 0.0 { 0 } else { exponent - places as i32 };
        let text = format!("{}{exponent:+03}", digits.replace('.', ""));
        self.0.pad_number(self.0.sign(number < 0.0), &text, false, output);
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let decimal = Integer::new(Spec::plain(b'd')).ok()?;
        let (mantissa, first) = decimal.scan(input)?;
        let (exponent, second) = decimal.scan(&input[first..])?;
        let number = format!("{}e{}", mantissa.as_i64()?, exponent.as_i64()?).parse().ok()?;
        Some((Value::Float(number), first + second))
    }
}
