//! One record's storage. Hot fields lie inline; any other field costs nothing until it differs from its default.

use std::collections::VecDeque;
use std::sync::Arc;

use asynd_port::{Alarm, Array, Element, Severity, Status, Timestamp};
use smallvec::SmallVec;

use crate::calc::Expression;
use crate::engine::{Completion, Device, QueuedPut, Watch};
use crate::field::*;
use crate::link::Link;
use crate::number::Number;
use crate::schema::{DOUBLE, Kind, Type};

const WORDS: usize = FIELD_COUNT.div_ceil(64);

/// Stays the same across a reload, and is never used for another record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RecordId(pub u32);

pub(crate) enum Object {
    Text(SmallVec<[u8; 16]>),
    Link(Box<Link>),
    Array(Box<Array>),
    Calc(Arc<Expression>),
}

/// What few records need.
#[derive(Default)]
pub(crate) struct Extra {
    pub message: Option<Arc<str>>,
    pub next_message: Option<Arc<str>>,
    pub device: Option<Box<Device>>,
    /// The put whose completion waits for this record.
    pub completion: Option<Arc<Completion>>,
    pub queued: VecDeque<QueuedPut>,
    /// The sums of a `compress` average.
    pub sums: Vec<f64>,
    /// The fields that are saved.
    pub saved: Vec<Field>,
    /// The fields that a driver has failed to fill, until they are next written.
    pub stale: Vec<(Field, Alarm)>,
}

/// What a read needs comes first, to share a cache line.
#[repr(C)]
pub(crate) struct Record {
    pub kind: &'static Kind,
    pub time: Timestamp,
    /// When the severity last changed, in whole seconds; zero if it never has.
    pub since: u32,
    pub scan: u16,
    pub stat: Status,
    pub sevr: Severity,
    pub nsta: Status,
    pub nsev: Severity,
    pub pact: bool,
    pub putf: bool,
    pub rpro: bool,
    /// Part of the chain of calls that runs now.
    pub in_chain: bool,
    udf: u8,
    pub lcnt: u8,
    /// For what one type remembers between runs: a smoothed value exists, a write is owed, steps are left.
    pub memory: u16,
    hot: [u64; 4],
    /// Which fields have a cell. Cells lie in the order of the fields; that of an object holds its index plus one.
    present: [u64; WORDS],
    cells_before: [u8; WORDS],
    cells: Vec<u64>,
    objects: Vec<Object>,
    pub watches: Vec<Watch>,
    pub extra: Option<Box<Extra>>,
    pub id: RecordId,
    /// An index into the names of the layout.
    pub name: u32,
    /// A hash of what the files say, by which a reload knows an unchanged record.
    pub fingerprint: u64,
}

impl Record {
    pub fn new(kind: &'static Kind, id: RecordId, name: u32) -> Self {
        Self {
            kind,
            id,
            name,
            fingerprint: 0,
            time: Timestamp::default(),
            since: 0,
            scan: 0,
            stat: Status::Udf,
            sevr: Severity::None,
            nsta: Status::None,
            nsev: Severity::None,
            pact: false,
            putf: false,
            rpro: false,
            in_chain: false,
            udf: 1,
            lcnt: 0,
            memory: 0,
            hot: [0; 4],
            present: [0; WORDS],
            cells_before: [0; WORDS],
            cells: Vec::new(),
            objects: Vec::new(),
            watches: Vec::new(),
            extra: None,
        }
    }

    #[inline(always)]
    pub fn is_set(&self, field: Field) -> bool {
        self.present[field.index() / 64] >> (field.0 % 64) & 1 != 0
    }

    #[inline]
    fn cell(&self, field: Field) -> usize {
        let word = field.index() / 64;
        usize::from(self.cells_before[word]) + (self.present[word] & ((1 << (field.0 % 64)) - 1)).count_ones() as usize
    }

    /// Which members of a series have a cell, as a bit set.
    #[inline]
    pub fn set_among(&self, first: Field, length: usize) -> u32 {
        let word = first.index() / 64;
        let pair = u128::from(self.present[word]) | u128::from(self.present.get(word + 1).copied().unwrap_or(0)) << 64;
        ((pair >> (first.0 % 64)) as u64 & ((1 << length) - 1)) as u32
    }

    #[inline(always)]
    pub fn bits(&self, field: Field) -> u64 {
        match field {
            VAL | MLST | ALST | LALM => self.hot[field.index()],
            SCAN => self.scan.into(),
            STAT => self.stat as u64,
            SEVR => self.sevr as u64,
            NSTA => self.nsta as u64,
            NSEV => self.nsev as u64,
            PACT => self.pact.into(),
            UDF => self.udf.into(),
            PUTF => self.putf.into(),
            RPRO => self.rpro.into(),
            LCNT => self.lcnt.into(),
            _ if self.is_set(field) => self.cells[self.cell(field)],
            _ => self.kind.defaults[field.index()],
        }
    }

