//! `%/regex/`.

use asynd_port::{Format, Value};
use regex::bytes::{Regex, RegexBuilder};

use super::{Converter, Cursor, Spec, Symbol, run_of};

const MAX_COMPILED_BYTES: usize = 1 << 20;

pub struct Pattern {
    spec: Spec,
    regex: Regex,
}

impl Pattern {
    pub fn parse(spec: Spec, cursor: &mut Cursor) -> Result<Self, String> {
        let (spec, regex) = (spec.refuse_printing()?, regex(cursor)?);
        match spec.precision {
            Some(group) if group >= regex.captures_len() => Err(format!("the expression has no group {group}")),
            _ => Ok(Self { spec, regex }),
        }
    }
}

impl Converter for Pattern {
    fn class(&self) -> Format {
        Format::Text
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let length = if self.spec.width == 0 { run_of(input, |byte| byte != 0) } else { input.len() };
        let groups = self.regex.captures(self.spec.window(&input[..length]))?;
        Some((Value::text(groups.get(self.spec.precision.unwrap_or(0))?.as_bytes()), groups.get(0)?.end()))
    }
}

/// Compiles the expression up to the next `/`. It matches bytes, not characters.
pub fn regex(cursor: &mut Cursor) -> Result<Regex, String> {
    let source = |symbol: &Symbol| match *symbol {
        Symbol::Plain(byte) if byte.is_ascii() => char::from(byte).to_string(),
        Symbol::Escaped(byte) if byte.is_ascii_alphabetic() => format!("\\{}", char::from(byte)),
        Symbol::Space => "_".into(),
        other => format!("\\x{:02x}", other.byte()),
    };
    let text: String = cursor.until(b'/')?.iter().map(source).collect();
    RegexBuilder::new(&text).unicode(false).size_limit(MAX_COMPILED_BYTES).build().map_err(|error| {
        let error = error.to_string();
        let reason = error.lines().last().unwrap_or("").trim_start_matches("error: ");
        format!("malformed or unsupported regular expression `{text}`: {reason}")
    })
}
