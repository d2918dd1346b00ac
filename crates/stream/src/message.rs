//! The string of an `out` or `in` command: printing it, and matching input against it.

use std::borrow::Cow;

use asynd_port::{Array, Element, Format, Value};

use crate::format::{self, Checksum, Converter, Cursor, Parsed, Spec, Substitution, Symbol, Use, leading_space};

/// Of what one `out` sends, and of what a substitution makes.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
const SHOWN_BYTES: usize = 60;

/// Whose value a format stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Own,
    /// The protocol's redirection with this index.
    Field(usize),
}

/// What a target takes from one format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    One,
    /// A text of at most so many bytes.
    Text(usize),
    /// Up to so many values.
    Many(usize),
}

/// The values that a protocol prints and scans.
pub trait Values {
    fn get(&mut self, target: Target, format: Format) -> Result<Value, String>;
    fn shape(&self, target: Target, format: Format) -> Shape;
    fn set(&mut self, target: Target, value: Value) -> Result<(), String>;

    /// Whether its integers have 32 bits rather than 64: `%x` prints -1 with 8 digits or with 16.
    fn is_narrow(&self, _target: Target) -> bool {
        false
    }
}

/// The system variables that bear on messages.
#[derive(Default)]
pub struct Rules {
    pub separator: Vec<Symbol>,
    pub ignore_extra_input: bool,
}

struct Conversion {
    spec: Spec,
    target: Target,
    converter: Box<dyn Converter>,
}

enum Item {
    Literal(Vec<Symbol>),
    Value(Conversion),
    Checksum(Spec, Checksum),
    Substitution(Substitution),
}

pub struct Message(Vec<Item>);

/// What matching found. Nothing has been written to a target yet.
pub struct Scanned {
    pub values: Vec<(Target, Value)>,
    pub mismatch: Option<Mismatch>,
}

/// Holds no text, because an `I/O Intr` record passes over most input.
#[derive(Debug)]
pub enum Mismatch {
    At(usize),
    Format(u8),
    Checksum,
    Extra(usize),
    Other(String),
}

impl Mismatch {
    pub fn describe(&self, input: &[u8]) -> String {
        let more = if input.len() > SHOWN_BYTES { "..." } else { "" };
        let input = format!("\"{}{more}\"", input[..input.len().min(SHOWN_BYTES)].escape_ascii());
        match self {
            Self::At(place) => format!("mismatch after {place} bytes: {input}"),
            Self::Format(letter) => format!("no match for %{}: {input}", char::from(*letter)),
            Self::Checksum => format!("wrong checksum: {input}"),
            Self::Extra(count) => format!("{count} extra bytes: {input}"),
            Self::Other(cause) => format!("{cause}: {input}"),
        }
    }
}

impl Message {
    /// `redirect` gives the index for a name in `%(name)`.
    pub fn parse(symbols: &[Symbol], usage: Use, redirect: &mut dyn FnMut(String) -> usize) -> Result<Self, String> {
        let (mut cursor, mut items) = (Cursor::new(symbols), Vec::new());
        while let Some(symbol) = cursor.take() {
            if symbol != Symbol::Plain(b'%') || cursor.eat(b'%') {
                match items.last_mut() {
                    Some(Item::Literal(literal)) => literal.push(symbol),
                    _ => items.push(Item::Literal(vec![symbol])),
                }
                continue;
            }
            let name = cursor.eat(b'(').then(|| cursor.bytes_until(b')')).transpose()?;
            let target =
                name.map_or(Target::Own, |name| Target::Field(redirect(String::from_utf8_lossy(&name).into())));
            let start = cursor.position();
            match Item::parse(&mut cursor, usage, target) {
                Ok(item) => items.push(item),
                // An argument may be any part of a format, so the rest can't be judged without it.
                Err(_) if symbols[start..cursor.position()].contains(&Symbol::Unknown) => break,
                Err(problem) => return Err(problem),
            }
        }
        Ok(Self(items))
    }

    pub fn has_checksum(&self) -> bool {
        self.0.iter().any(|item| matches!(item, Item::Checksum(..)))
    }

