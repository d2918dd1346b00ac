//! Reading a field, while its record is locked.

use asynd_port::{Array, Element, Severity, Status, Text, Timestamp, Value};

use crate::engine::{Cx, Slot};
use crate::field::*;
use crate::number::{Number, element_number, element_text};
use crate::record::{Record, RecordId};
use crate::schema::{OPERATOR, Type};

/// A field of a record, found by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Channel {
    pub(crate) record: RecordId,
    pub(crate) field: Field,
    /// `NAME.FIELD$`: a text as an array of characters.
    pub(crate) long: bool,
}

impl Channel {
    /// The same for all fields of a record.
    pub fn record_key(self) -> u32 {
        self.record.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub element: Element,
    pub enumerated: bool,
    pub capacity: usize,
}

impl Shape {
    pub(crate) fn of(record: &Record, field: Field, long: bool) -> Self {
        let (enumerated, capacity) = match record.kind.type_of(field) {
            _ if long => return Self { element: Element::I8, enumerated: false, capacity: record.text_size(field) },
            Type::State => (!record.kind.has(OUT) || record.has_states(), 1),
            Type::Menu(_) | Type::Scan | Type::Device => (true, 1),
            Type::Array => (record.int(FTVL) == 11, record.capacity()),
            _ => (false, 1),
        };
        Self { element: record.element(field), enumerated, capacity }
    }

    pub(crate) fn holds_characters(self) -> bool {
        matches!(self.element, Element::I8 | Element::U8)
    }
}

/// Something that converts to every type. A conversion that is impossible gives nothing.
pub trait Readable {
    /// How many elements there are now.
    fn count(&self) -> usize;

    fn number(&self, index: usize, to: Element) -> Option<Number>;

    /// At most 39 bytes.
    fn text(&self, index: usize) -> Option<Text>;

    /// The elements, where they lie in an array.
    fn array(&self) -> Option<&Array>;

    fn elements(&self, to: Element, most: usize) -> Option<Array> {
        if let Some(array) = self.array().filter(|array| array.element() == to && array.len() <= most) {
            return Some(array.clone());
        }
        let mut array = Array::new(to);
        for index in 0..if most == 1 && self.array().is_none() { 1 } else { self.count().min(most) } {
            array.push(&if to == Element::Text {
                Value::Text(self.text(index)?)
            } else {
                self.number(index, to)?.into()
            });
        }
        Some(array)
    }
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(crate) cx: &'a Cx<'a>,
    pub(crate) record: &'a Record,
    pub(crate) field: Field,
    pub(crate) long: bool,
}

impl<'a> View<'a> {
    #[inline]
    pub(crate) fn new(cx: &'a Cx<'a>, slot: Slot, field: Field, long: bool) -> Self {
        Self { cx, record: &cx[slot], field, long }
    }

    pub fn channel(&self) -> Channel {
        Channel { record: self.record.id, field: self.field, long: self.long }
    }

    pub fn record_name(&self) -> &'a str {
        self.cx.layout.names.name(self.record.name)
    }

    pub fn record_type(&self) -> &'static str {
        self.record.kind.name
    }

    pub fn field_name(&self) -> &'static str {
        self.field.name()
    }

    /// Every field of the same record.
    pub fn fields(self) -> impl Iterator<Item = Self> {
        self.record.kind.fields().map(move |field| Self { field, long: false, ..self })
    }

    /// Another channel, if the lock that is held covers it too.
    #[inline]
    pub fn neighbour(&self, channel: Channel) -> Option<Self> {
        let (here, there) = (self.cx.layout.place(self.record.id)?, self.cx.layout.place(channel.record)?);
        (here.set == there.set).then(|| Self::new(self.cx, Slot(there.slot), channel.field, channel.long))
    }

    pub fn sibling(self, name: &str) -> Option<Self> {
        Some(Self { field: self.record.kind.field(name)?, long: false, ..self })
    }

    pub fn shape(&self) -> Shape {
        Shape::of(self.record, self.field, self.long)
    }

    #[inline]
    pub fn alarm(&self) -> (Status, Severity) {
        (self.record.stat, self.record.sevr)
    }

    /// When the severity last changed.
    pub fn alarm_since(&self) -> Option<Timestamp> {
        (self.record.since != 0).then_some(Timestamp { seconds: self.record.since, nanos: 0 })
    }

    /// The cause of the alarm, where there is one.
    pub fn message(&self) -> &'a str {
        self.record.message().map_or("", |message| message)
    }

    /// `ACKT` and `ACKS`.
    pub fn acknowledgement(&self) -> (bool, Severity) {
        (self.record.flag(ACKT), self.record.severity(ACKS))
    }

    #[inline]
    pub fn time(&self) -> Timestamp {
        self.record.time
    }

    pub fn is_writable(&self) -> bool {
        let kind = self.record.kind;
        !kind.definition(self.field).is(crate::schema::FIXED)
            && (self.field != VAL || kind.rules.allows(self.record, VAL).is_ok())
    }

    /// The access security group and level.
    pub(crate) fn security(&self) -> (&'a [u8], u8) {
        (self.record.text(ASG), u8::from(!self.record.kind.definition(self.field).is(OPERATOR)))
    }

    /// The whole of a text, link or expression.
    pub(crate) fn bytes(&self) -> &'a [u8] {
        let bytes = match self.field {
            NAME => self.record_name().as_bytes(),
            RTYP => self.record.kind.name.as_bytes(),
            AMSG => self.message().as_bytes(),
            NAMSG => b"",
            field => self.record.text(field),
        };
        &bytes[..bytes.len().min(self.record.text_size(self.field) - 1)]
    }

    /// The value for people: texts whole, numbers exact, a long array cut.
    pub fn display(&self) -> String {
        const SHOWN: usize = 16;
        let shape = self.shape();
        let lossy = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let one = |index| match self.text(index).filter(|text| !text.is_empty()) {
            text if shape.element == Element::Text => lossy(&text.unwrap_or_default()),
            Some(text) if shape.enumerated => lossy(&text),
            _ => self.number(index, shape.element).map(|number| display(&number.into())).unwrap_or_default(),
        };
        match self.array() {
            Some(array) if shape.holds_characters() && array.iter().take(SHOWN).all(|code| is_printable(&code)) => {
                lossy(
                    &Value::Array(self.elements(shape.element, 256).unwrap_or(Array::U8(Vec::new())))
                        .to_bytes()
                        .unwrap_or_default(),
                )
            }
            Some(array) => list((0..array.len().min(SHOWN)).map(one), array.len()),
            None if self.long || shape.element == Element::Text => lossy(self.bytes()),
            None => one(0),
        }
    }
}

