//! `%c`: one byte from a number in output, a text of any bytes but zero in input.

use asynd_port::{Format, Value};

use super::{Converter, Spec, Use, run_of, whole};

pub struct Characters(Spec);

impl Characters {
    pub fn new(spec: Spec) -> Result<Self, String> {
        spec.refuse_flags("+ 0#")?.refuse_scanned_precision().map(Self)
    }
}

impl Converter for Characters {
    fn class(&self) -> Format {
        match self.0.usage {
            Use::Print => Format::Int,
            Use::Scan => Format::Text,
        }
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let number = whole(value)?;
        if !(-128..=255).contains(&number) {
            return Err(format!("{number} does not fit in %c"));
        }
        self.0.pad(&[number as u8], b' ', output);
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let length = run_of(&input[..self.0.width.max(1).min(input.len())], |byte| byte != 0);
        Some((Value::text(&input[..length]), length))
    }
}