    /// The redirections that a match writes.
    pub fn filled(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|item| match item {
            Item::Value(Conversion { spec, target: Target::Field(index), .. }) if !spec.flags.compare => Some(*index),
            _ => None,
        })
    }

    pub fn print(&self, rules: &Rules, values: &mut dyn Values) -> Result<Vec<u8>, String> {
        let mut output = Vec::new();
        for item in &self.0 {
            match item {
                Item::Literal(literal) => print_literal(literal, &mut output),
                Item::Value(conversion) => conversion.print(&conversion.fetch(values)?, rules, &mut output)?,
                Item::Checksum(_, checksum) => output.extend(checksum.of(&output)),
                Item::Substitution(change) => output = change.apply(&output, MAX_MESSAGE_BYTES).ok_or_else(too_long)?,
            }
        }
        Ok(output)
    }

    pub fn scan(&self, input: &[u8], rules: &Rules, values: &mut dyn Values) -> Scanned {
        let mut scanner = Scanner { original: input, input: input.into(), place: 0, rules, values, found: Vec::new() };
        let mut mismatch = self.0.iter().try_for_each(|item| scanner.item(item)).err();
        if mismatch.is_none() && !rules.ignore_extra_input && !scanner.rest().is_empty() {
            mismatch = Some(Mismatch::Extra(scanner.rest().len()));
        }
        Scanned { values: scanner.found, mismatch }
    }
}

impl Item {
    fn parse(cursor: &mut Cursor, usage: Use, target: Target) -> Result<Self, String> {
        let spec = Spec::parse(cursor, usage)?;
        match (format::parse(spec, cursor)?, target) {
            (_, Target::Field(_)) if spec.flags.skip => Err("a format with `*` stores nothing to redirect".into()),
            (Parsed::Value(converter), _) => Ok(Self::Value(Conversion { spec, target, converter })),
            (_, Target::Field(_)) => Err("a checksum or substitution has no value to redirect".into()),
            (Parsed::Checksum(checksum), _) => Ok(Self::Checksum(spec, checksum)),
            (Parsed::Substitution(substitution), _) => Ok(Self::Substitution(substitution)),
        }
    }
}

fn too_long() -> String {
    format!("the message exceeds {} MiB", MAX_MESSAGE_BYTES >> 20)
}

fn print_literal(literal: &[Symbol], output: &mut Vec<u8>) {
    output.extend(literal.iter().filter(|&&symbol| symbol != Symbol::Any).map(|symbol| symbol.byte()));
}

/// How many bytes the literal takes, or else how many matched.
fn match_literal(literal: &[Symbol], input: &[u8]) -> Result<usize, usize> {
    literal.iter().try_fold(0, |used, symbol| match symbol {
        Symbol::Any => Ok(input.len().min(used + 1)),
        Symbol::Space => Ok(used + leading_space(&input[used..])),
        _ if input.get(used) == Some(&symbol.byte()) => Ok(used + 1),
        _ => Err(used),
    })
}

impl Conversion {
    fn fetch(&self, values: &mut dyn Values) -> Result<Value, String> {
        let value = values.get(self.target, self.converter.class())?;
        Ok(match value {
            Value::Int(number) if self.converter.prints_bits() && values.is_narrow(self.target) => {
                i32::try_from(number).map_or(value, |number| Value::Int(number.cast_unsigned().into()))
            }
            _ => value,
        })
    }

    fn print(&self, value: &Value, rules: &Rules, output: &mut Vec<u8>) -> Result<(), String> {
        let array = match value {
            Value::Array(Array::I8(_) | Array::U8(_)) if self.converter.class() == Format::Text => None,
            Value::Array(array) => Some(array),
            _ => None,
        };
        let Some(array) = array else { return self.converter.print(value, output) };
        array.iter().enumerate().try_for_each(|(index, element)| {
            if index > 0 {
                print_literal(&rules.separator, output);
            }
            self.converter.print(&element, output)?;
            if output.len() > MAX_MESSAGE_BYTES { Err(too_long()) } else { Ok(()) }
        })
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let flags = self.spec.flags;
        let zero = || match self.converter.class() {
            Format::Float => Value::Float(0.0),
            Format::Int => Value::Int(0),
            Format::Enum => Value::Enum(0),
            Format::Text => Value::text(""),
        };
        let found = self.converter.scan(input).or_else(|| flags.optional.then(|| (zero(), 0)));
        found.filter(|&(_, length)| !flags.exact || length == self.spec.width)
    }
}