fn is_printable(code: &Value) -> bool {
    matches!(code, Value::Int(0 | 10 | 32..127))
}

fn list(shown: impl ExactSizeIterator<Item = String>, length: usize) -> String {
    let more = if shown.len() < length { format!(", ... {length} in all") } else { String::new() };
    format!("[{}{more}]", shown.collect::<Vec<_>>().join(", "))
}

/// A value for people.
pub fn display(value: &Value) -> String {
    match value {
        Value::Int(number) => number.to_string(),
        Value::Enum(index) => index.to_string(),
        Value::Float(number) => format!("{number:?}").trim_end_matches(".0").into(),
        Value::Text(text) => String::from_utf8_lossy(text).into(),
        Value::Array(array) => {
            list(array.iter().take(16).map(|item| display(&item)).collect::<Vec<_>>().into_iter(), array.len())
        }
    }
}

impl Readable for View<'_> {
    #[inline]
    fn count(&self) -> usize {
        match self.record.kind.type_of(self.field) {
            _ if self.long => self.bytes().len() + 1,
            Type::Array => self.record.array().map_or(0, Array::len),
            Type::LongText => self.record.flag(if self.field == VAL { LEN } else { OLEN }).into(),
            _ => 1,
        }
    }

    #[inline]
    fn number(&self, index: usize, to: Element) -> Option<Number> {
        let number = match self.record.kind.type_of(self.field) {
            Type::Number(Element::F64) => Number::Float(self.record.float(self.field)),
            _ if self.long => Number::Int(self.bytes().get(index).map_or(0, |&byte| (byte as i8).into())),
            Type::Array => return element_number(self.record.array()?, index, to),
            Type::Link(_) => return (to == Element::F64).then_some(Number::Float(f64::NAN)),
            Type::Text(_) | Type::LongText | Type::Calc => {
                return Number::parse(self.bytes(), to);
            }
            _ => Number::Int(self.record.int(self.field)),
        };
        Some(number.cast(to))
    }

    fn text(&self, index: usize) -> Option<Text> {
        let (record, choice) = (self.record, self.record.int(self.field) as usize);
        let cut = |bytes: &[u8]| Text::from_slice(&bytes[..bytes.len().min(39)]);
        let named = |name: Option<&str>| {
            name.map_or_else(|| Number::Int(choice as i64).text(0, false), |name| cut(name.as_bytes()))
        };
        Some(match record.kind.type_of(self.field) {
            _ if self.long => self.number(index, Element::I8)?.text(0, false),
            Type::Array => element_text(record.array()?, index, self.precision().unwrap_or(6))?,
            Type::Text(_) | Type::LongText | Type::Calc | Type::Link(_) => cut(self.bytes()),
            Type::State if self.shape().enumerated => cut(record
                .state_name(choice)
                .unwrap_or(if record.kind.has(ZNAM) { b"Illegal_Value" } else { b"Illegal Value" })),
            Type::Menu(menu) => named(menu.get(choice).copied()),
            Type::Device => named(record.kind.devices.get(choice).copied().or(Some(""))),
            Type::Scan => named(self.cx.db.scans.names().get(choice).map(String::as_str)),
            Type::Number(_) | Type::State => record.number(self.field).text(self.precision().unwrap_or(6), false),
        })
    }

    #[inline]
    fn array(&self) -> Option<&Array> {
        if self.field == VAL { self.record.array() } else { None }
    }
}