    #[inline(always)]
    pub fn set_bits(&mut self, field: Field, bits: u64) {
        match field {
            VAL | MLST | ALST | LALM => self.hot[field.index()] = bits,
            SCAN => self.scan = bits as u16,
            STAT => self.stat = Status::from_index(bits as i64),
            SEVR => self.sevr = Severity::from_index(bits as i64),
            UDF => self.udf = bits as u8,
            // Only processing sets these.
            NSTA | NSEV | PACT | PUTF | RPRO | LCNT => {}
            _ if self.is_set(field) => {
                let cell = self.cell(field);
                self.cells[cell] = bits;
            }
            _ if bits == self.kind.defaults[field.index()] => {}
            _ => self.insert(field, bits),
        }
    }

    #[cold]
    fn insert(&mut self, field: Field, bits: u64) {
        if self.cells.len() == self.cells.capacity() {
            self.cells.reserve_exact(if self.cells.is_empty() { 5 } else { 4 });
        }
        self.cells.insert(self.cell(field), bits);
        self.present[field.index() / 64] |= 1 << (field.0 % 64);
        self.cells_before[field.index() / 64 + 1..].iter_mut().for_each(|count| *count += 1);
    }

    #[inline(always)]
    pub fn float(&self, field: Field) -> f64 {
        f64::from_bits(self.bits(field))
    }

    #[inline(always)]
    pub fn int(&self, field: Field) -> i64 {
        self.bits(field) as i64
    }

    #[inline(always)]
    pub fn flag(&self, field: Field) -> bool {
        self.bits(field) != 0
    }

    #[inline(always)]
    pub fn severity(&self, field: Field) -> Severity {
        Severity::from_index(self.int(field))
    }

    #[inline(always)]
    pub fn set_float(&mut self, field: Field, number: f64) {
        self.set_bits(field, number.to_bits());
    }

    #[inline(always)]
    pub fn set_int(&mut self, field: Field, number: impl Into<i64>) {
        self.set_bits(field, number.into() as u64);
    }

    /// Between numeric fields of one type.
    #[inline]
    pub fn copy(&mut self, from: Field, to: Field) {
        self.set_bits(to, self.bits(from));
    }

    /// Copies, and tells whether that changed anything.
    #[inline]
    pub fn follow(&mut self, from: Field, to: Field) -> bool {
        let changed = self.bits(from) != self.bits(to);
        self.copy(from, to);
        changed
    }

    /// For a field of any numeric type.
    #[inline]
    pub fn number(&self, field: Field) -> Number {
        if self.kind.type_of(field) == DOUBLE { Number::Float(self.float(field)) } else { Number::Int(self.int(field)) }
    }

    #[inline]
    pub fn set_number(&mut self, field: Field, number: Number) {
        match number.cast(self.element(field)) {
            Number::Float(number) => self.set_float(field, number),
            Number::Int(number) => self.set_int(field, number),
        }
    }

    #[inline]
    fn object(&self, field: Field) -> Option<&Object> {
        self.objects.get(self.bits(field).checked_sub(1)? as usize)
    }

    fn object_mut(&mut self, field: Field) -> Option<&mut Object> {
        let index = self.bits(field).checked_sub(1)? as usize;
        self.objects.get_mut(index)
    }

    pub fn set_object(&mut self, field: Field, object: Object) {
        if let Some(present) = self.object_mut(field) {
            *present = object;
            return;
        }
        if self.objects.len() == self.objects.capacity() {
            self.objects.reserve_exact(2);
        }
        self.objects.push(object);
        self.set_bits(field, self.objects.len() as u64);
    }

    /// The content of a text, link or expression.
    pub fn text(&self, field: Field) -> &[u8] {
        match self.object(field) {
            Some(Object::Text(text)) => text,
            Some(Object::Link(link)) => link.shown.as_bytes(),
            Some(Object::Calc(expression)) => &expression.text,
            None if matches!(field, CALC | OCAL) => b"0",
            _ => b"",
        }
    }

    /// Cuts the text to the field's size and at a zero.
    pub fn set_text(&mut self, field: Field, text: &[u8]) {
        let length = text.iter().take(self.text_size(field) - 1).take_while(|&&byte| byte != 0).count();
        if self.text(field) != &text[..length] {
            self.set_object(field, Object::Text(SmallVec::from_slice(&text[..length])));
        }
    }

    /// Copies a text, and tells whether that changed anything.
    pub fn follow_text(&mut self, from: Field, to: Field) -> bool {
        let changed = self.text(from) != self.text(to);
        if changed {
            self.set_text(to, &asynd_port::Text::from_slice(self.text(from)));
        }
        changed
    }