struct Scanner<'a> {
    original: &'a [u8],
    /// As substitutions have left it.
    input: Cow<'a, [u8]>,
    place: usize,
    rules: &'a Rules,
    values: &'a mut dyn Values,
    found: Vec<(Target, Value)>,
}

impl Scanner<'_> {
    fn rest(&self) -> &[u8] {
        self.input.get(self.place..).unwrap_or(&[])
    }

    fn item(&mut self, item: &Item) -> Result<(), Mismatch> {
        match item {
            Item::Literal(literal) => {
                self.place += match_literal(literal, self.rest()).map_err(|used| Mismatch::At(self.place + used))?;
            }
            Item::Value(conversion) if conversion.spec.flags.skip => _ = self.one(conversion)?,
            Item::Value(conversion) if conversion.spec.flags.compare => self.compare(conversion)?,
            Item::Value(conversion) => {
                let value = self.value(conversion)?;
                self.found.push((conversion.target, value));
            }
            Item::Checksum(spec, checksum) => {
                // The device summed what it sent, not what substitutions made of it.
                let place = self.original.len().checked_sub(self.rest().len());
                let length = place.and_then(|place| checksum.verify(self.original, place));
                self.place += length.or(spec.flags.optional.then_some(0)).ok_or(Mismatch::Checksum)?;
            }
            Item::Substitution(change) => {
                let rest = change.apply(self.rest(), MAX_MESSAGE_BYTES).ok_or_else(|| Mismatch::Other(too_long()))?;
                self.input = [&self.input[..self.place], &rest].concat().into();
            }
        }
        Ok(())
    }

    fn one(&mut self, conversion: &Conversion) -> Result<Value, Mismatch> {
        let (value, length) = conversion.scan(self.rest()).ok_or(Mismatch::Format(conversion.spec.letter))?;
        self.place += length;
        Ok(value)
    }

    fn value(&mut self, conversion: &Conversion) -> Result<Value, Mismatch> {
        let (spec, class) = (conversion.spec, conversion.converter.class());
        let first = self.one(conversion)?;
        let most = match (self.values.shape(conversion.target, class), &first) {
            (Shape::Many(most), _) => most,
            // Other formats cut a text that is too long; a regular expression does so only with `+`.
            (Shape::Text(room), Value::Text(text)) if spec.letter == b'/' && !spec.flags.sign && text.len() > room => {
                return Err(Mismatch::Other(format!("the match exceeds {room} bytes")));
            }
            _ => return Ok(first),
        };
        let mut array = Array::new(match class {
            Format::Float => Element::F64,
            Format::Int | Format::Enum => Element::I64,
            Format::Text => Element::Text,
        });
        array.push(&first);
        while array.len() < most {
            let start = self.place;
            let Ok(length) = match_literal(&self.rules.separator, self.rest()) else { break };
            self.place += length;
            match self.one(conversion) {
                Ok(element) if self.place > start || spec.flags.optional => array.push(&element),
                _ => break,
            }
        }
        Ok(array.into())
    }

    fn compare(&mut self, conversion: &Conversion) -> Result<(), Mismatch> {
        let value = match self.found.iter().rfind(|(target, _)| *target == conversion.target) {
            Some((_, value)) => value.clone(),
            None => conversion.fetch(self.values).map_err(Mismatch::Other)?,
        };
        let mut expected = Vec::new();
        conversion.print(&value, self.rules, &mut expected).map_err(Mismatch::Other)?;
        if !self.rest().starts_with(&expected) {
            return Err(Mismatch::At(self.place));
        }
        self.place += expected.len();
        Ok(())
    }
}
