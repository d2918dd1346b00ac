//! The text of a link, and what it leads to.

use std::sync::Arc;

use asynd_port::Value;

use crate::Channel;
use crate::field::{Field, TSEL};
use crate::mirror::Follower;
use crate::number::{parse_exact, parse_integer};
use crate::record::RecordId;
use crate::schema::Role;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Process {
    Npp,
    Pp,
    Ca,
    Cp,
    Cpp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Inherit {
    Nms,
    Ms,
    Msi,
    Mss,
}

/// In the order in which base looks for them.
const PROCESS: [(&str, Process); 5] =
    [("NPP", Process::Npp), ("CPP", Process::Cpp), ("PP", Process::Pp), ("CA", Process::Ca), ("CP", Process::Cp)];
const INHERIT: [(&str, Inherit); 4] =
    [("NMS", Inherit::Nms), ("MSI", Inherit::Msi), ("MSS", Inherit::Mss), ("MS", Inherit::Ms)];

pub(crate) enum Way {
    Unresolved,
    /// To a record of the same lock set.
    Direct(Channel),
    /// Through a copy that a subscription keeps, to a record here or elsewhere.
    Followed(Arc<Follower>),
}

pub(crate) struct Target {
    pub name: Box<str>,
    pub process: Process,
    pub inherit: Inherit,
    /// `TSEL` names a `TIME` field.
    pub time: bool,
    pub way: Way,
}

pub(crate) enum Content {
    Empty,
    /// A number as it was written; the field's type decides how it is read.
    Number,
    Values(Vec<Value>),
    /// An address for device support.
    Device,
    Record(Target),
}

pub(crate) struct Link {
    pub field: Field,
    /// What clients read.
    pub shown: Box<str>,
    pub content: Content,
}

impl Link {
    pub fn parse(field: Field, role: Role, text: &[u8]) -> Result<Self, String> {
        let text = String::from_utf8_lossy(text.trim_ascii());
        let content = match text.as_bytes() {
            [] => Content::Empty,
            [b'@' | b'#', ..] => Content::Device,
            [b'[', .., b']'] => Content::Values(constants(&text)?),
            [b'{', .., b'}'] => {
                let (kind, value) = text[1..text.len() - 1].split_once(':').unwrap_or(("", ""));
                match kind.trim().trim_matches(['"', '\'']) {
                    "const" => Content::Values(constants(value)?),
                    "" => Content::Empty,
                    other => return Err(format!("JSON links of type `{other}` are unsupported")),
                }
            }
            number if parse_exact(number).is_some() => Content::Number,
            _ => return Ok(Self::to_record(field, role, &text)),
        };
        Ok(Self { field, shown: text.into(), content })
    }

    fn to_record(field: Field, role: Role, text: &str) -> Self {
        fn find<T: Copy>(table: &[(&'static str, T)], options: &str, default: usize) -> (&'static str, T) {
            *table.iter().find(|(word, _)| options.contains(word)).unwrap_or(&table[default])
        }
        let (name, options) = text.split_once([' ', '\t']).unwrap_or((text, ""));
        let (process_word, process) = match (find(&PROCESS, options, 0), role) {
            ((_, Process::Cp | Process::Cpp), Role::Out | Role::Forward) => PROCESS[0],
            (found, _) => found,
        };
        let (inherit_word, inherit) = find(&INHERIT, options, 0);
        let shown = match (role, process) {
            (Role::Forward, Process::Ca) => format!("{name} CA"),
            (Role::Forward, _) => name.into(),
            _ => [name, process_word, inherit_word].join(" "),
        };
        let timed = name.strip_suffix(".TIME").filter(|_| field == TSEL);
        let target = Target {
            name: timed.unwrap_or(name).into(),
            process,
            inherit,
            time: timed.is_some(),
            way: Way::Unresolved,
        };
        Self { field, shown: shown.into(), content: Content::Record(target) }
    }

    #[inline]
    pub fn target(&self) -> Option<&Target> {
        if let Content::Record(target) = &self.content { Some(target) } else { None }
    }

    /// The record that must share the lock set.
    pub fn direct(&self) -> Option<RecordId> {
        if let Way::Direct(channel) = self.target()?.way { Some(channel.record) } else { None }
    }

    /// A word after the record's name that is no option.
    pub fn unknown_option(text: &str) -> Option<&str> {
        let known =
            |word: &str| PROCESS.iter().any(|(name, _)| *name == word) || INHERIT.iter().any(|(name, _)| *name == word);
        text.trim()
            .split_once([' ', '\t'])?
            .1
            .split([' ', '\t', '.', ','])
            .find(|word| !word.is_empty() && !known(word))
    }
}

/// A JSON number or string, or a flat array of them, in the relaxed form that EPICS allows.
pub(crate) fn constants(text: &str) -> Result<Vec<Value>, String> {
    let malformed = || format!("`{text}` is not a number, a string or a flat array of them");
    let mut rest = text.trim();
    rest = rest.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(rest).trim();
    let mut values = Vec::new();
    while let Some(first) = rest.chars().next() {
        let end = if matches!(first, '"' | '\'') {
            let mut escaped = false;
            let closes = |next: char| {
                !std::mem::replace(&mut escaped, false) && {
                    escaped = next == '\\';
                    next == first
                }
            };
            let length = rest[1..].find(closes).ok_or_else(malformed)?;
            values.push(Value::text(asynd_syntax::unescape(&rest[1..=length])));
            length + 2
        } else {
            let word = rest.split(',').next().unwrap_or(rest);
            values.push(match parse_integer(word.as_bytes()) {
                Some((number, [])) => Value::Int(number as i64),
                _ if word.contains(['[', ']', '{', '}', ':']) => return Err(malformed()),
                _ => parse_exact(word.as_bytes()).map_or_else(|| Value::text(word.trim()), Value::Float),
            });
            word.len()
        };
        rest = rest[end..].trim_start();
        rest = if rest.is_empty() { rest } else { rest.strip_prefix(',').ok_or_else(malformed)?.trim_start() };
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::field::INP;

    #[test]
    fn links_read_back_in_full_form() {
        let shown = |role, text: &str| Link::parse(INP, role, text.as_bytes()).unwrap().shown;
        assert_eq!(&*shown(Role::In, " a.B  .CP.MSI "), "a.B CP MSI");
        assert_eq!(&*shown(Role::Out, "a CP"), "a NPP NMS");
        assert_eq!(&*shown(Role::Forward, "a PP MS"), "a");
    }

    #[test]
    fn constants_are_flat_json() {
        assert_eq!(
            constants(r#"[1, -2.5, "a,\"b", 'c',]"#),
            Ok(vec![1.into(), (-2.5).into(), "a,\"b".into(), "c".into()])
        );
        assert!(constants("[[1]]").is_err() && constants("[\"a]").is_err());
    }
}
