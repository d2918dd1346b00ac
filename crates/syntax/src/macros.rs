//! Macros as EPICS expands them: `$(M)`, `${M}`, `$(M=default)`, `$(M,N=1)`, nested in names and values.

use std::borrow::Cow;

use crate::{Diagnostic, File, MAX_FILE_BYTES};

const MAX_DEPTH: usize = 64;
/// Bounds for one line. They stop definitions that double at each level.
const MAX_GROWTH: usize = 1 << 20;
const MAX_READ: usize = 16 << 20;

/// Later definitions hide earlier ones. A value is kept as written: its quotes and escapes go when it is used.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Macros(Vec<(String, String)>);

impl Macros {
    /// Reads `A=1,B="x, y"`.
    pub fn parse(text: &str) -> Result<Self, Diagnostic> {
        let mut macros = Self::default();
        for definition in split(text, b',').map(str::trim).filter(|part| !part.is_empty()) {
            match definition.split_once('=') {
                Some((name, value)) => macros.define(name.trim().trim_matches(['"', '\'']), value.trim()),
                None => {
                    return Err(Diagnostic::error(format!("macro `{definition}` has no value"))
                        .help("write NAME=VALUE, and quote a value that holds a comma"));
                }
            }
        }
        Ok(macros)
    }

    pub fn environment() -> Self {
        let mut macros = Self::default();
        for (name, value) in std::env::vars_os() {
            macros.define_plain(&name.to_string_lossy(), &value.to_string_lossy());
        }
        macros
    }

    pub fn define(&mut self, name: &str, value: &str) {
        self.0.push((name.into(), value.into()));
    }

    /// Defines a value whose quotes and backslashes are ordinary characters.
    pub fn define_plain(&mut self, name: &str, value: &str) {
        self.define(name, &value.replace('\\', "\\\\").replace('"', "\\\"").replace('\'', "\\'"));
    }

    pub fn extend(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    fn written(&self, name: &str) -> Option<&str> {
        self.0.iter().rev().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    /// The value without its quotes and escapes. References in it stay.
    pub fn plain(&self, name: &str) -> Option<String> {
        let mut plain = String::new();
        let (mut characters, mut quote) = (self.written(name)?.chars(), None);
        while let Some(character) = characters.next() {
            match character {
                '\\' => plain.extend(characters.next()),
                '"' | '\'' if quote.is_none() => quote = Some(character),
                _ if quote == Some(character) => quote = None,
                _ => plain.push(character),
            }
        }
        Some(plain)
    }

    /// Expands one line, in which every macro must be defined.
    pub fn expand(&self, line: &str) -> Result<String, Diagnostic> {
        let mut expansion = Expansion::new(self);
        let mut text = String::new();
        expansion.line(line, &mut text, false)?;
        expansion.undefined.first().map_or(Ok(text), |name| Err(self.undefined(name)))
    }

    pub(crate) fn undefined(&self, name: &str) -> Diagnostic {
        let near = crate::nearest(name, self.names()).filter(|_| name.len() > 2);
        Diagnostic::error(format!("macro `{name}` is not defined"))
            .help(format!("define it, or give a default: $({name}=VALUE)"))
            .help(near.map(|near| format!("did you mean `{near}`?")).unwrap_or_default())
    }

    /// Expands a file outside its comments, line for line. A macro with no value stays as `$(NAME)`.
    pub(crate) fn expand_file<'a>(
        &self,
        file: &'a std::sync::Arc<File>,
        mut undefined: impl FnMut(String, u32),
    ) -> Result<Cow<'a, str>, Diagnostic> {
        let written = &file.source.text;
        if !written.contains('$') {
            return Ok(written.into());
        }
        let mut text = String::with_capacity(written.len());
        let mut expansion = Expansion::new(self);
        for (line, number) in written.split('\n').zip(1..) {
            expansion.line(line, &mut text, true).map_err(|error| error.at(file.at(number).location()))?;
            expansion.undefined.drain(..).for_each(|name| undefined(name, number));
            text.push('\n');
            if text.len() as u64 > MAX_FILE_BYTES {
                return Err(file.at(number).error("macros make the file larger than the limit of 256 MiB"));
            }
        }
        Ok(text.into())
    }
}

/// The first `wanted` byte outside quotes, escapes and macro references.
fn find(text: &str, wanted: u8) -> Option<usize> {
    let (mut quote, mut escaped, mut previous) = (None, false, 0);
    let mut open = Vec::new();
    text.bytes().position(|byte| {
        let found = byte == wanted && !escaped && quote.is_none() && open.is_empty();
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            _ if quote.is_some() => quote = quote.filter(|&quote| quote != byte),
            b'"' | b'\'' => quote = Some(byte),
            b'(' if previous == b'$' => open.push(b')'),
            b'{' if previous == b'$' => open.push(b'}'),
            _ => _ = open.pop_if(|closer| *closer == byte),
        }
        previous = byte;
        found
    })
}

fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find(text, separator);
        rest = end.map(|end| &text[end + 1..]);
        Some(&text[..end.unwrap_or(text.len())])
    })
}

struct Expansion<'a> {
    macros: &'a Macros,
    /// Definitions that hold inside one reference.
    scoped: Vec<(String, String)>,
    undefined: Vec<String>,
    read: usize,
    longest: usize,
}

