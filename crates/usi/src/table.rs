//! The table of interlock texts. A value of these types is always legal.

use std::collections::BTreeSet;
use std::fmt;

/// Bytes that a text has in the unit's flash.
pub const TEXT_BYTES: usize = 50;
/// A head counts its texts in two hex digits.
pub const MAX_TEXTS: usize = 255;
const USIS: u8 = 11;
const MODULES: u8 = 8;

/// Printable Latin-1 with no space at its end, since the unit can't tell one from padding.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Text(String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("`{}` (U+{:04X}) is outside Latin-1", .0, u32::from(*.0))]
    NotLatin1(char),
    #[error("the text holds the control character U+{:04X}", u32::from(*.0))]
    Control(char),
    #[error("the text has {0} bytes, and the limit is {TEXT_BYTES}")]
    TooLong(usize),
}

impl TextError {
    pub fn remedy(self) -> String {
        match self {
            Self::NotLatin1(_) => "replace it: the unit stores one Latin-1 byte for each character".into(),
            Self::Control(_) => "remove it, or put a space in its place".into(),
            Self::TooLong(length) => format!("shorten it by {}", length - TEXT_BYTES),
        }
    }
}

impl Text {
    /// Gives one error of each kind that the text has.
    pub fn new(text: &str) -> Result<Self, Vec<TextError>> {
        let text = text.trim_end_matches(' ');
        let length = text.chars().count();
        let errors = [
            text.chars().find(|&c| u8::try_from(c).is_err()).map(TextError::NotLatin1),
            text.chars().find(|c| c.is_control()).map(TextError::Control),
            (length > TEXT_BYTES).then_some(TextError::TooLong(length)),
        ];
        let errors: Vec<_> = errors.into_iter().flatten().collect();
        if errors.is_empty() { Ok(Self(text.into())) } else { Err(errors) }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A module's place: its USI and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Module {
    usi: u8,
    number: u8,
}

impl Module {
    pub fn new(usi: u32, number: u32) -> Result<Self, String> {
        match (u8::try_from(usi), u8::try_from(number)) {
            (Ok(usi @ 1..=USIS), Ok(number @ 1..=MODULES)) => Ok(Self { usi, number }),
            (Ok(1..=USIS), _) => Err(format!("module {number} is not from 1 to {MODULES}")),
            _ => Err(format!("USI {usi} is not from 1 to {USIS}")),
        }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (1..=USIS).flat_map(|usi| (1..=MODULES).map(move |number| Self { usi, number }))
    }

    pub fn usi(self) -> u8 {
        self.usi
    }

    pub fn number(self) -> u8 {
        self.number
    }

    /// The two characters that stand for the module in a head and in the vendor's prefix.
    pub fn code(self) -> String {
        format!("{:X}{:X}", self.usi, self.number)
    }
}

impl fmt::Display for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "USI {} module {}", self.usi, self.number)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Section {
    pub module: Module,
    /// At most [`MAX_TEXTS`]; the first is number 1.
    pub texts: Vec<Text>,
}

impl Section {
    pub fn numbered(&self) -> impl Iterator<Item = (usize, &Text)> {
        (1..).zip(&self.texts)
    }
}

/// At most one section for each module, in the order of their source.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    pub sections: Vec<Section>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Difference<'a> {
    Text {
        module: Module,
        number: usize,
        old: Option<&'a Text>,
        new: Option<&'a Text>,
    },
    /// A head with no texts comes or goes.
    EmptySection {
        module: Module,
        added: bool,
    },
}

impl Table {
    pub fn count(&self) -> usize {
        self.sections.iter().map(|section| section.texts.len()).sum()
    }

    pub fn texts(&self, module: Module) -> Option<&[Text]> {
        self.sections.iter().find(|section| section.module == module).map(|section| section.texts.as_slice())
    }

    pub fn text(&self, module: Module, number: usize) -> Option<&Text> {
        self.texts(module)?.get(number.checked_sub(1)?)
    }

    /// Whether a unit would show the same with either table: the order of the sections has no meaning.
    pub fn same_as(&self, other: &Self) -> bool {
        self.sections.len() == other.sections.len()
            && self.sections.iter().all(|section| other.texts(section.module) == Some(&section.texts))
    }

    /// What changes if `new` replaces this table.
    pub fn differences<'a>(&'a self, new: &'a Self) -> Vec<Difference<'a>> {
        let modules: BTreeSet<_> = self.sections.iter().chain(&new.sections).map(|section| section.module).collect();
        let mut differences = Vec::new();
        for module in modules {
            let (old, new) = match (self.texts(module), new.texts(module)) {
                (old @ Some([]), None) | (old @ None, Some([])) => {
                    differences.push(Difference::EmptySection { module, added: old.is_none() });
                    continue;
                }
                (old, new) => (old.unwrap_or_default(), new.unwrap_or_default()),
            };
            let changed = (0..old.len().max(new.len())).filter(|&index| old.get(index) != new.get(index));
            differences.extend(changed.map(|index| Difference::Text {
                module,
                number: index + 1,
                old: old.get(index),
                new: new.get(index),
            }));
        }
        differences
    }

    /// `48 texts of 2 modules`.
    pub fn summary(&self) -> String {
        format!("{} of {}", counted(self.count(), "text"), counted(self.sections.len(), "module"))
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// One line for what goes and one for what comes, marked as `diff` marks them.
impl fmt::Display for Difference<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::EmptySection { module, added } => {
                writeln!(f, "{} {module}, with no texts", if *added { '+' } else { '-' })
            }
            Self::Text { module, number, old, new } => [('-', old), ('+', new)]
                .into_iter()
                .filter_map(|(mark, text)| Some((mark, (*text)?.as_str())))
                .try_for_each(|(mark, text)| writeln!(f, "{mark} {module} number {number}: {text}")),
        }
    }
}
