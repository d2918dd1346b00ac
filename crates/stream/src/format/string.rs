//! `%s`.

use asynd_port::{Format, Value};

use super::{Converter, Spec, is_space, leading_space, run_of};

pub struct Word(Spec);

impl Word {
    pub fn new(spec: Spec) -> Result<Self, String> {
        spec.refuse_flags("+")?.refuse_scanned_precision().map(Self)
    }
}

impl Converter for Word {
    fn class(&self) -> Format {
        Format::Text
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let mut text = value.to_bytes().ok_or("the value is no text")?;
        text.truncate(self.0.precision.unwrap_or(usize::MAX));
        self.0.pad(&text, if self.0.flags.zero { 0 } else { b' ' }, output);
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let flags = self.0.flags;
        let start = if flags.space { 0 } else { leading_space(input) };
        let field = self.0.window(&input[start..]);
        let indent = leading_space(field);
        let length = indent + run_of(&field[indent..], |byte| byte != 0 && (flags.alternate || !is_space(byte)));
        Some((Value::text(&field[..length]), start + length))
    }
}