impl<'a> Expansion<'a> {
    fn new(macros: &'a Macros) -> Self {
        Self { macros, scoped: Vec::new(), undefined: Vec::new(), read: 0, longest: 0 }
    }

    fn line(&mut self, line: &str, out: &mut String, comments: bool) -> Result<(), Diagnostic> {
        (self.read, self.longest) = (0, out.len() + line.len() + MAX_GROWTH);
        self.text(line, out, 0, comments)
    }

    fn text(&mut self, text: &str, out: &mut String, depth: usize, comments: bool) -> Result<(), Diagnostic> {
        let bytes = text.as_bytes();
        let (mut at, mut copied, mut quote) = (0, 0, None);
        // A line is copied as it is after its last reference.
        let end = if depth == 0 { memchr::memrchr(b'$', bytes).map_or(0, |last| last + 1) } else { bytes.len() };
        while let Some(&byte) = bytes[..end].get(at) {
            let mut syntax = true;
            match byte {
                b'#' if comments && quote.is_none() => break,
                b'\\' => {}
                b'"' | b'\'' if quote.is_none() => quote = Some(byte),
                b'"' | b'\'' if quote == Some(byte) => quote = None,
                b'$' if quote != Some(b'\'') && matches!(bytes.get(at + 1), Some(b'(' | b'{')) => {
                    let closer = if bytes[at + 1] == b'(' { b')' } else { b'}' };
                    let rest = &text[at + 2..];
                    // An apostrophe in a default is no quote if nothing closes it.
                    let Some(length) = find(rest, closer).or_else(|| rest.find(char::from(closer))) else { break };
                    out.push_str(&text[copied..at]);
                    let start = out.len();
                    self.reference(&rest[..length], out, depth + 1)?;
                    at += length + 3;
                    copied = at;
                    if comments && quote.is_none() && out[start..].starts_with('#') {
                        break;
                    }
                    continue;
                }
                _ => syntax = false,
            }
            if syntax && depth > 0 {
                out.push_str(&text[copied..at]);
                copied = at + 1;
            }
            at += if byte == b'\\' { 2 } else { 1 };
        }
        out.push_str(&text[copied..]);
        Ok(())
    }

    fn reference(&mut self, inside: &str, out: &mut String, depth: usize) -> Result<(), Diagnostic> {
        self.read += inside.len() + 16;
        if depth > MAX_DEPTH {
            return Err(Diagnostic::error(format!("macros nest deeper than the limit of {MAX_DEPTH}, at `{inside}`"))
                .help("look for a macro that refers to itself"));
        }
        if self.read > MAX_READ || out.len() > self.longest {
            return Err(Diagnostic::error("macros make this line longer than the limit of 1 MiB"));
        }
        let outer = self.scoped.len();
        let mut parts = split(inside, b',');
        let head = parts.next().unwrap_or("");
        let definitions = parts.filter_map(|part| part.split_once('='));
        self.scoped.extend(definitions.map(|(name, value)| (name.trim().into(), value.into())));
        let (name, default) = find(head, b'=').map_or((head, None), |at| (&head[..at], Some(&head[at + 1..])));
        let mut name = Cow::from(name);
        if name.contains(['$', '"', '\'', '\\']) {
            let mut expanded = String::new();
            self.text(&name, &mut expanded, depth, false)?;
            name = expanded.into();
        }
        let scoped = self.scoped.iter().rev().find(|(known, _)| *known == name).map(|(_, value)| value.clone());
        match scoped.as_deref().or(self.macros.written(&name)).or(default) {
            Some(value) => {
                self.read += value.len() + self.scoped.len();
                self.text(value, out, depth, false)?;
            }
            None => {
                out.extend(["$(", &name, ")"]);
                self.undefined.push(name.into());
            }
        }
        self.scoped.truncate(outer);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(definitions: &str, line: &str) -> Result<String, String> {
        Macros::parse(definitions).unwrap().expand(line).map_err(|error| error.message)
    }

    #[test]
    fn defaults_nesting_and_scopes_expand_as_in_epics() {
        for (line, expected) in [
            ("$(A)${A}", "11"),
            ("$(X=$(A))", "1"),
            ("$(X=)|", "|"),
            ("$(N$(A))", "x, y"),
            ("$(B)", "1!"),
            ("$(B,A=2)$(A)", "2!1"),
            ("'$(A)' \"'$(A)'\" \\$(A)", "'$(A)' \"'1'\" \\$(A)"),
            ("µ$(X=\\µ)", "µµ"),
        ] {
            assert_eq!(expand("A=1, B=$(A)!, N1=\"x, y\"", line).as_deref(), Ok(expected), "{line}");
        }
    }

    #[test]
    fn undefined_recursive_and_exploding_macros_are_errors() {
        assert_eq!(expand("", "$(P)").unwrap_err(), "macro `P` is not defined");
        assert!(expand("A=$(B),B=$(A)", "$(A)").unwrap_err().contains("deeper"));
        for leaf in ["", "x"] {
            let doubling: String = (1..50).map(|n| format!(",M{n}=$(M{0})$(M{0})", n - 1)).collect();
            assert!(expand(&format!("M0={leaf}{doubling}"), "$(M49)").unwrap_err().contains("limit"));
        }
    }
}