    pub fn text_size(&self, field: Field) -> usize {
        match self.kind.type_of(field) {
            Type::Text(size) => size.into(),
            Type::LongText => self.int(SIZV).clamp(16, 0x7FFF) as usize,
            Type::Calc => crate::calc::MAX_LENGTH + 1,
            _ => 1024,
        }
    }

    #[inline(always)]
    pub fn link(&self, field: Field) -> Option<&Link> {
        if let Object::Link(link) = self.object(field)? { Some(link) } else { None }
    }

    pub fn link_mut(&mut self, field: Field) -> Option<&mut Link> {
        if let Object::Link(link) = self.object_mut(field)? { Some(link) } else { None }
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.objects.iter().filter_map(|object| if let Object::Link(link) = object { Some(&**link) } else { None })
    }

    /// Whether the field links to another record.
    #[inline(always)]
    pub fn is_linked(&self, field: Field) -> bool {
        self.link(field).is_some_and(|link| link.target().is_some())
    }

    #[inline]
    pub fn expression(&self, field: Field) -> Option<&Expression> {
        if let Object::Calc(expression) = self.object(field)? { Some(expression) } else { None }
    }

    /// `VAL` of an array record, as long as `NORD` says.
    #[inline]
    pub fn array(&self) -> Option<&Array> {
        match matches!(self.kind.type_of(VAL), Type::Array).then(|| self.object(VAL))?? {
            Object::Array(array) => Some(array),
            _ => None,
        }
    }

    pub fn array_mut(&mut self) -> Option<&mut Array> {
        if let Object::Array(array) = self.object_mut(VAL)? { Some(array) } else { None }
    }

    /// Takes an array of the record's own element type.
    pub fn set_array(&mut self, mut array: Array) {
        array.resize(array.len().min(self.capacity()));
        self.set_int(if self.kind.has(NORD) { NORD } else { NUSE }, array.len() as i64);
        match self.array_mut() {
            Some(present) => *present = array,
            None => self.set_object(VAL, Object::Array(Box::new(array))),
        }
    }

    /// How many elements `VAL` of an array record holds.
    pub fn capacity(&self) -> usize {
        self.int(if self.kind.has(NSAM) { NSAM } else { NELM }).max(1) as usize
    }

    #[inline]
    pub fn element(&self, field: Field) -> Element {
        use Element::*;
        match self.kind.type_of(field) {
            Type::Number(element) => element,
            Type::State | Type::Menu(_) | Type::Scan | Type::Device => U16,
            Type::Text(_) | Type::LongText | Type::Link(_) | Type::Calc => Text,
            Type::Array if !self.kind.has(FTVL) => F64,
            Type::Array => {
                [Text, I8, U8, I16, U16, I32, U32, I64, U64, F32, F64, U16][self.int(FTVL).clamp(0, 11) as usize]
            }
        }
    }

    pub fn extra(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }

    #[inline]
    pub fn device(&self) -> Option<&Device> {
        self.extra.as_ref()?.device.as_deref()
    }

    #[inline]
    pub fn device_mut(&mut self) -> Option<&mut Device> {
        self.extra.as_mut()?.device.as_deref_mut()
    }

    pub fn message(&self) -> Option<&Arc<str>> {
        self.extra.as_ref()?.message.as_ref()
    }

    /// Whether `DTYP` is `Raw Soft Channel`.
    #[inline]
    pub fn is_raw(&self) -> bool {
        self.int(DTYP) == 1 && self.kind.has(RVAL)
    }

    /// The name of a state of `VAL`.
    pub fn state_name(&self, index: usize) -> Option<&[u8]> {
        let (first, count) = if self.kind.has(ZNAM) { (ZNAM, 2) } else { (ZRST, 16) };
        (index < count).then(|| self.text(first.nth(index)))
    }

    /// How many state names clients are told.
    pub fn state_count(&self) -> usize {
        let named = (0..16).rfind(|&index| self.state_name(index).is_some_and(|name| !name.is_empty()));
        named.map_or(if self.kind.has(ZNAM) { 2 } else { 0 }, |last| last + 1)
    }

    pub fn has_state_values(&self) -> bool {
        bits(self.set_among(ZRVL, 16)).any(|state| self.flag(ZRVL.nth(state)))
    }

    /// Whether any state has a name or a value; a binary record always has states.
    pub fn has_states(&self) -> bool {
        self.state_count() > 0 || self.has_state_values()
    }

    pub fn state_named(&self, name: &[u8]) -> Option<usize> {
        (0..16).find(|&index| self.state_name(index) == Some(name)).filter(|_| self.has_states())
    }
}
