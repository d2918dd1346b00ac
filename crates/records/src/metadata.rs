//! What clients learn about a field besides its value: units, precision, limits and state names.

use asynd_port::{Element, Text};

use crate::field::*;
use crate::link::Way;
use crate::schema::{DOUBLE, INT64, RANGED, Type, UNITLESS};
use crate::view::View;

/// Links that are followed for metadata; they may form a loop.
const MAX_HOPS: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub struct Metadata {
    pub units: Text,
    pub precision: i16,
    /// Upper and lower.
    pub display: [f64; 2],
    pub control: [f64; 2],
    /// `HIHI`, `HIGH`, `LOW`, `LOLO`; NaN where there is no such alarm.
    pub alarms: [f64; 4],
}

impl Default for Metadata {
    fn default() -> Self {
        Self { units: Text::new(), precision: 0, display: [0.0; 2], control: [0.0; 2], alarms: [f64::NAN; 4] }
    }
}

impl Metadata {
    /// For a delay.
    pub(crate) fn seconds(&mut self) {
        (self.units, self.precision, self.control) = (Text::from_slice(b"s"), 2, [100_000.0, 0.0]);
    }
}

impl View<'_> {
    pub fn metadata(&self) -> Metadata {
        self.told(0)
    }

    fn told(&self, hops: usize) -> Metadata {
        let mut metadata = self.describe(hops);
        if !matches!(self.record.element(self.field), Element::F32 | Element::F64) {
            metadata.precision = 0;
        }
        metadata
    }

    /// The digits with which a number becomes text, where the record has a say.
    pub(crate) fn precision(&self) -> Option<i16> {
        let kind = self.record.kind;
        (kind.has(PREC) || self.field == HIGH).then(|| self.describe(0).precision)
    }

    fn describe(&self, hops: usize) -> Metadata {
        let (record, kind) = (self.record, self.record.kind);
        let definition = kind.definition(self.field);
        let mut metadata = Metadata { precision: record.int(PREC) as i16, ..Metadata::default() };
        match definition.kind {
            _ if self.field == VAL => {}
            DOUBLE if !(0..=15).contains(&metadata.precision) => metadata.precision = 15,
            Type::Number(element) if element.range().is_some() => metadata.precision = 0,
            _ => {}
        }
        if kind.has(HOPR) {
            let shown = [HOPR, LOPR].map(|limit| record.number(limit).float());
            metadata.display = if definition.is(RANGED) { shown } else { self.whole_range() };
            metadata.control = metadata.display;
            let array =
                definition.kind == Type::Array && !self.shape().enumerated && self.shape().element != Element::Text;
            if array || (definition.kind == kind.type_of(HOPR) && !definition.is(UNITLESS)) {
                metadata.units = Text::from_slice(record.text(EGU));
            }
        }
        if self.field == VAL && kind.has(HIHI) {
            metadata.alarms = [(HIHI, HHSV), (HIGH, HSV), (LOW, LSV), (LOLO, LLSV)].map(|(limit, severity)| {
                let shown = record.flag(severity) || definition.kind == INT64;
                if shown { record.number(limit).float() } else { f64::NAN }
            });
        }
        if let Some(link) = kind.rules.describe(self, &mut metadata) {
            let source = match record.link(link).and_then(|link| link.target()).map(|target| &target.way) {
                Some(Way::Direct(channel)) if hops < MAX_HOPS => {
                    self.neighbour(*channel).map(|source| source.told(hops + 1))
                }
                _ => None,
            };
            let precision = source.as_ref().map_or(record.int(PREC) as i16, |source| source.precision);
            metadata = Metadata { precision, control: metadata.control, ..source.unwrap_or_default() };
        }
        metadata
    }

    /// All that the field's type can hold.
    pub(crate) fn whole_range(&self) -> [f64; 2] {
        match self.record.kind.type_of(self.field) {
            Type::Number(Element::U64) => [u64::MAX as f64, 0.0],
            Type::Number(element) => element.range().map_or([1e300, -1e300], |(low, high)| [high as f64, low as f64]),
            Type::State => [65535.0, 0.0],
            _ => [0.0; 2],
        }
    }

    /// The names of the choices, for an enumerated field.
    pub fn states(&self) -> Vec<Text> {
        let text = |name: &str| Text::from_slice(name.as_bytes());
        match self.record.kind.type_of(self.field) {
            Type::State => (0..self.record.state_count())
                .filter_map(|index| self.record.state_name(index))
                .map(Text::from_slice)
                .collect(),
            Type::Menu(menu) => menu.iter().copied().map(text).collect(),
            Type::Device => self.record.kind.devices.iter().copied().map(text).collect(),
            Type::Scan => self.cx.db.scans.names().iter().map(|name| text(name)).collect(),
            _ => Vec::new(),
        }
    }
}
