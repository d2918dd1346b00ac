//! The DBR types: a value in one of seven forms, after one of five kinds of prefix.

use asynd_port::{Array, Element, Severity, Status, Text, Timestamp, Value};
use asynd_records::{Metadata, Number, Readable, Shape, View};

use crate::wire::until_zero;

const STRING_BYTES: usize = 40;
const UNIT_BYTES: usize = 8;
const STATES: usize = 16;
const STATE_BYTES: usize = 26;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basic {
    String,
    Short,
    Float,
    Enum,
    Char,
    Long,
    Double,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Plain,
    Status,
    Time,
    Graphic,
    Control,
    /// `DBR_STSACK_STRING`.
    Acknowledgement,
    /// `DBR_CLASS_NAME`.
    RecordType,
}

impl Basic {
    const ALL: [Self; 7] = [Self::String, Self::Short, Self::Float, Self::Enum, Self::Char, Self::Long, Self::Double];

    /// The smallest type that holds every value of the field.
    pub fn native(shape: Shape) -> Self {
        match shape.element {
            _ if shape.enumerated => Self::Enum,
            Element::Text => Self::String,
            Element::I8 | Element::U8 => Self::Char,
            Element::I16 => Self::Short,
            Element::U16 | Element::I32 => Self::Long,
            Element::F32 => Self::Float,
            Element::U32 | Element::I64 | Element::U64 | Element::F64 => Self::Double,
        }
    }

    #[inline]
    pub fn element(self) -> Element {
        [Element::Text, Element::I16, Element::F32, Element::U16, Element::U8, Element::I32, Element::F64]
            [self as usize]
    }

    #[inline]
    fn put(self, out: &mut Vec<u8>, number: Number) {
        match self {
            Self::Double | Self::String => out.extend_from_slice(&number.float().to_be_bytes()),
            Self::Float => out.extend_from_slice(&(number.float() as f32).to_be_bytes()),
            Self::Long => out.extend_from_slice(&(number.int() as i32).to_be_bytes()),
            Self::Short | Self::Enum => out.extend_from_slice(&(number.int() as i16).to_be_bytes()),
            Self::Char => out.push(number.int() as u8),
        }
    }

    /// Appends the first `count` elements, and tells whether all could be converted.
    #[inline]
    pub(crate) fn put_all(self, out: &mut Vec<u8>, source: &impl Readable, count: usize) -> bool {
        match (self, source.array()) {
            (Self::Char, Some(Array::U8(items))) => out.extend_from_slice(&items[..count]),
            (Self::Char, Some(Array::I8(items))) => out.extend(items[..count].iter().map(|&item| item as u8)),
            (Self::Short, Some(Array::I16(items))) => {
                out.extend(items[..count].iter().flat_map(|item| item.to_be_bytes()))
            }
            (Self::Long, Some(Array::I32(items))) => {
                out.extend(items[..count].iter().flat_map(|item| item.to_be_bytes()))
            }
            (Self::Float, Some(Array::F32(items))) => {
                out.extend(items[..count].iter().flat_map(|item| item.to_be_bytes()))
            }
            (Self::Double, Some(Array::F64(items))) => {
                out.extend(items[..count].iter().flat_map(|item| item.to_be_bytes()))
            }
            (Self::String, _) => {
                return (0..count).all(|at| source.text(at).map(|text| put_text(out, &text, STRING_BYTES)).is_some());
            }
            _ => {
                return (0..count)
                    .all(|at| source.number(at, self.element()).map(|number| self.put(out, number)).is_some());
            }
        }
        true
    }

    /// Nothing if the bytes are too few. A single string may end with its zero.
    pub(crate) fn take_all(self, count: usize, bytes: &[u8]) -> Option<Array> {
        fn each<T, const N: usize>(bytes: &[u8], read: fn([u8; N]) -> T) -> Vec<T> {
            bytes.as_chunks().0.iter().copied().map(read).collect()
        }
        let whole = bytes.get(..count.checked_mul(self.element().size())?);
        let bytes = whole.or(Some(bytes).filter(|bytes| self == Self::String && count == 1 && bytes.contains(&0)))?;
        Some(match self {
            Self::String => Array::Text(
                bytes.chunks(STRING_BYTES).map(|text| until_zero(&text[..text.len().min(39)]).into()).collect(),
            ),
            Self::Short => Array::I16(each(bytes, i16::from_be_bytes)),
            Self::Float => Array::F32(each(bytes, f32::from_be_bytes)),
            Self::Enum => Array::U16(each(bytes, u16::from_be_bytes)),
            Self::Char => Array::U8(bytes.into()),
            Self::Long => Array::I32(each(bytes, i32::from_be_bytes)),
            Self::Double => Array::F64(each(bytes, f64::from_be_bytes)),
        })
    }
}

