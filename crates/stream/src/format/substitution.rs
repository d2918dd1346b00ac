//! `%#/regex/replacement/`: rewrites the input that follows it, or the output before it.

use regex::bytes::{Captures, Regex};

use super::{Cursor, Spec, Symbol, pattern};

enum Part {
    Byte(u8),
    /// With the letter of `\U`, `\L`, `\u` or `\l`, if there is one.
    Group(usize, Option<u8>),
}

pub struct Substitution {
    spec: Spec,
    regex: Regex,
    replacement: Vec<Part>,
}

impl Substitution {
    pub fn parse(spec: Spec, cursor: &mut Cursor) -> Result<Self, String> {
        let regex = pattern::regex(cursor)?;
        let exists = |group: u8| usize::from(group) < regex.captures_len();
        let (mut rest, mut replacement) = (cursor.until(b'/')?, Vec::new());
        while let Some(first) = rest.first() {
            let (part, length) = match *rest {
                [Symbol::Escaped(case @ (b'U' | b'L' | b'u' | b'l')), Symbol::Plain(group), ..]
                    if group == b'&' || (group.is_ascii_digit() && exists(group - b'0')) =>
                {
                    (Part::Group(group.saturating_sub(b'0').into(), Some(case)), 2)
                }
                [Symbol::Code(group @ 1..=9), ..] if exists(group) => (Part::Group(group.into(), None), 1),
                [Symbol::Plain(b'&'), ..] => (Part::Group(0, None), 1),
                _ => (Part::Byte(first.byte()), 1),
            };
            replacement.push(part);
            rest = &rest[length..];
        }
        Ok(Self { spec, regex, replacement })
    }

    /// Nothing if the result would be longer than `limit`.
    pub fn apply(&self, text: &[u8], limit: usize) -> Option<Vec<u8>> {
        let length = self.spec.window(text).len();
        let start = if self.spec.flags.left { text.len() - length } else { 0 };
        let (mut result, mut copied) = (text[..start].to_vec(), start);
        let last = self.spec.precision.filter(|&number| number > 0);
        let first = if self.spec.flags.sign { 1 } else { last.unwrap_or(1) };
        let matches = self.regex.captures_iter(&text[start..start + length]);
        for groups in matches.take(last.unwrap_or(usize::MAX)).skip(first - 1) {
            let whole = groups.get(0)?;
            if whole.start() == length {
                break;
            }
            result.extend(&text[copied..start + whole.start()]);
            copied = start + whole.end();
            for part in &self.replacement {
                part.print(&groups, &mut result);
                if result.len() > limit {
                    return None;
                }
            }
        }
        result.extend(&text[copied..]);
        Some(result)
    }
}

impl Part {
    fn print(&self, groups: &Captures, output: &mut Vec<u8>) {
        match *self {
            Self::Byte(byte) => output.push(byte),
            Self::Group(group, case) => {
                let text = groups.get(group).map_or(&[][..], |found| found.as_bytes());
                output.extend(text.iter().enumerate().map(|(index, byte)| match (case, index) {
                    (Some(b'U'), _) | (Some(b'u'), 0) => byte.to_ascii_uppercase(),
                    (Some(b'L'), _) | (Some(b'l'), 0) => byte.to_ascii_lowercase(),
                    _ => *byte,
                }));
            }
        }
    }
}