/// Always with a zero at the end.
fn put_text(out: &mut Vec<u8>, text: &[u8], size: usize) {
    let end = out.len() + size;
    out.extend_from_slice(&text[..text.len().min(size - 1)]);
    out.resize(end, 0);
}

/// A value as an array, as a put carries it.
pub(crate) fn as_array(value: Value) -> Array {
    match value {
        Value::Array(array) => array,
        Value::Text(text) => Array::Text(vec![text]),
        Value::Float(number) => Array::F64(vec![number]),
        other => match other.as_i64().unwrap_or(0) {
            number if i32::try_from(number).is_ok() => Array::I32(vec![number as i32]),
            number => Array::I64(vec![number]),
        },
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dbr {
    pub basic: Basic,
    pub class: Class,
}

/// What a server has sent. What the type doesn't carry is zero.
#[derive(Clone, Debug, PartialEq)]
pub struct Reply {
    pub values: Array,
    pub status: Status,
    pub severity: Severity,
    pub time: Timestamp,
    pub metadata: Metadata,
    pub states: Vec<Text>,
}

impl Dbr {
    #[inline]
    pub(crate) fn from_code(code: u16) -> Option<Self> {
        let class = match code {
            37 => return Some(Self { basic: Basic::String, class: Class::Acknowledgement }),
            38 => return Some(Self { basic: Basic::String, class: Class::RecordType }),
            _ => *[Class::Plain, Class::Status, Class::Time, Class::Graphic, Class::Control]
                .get(usize::from(code / 7))?,
        };
        Some(Self { basic: Basic::ALL[usize::from(code % 7)], class })
    }

    pub(crate) fn code(self) -> u16 {
        match self.class {
            Class::Acknowledgement | Class::RecordType => 32 + self.class as u16,
            class => class as u16 * 7 + self.basic as u16,
        }
    }

    /// The bytes before the value, with the padding of C's structures.
    #[inline]
    fn prefix(self) -> usize {
        const SIZES: [[usize; 7]; 7] = [
            [0; 7],
            [4, 4, 4, 4, 5, 4, 8],
            [12, 14, 12, 14, 15, 12, 16],
            [4, 24, 40, 422, 19, 36, 64],
            [4, 28, 48, 422, 21, 44, 80],
            [8; 7],
            [0; 7],
        ];
        SIZES[self.class as usize][self.basic as usize]
    }

    /// An empty array has room for one element, because an update with no payload would end its subscription.
    #[inline]
    pub(crate) fn size(self, count: usize) -> usize {
        self.prefix() + count.max(1) * self.basic.element().size()
    }

    fn limits(self) -> usize {
        if self.class == Class::Control { 8 } else { 6 }
    }

    /// Appends the prefix and up to `count` elements, and tells whether they could be converted.
    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>, view: &View, count: usize) -> bool {
        let start = out.len() + self.prefix();
        let (status, severity) = view.alarm();
        match self.class {
            Class::Plain => {}
            Class::RecordType => {
                put_text(out, view.record_type().as_bytes(), STRING_BYTES);
                return true;
            }
            class => {
                out.extend_from_slice(&[0, status as u8, 0, severity as u8]);
                match class {
                    Class::Time => out.extend_from_slice(
                        &(u64::from(view.time().seconds) << 32 | u64::from(view.time().nanos)).to_be_bytes(),
                    ),
                    Class::Acknowledgement => {
                        out.extend_from_slice(&[0, view.acknowledgement().0.into(), 0, view.acknowledgement().1 as u8])
                    }
                    Class::Graphic | Class::Control => self.encode_metadata(out, view),
                    _ => {}
                }
                out.resize(start, 0);
            }
        }
        // As in base, a text is no state.
        let impossible = self.basic == Basic::Enum && view.array().is_none() && view.shape().element == Element::Text;
        !impossible && self.basic.put_all(out, view, count.min(view.count()))
    }

    fn encode_metadata(self, out: &mut Vec<u8>, view: &View) {
        if self.basic == Basic::Enum {
            let states = view.states();
            out.extend_from_slice(&[0, states.len().min(STATES) as u8]);
            states.iter().take(STATES).for_each(|state| put_text(out, state, STATE_BYTES));
        } else if self.basic != Basic::String {
            let Metadata { units, precision, display, control, alarms } = view.metadata();
            let floating = matches!(self.basic, Basic::Float | Basic::Double);
            if floating {
                out.extend_from_slice(&(i32::from(precision) << 16).to_be_bytes());
            }
            put_text(out, &units, UNIT_BYTES);
            let alarms = alarms.map(|limit| if floating || limit.is_finite() { limit } else { 0.0 });
            for limit in display.into_iter().chain(alarms).chain(control).take(self.limits()) {
                self.basic
                    .put(out, Number::Float(limit).cast(if floating { self.basic.element() } else { Element::I32 }));
            }
        }
    }

    pub(crate) fn decode(self, count: u32, payload: &[u8]) -> Option<Reply> {
        let (prefix, values) = payload.split_at_checked(self.prefix())?;
        let short = |at: usize| prefix.get(at..at + 2).map_or(0, |bytes| i16::from_be_bytes([bytes[0], bytes[1]]));
        let long = |at: usize| u32::from(short(at) as u16) << 16 | u32::from(short(at + 2) as u16);
        let mut reply = Reply {
            values: self.basic.take_all(count as usize, values)?,
            status: Status::from_index(short(0).into()),
            severity: Severity::from_index(short(2).into()),
            time: Timestamp::default(),
            metadata: Metadata::default(),
            states: Vec::new(),
        };
        match (self.class, self.basic) {
            (Class::Time, _) => reply.time = Timestamp { seconds: long(4), nanos: long(8).min(999_999_999) },
            (Class::Graphic | Class::Control, Basic::Enum) => {
                reply.states = prefix[6..]
                    .chunks(STATE_BYTES)
                    .take(short(4) as usize)
                    .map(|state| until_zero(state).into())
                    .collect();
            }
            (Class::Graphic | Class::Control, basic) if basic != Basic::String => {
                let floating = matches!(basic, Basic::Float | Basic::Double);
                let (units, limits) = prefix[if floating { 8 } else { 4 }..].split_at(UNIT_BYTES);
                let limits = basic.take_all(self.limits(), limits)?;
                let limit = |index| limits.get(index).and_then(|limit| limit.as_f64()).unwrap_or(0.0);
                reply.metadata = Metadata {
                    units: until_zero(units).into(),
                    precision: if floating { short(4) } else { 0 },
                    display: [0, 1].map(limit),
                    alarms: [2, 3, 4, 5].map(limit),
                    control: [6, 7].map(limit),
                };
            }
            _ => {}
        }
        Some(reply)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_those_of_libca() {
        let sizes: Vec<_> = (0..39).filter_map(Dbr::from_code).map(|dbr| dbr.size(1)).collect();
        #[rustfmt::skip]
        assert_eq!(sizes, [
            40, 2, 4, 2, 1, 4, 8,  44, 6, 8, 6, 6, 8, 16,  52, 16, 16, 16, 16, 16, 24,
            44, 26, 44, 424, 20, 40, 72,  44, 30, 52, 424, 22, 48, 88,  48, 40,
        ]);
        assert!((0..39).all(|code| Dbr::from_code(code).is_none_or(|dbr| dbr.code() == code)));
    }

    #[test]
    fn a_timed_short_is_read_past_its_padding() {
        let reply = Dbr::from_code(15).unwrap().decode(1, b"\0\x03\0\x02\0\0\0\x05\0\0\0\x06xx\xff\xfe").unwrap();
        assert_eq!((reply.status, reply.severity), (Status::HiHi, Severity::Major));
        assert_eq!((reply.time, reply.values), (Timestamp { seconds: 5, nanos: 6 }, Array::I16(vec![-2])));
    }
}
