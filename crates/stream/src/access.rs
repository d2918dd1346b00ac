//! A protocol's way to its record and to the fields that it redirects to.

use std::collections::BTreeSet;
use std::sync::Arc;

use asynd_port::{Alarm, Bound, Element, Field, Format, Records, Timestamp, Update, Value};

use crate::interpreter::Failure;
use crate::message::{Shape, Target, Values};
use crate::protocol::Protocol;
use crate::session::Client;

/// `TSE` for a time that the device support sets.
const DEVICE_TIME: i64 = -2;
/// What a field of type `STRING` holds.
const STRING_BYTES: usize = 39;

pub type Point = Arc<Protocol>;

/// The full name of `%(name)` in a protocol of this record: one of its own fields goes before another record.
pub fn resolve(record: &str, name: &str, exists: &dyn Fn(&str) -> bool) -> Option<String> {
    let own = format!("{record}.{name}");
    if name == "TIME" || name.strip_prefix(record) == Some(".TIME") {
        Some(format!("{record}.TIME"))
    } else if !name.contains('.') && exists(&own) {
        Some(own)
    } else {
        exists(name).then(|| name.to_owned())
    }
}

enum Place {
    /// The record's own time stamp, with its `TSE`.
    Time(Option<Arc<dyn Field>>),
    Own(Arc<dyn Field>),
    Other(Arc<dyn Field>),
    Missing,
}

#[derive(Clone)]
pub struct Access {
    pub bound: Arc<Bound<Point>>,
    /// One for each of the protocol's redirections.
    places: Arc<[Place]>,
    /// `@init` processes no record.
    initializing: bool,
    found: Update,
    /// The redirections that this run has written.
    written: BTreeSet<usize>,
}

impl Access {
    pub fn new(bound: Arc<Bound<Point>>, records: &dyn Records) -> Self {
        let record = bound.binding.record.as_str();
        let place = |name: String| match name.strip_prefix(record) {
            Some(".TIME") => Some(Place::Time(records.find(&format!("{record}.TSE")))),
            Some(rest) if rest.is_empty() || rest.starts_with('.') => records.find(&name).map(Place::Own),
            _ => records.find(&name).map(Place::Other),
        };
        let exists = |name: &str| records.find(name).is_some();
        let names = bound.point.redirections.iter().map(|redirection| resolve(record, &redirection.name, &exists));
        let places = names.map(|name| name.and_then(place).unwrap_or(Place::Missing)).collect();
        Self { bound, places, initializing: false, found: Update::ok(), written: BTreeSet::new() }
    }

    pub fn for_init(&self) -> Self {
        Self { initializing: true, ..self.clone() }
    }

    /// Alarms the other records that the protocol fills, but for those that this run has got to.
    pub fn invalidate_targets(&self, alarm: &Alarm) {
        for index in self.bound.point.filled().filter(|index| !self.written.contains(index)) {
            if let Place::Other(field) = &self.places[index] {
                field.invalidate(alarm.clone());
            }
        }
    }

    fn own(&mut self, format: Format) -> Result<Value, String> {
        // The record learns what was scanned only when the protocol ends, but a later `out` must see it.
        match &self.found.value {
            Some(value) if class(value) == format => return Ok(value.clone()),
            Some(value) => self.bound.record.initialize(Update::value(value.clone())),
            None => {}
        }
        let kind = self.bound.binding.record_type;
        self.bound.record.formatted(format).ok_or_else(|| format!("{kind} has no {format:?} format"))
    }

    fn blame(&self, index: usize, cause: &str) -> String {
        format!("{}: {cause}", self.bound.point.redirections[index].name)
    }
}

fn class(value: &Value) -> Format {
    match value {
        Value::Float(_) => Format::Float,
        Value::Int(_) => Format::Int,
        Value::Enum(_) => Format::Enum,
        Value::Text(_) => Format::Text,
        Value::Array(array) => array.get(0).map_or(Format::Float, |first| class(&first)),
    }
}

impl Values for Access {
    fn get(&mut self, target: Target, format: Format) -> Result<Value, String> {
        let Target::Field(index) = target else { return self.own(format) };
        match &self.places[index] {
            Place::Time(_) => Ok(Value::Float(self.found.time.unwrap_or_else(Timestamp::now).unix())),
            Place::Own(field) | Place::Other(field) => field.get(format).map(|reading| reading.value),
            Place::Missing => Err("no such record".into()),
        }
        .map_err(|cause| self.blame(index, &cause))
    }

    fn shape(&self, target: Target, format: Format) -> Shape {
        let binding = &self.bound.binding;
        let (capacity, is_array) = match target {
            Target::Own => match binding.element {
                Some(Element::I8 | Element::U8) if format == Format::Text => (binding.capacity, false),
                element => (binding.capacity, element.is_some()),
            },
            Target::Field(index) => match &self.places[index] {
                Place::Own(field) | Place::Other(field) if field.capacity() > 1 => {
                    let texts = || field.get(Format::Text).is_ok_and(|now| matches!(now.value, Value::Array(_)));
                    (field.capacity(), format != Format::Text || texts())
                }
                _ => (1, false),
            },
        };
        match format {
            _ if is_array => Shape::Many(capacity),
            Format::Text if capacity > 1 => Shape::Text(capacity - 1),
            Format::Text => Shape::Text(STRING_BYTES),
            _ => Shape::One,
        }
    }

    fn is_narrow(&self, target: Target) -> bool {
        target != Target::Own || self.bound.binding.record_type == "longout"
    }

    fn set(&mut self, target: Target, value: Value) -> Result<(), String> {
        let Target::Field(index) = target else {
            self.found.value = Some(value);
            return Ok(());
        };
        match (&self.places[index], value) {
            (Place::Time(event), Value::Float(seconds)) if seconds.is_finite() => {
                // A double has no more than microseconds left at today's dates.
                let micros = (seconds * 1e6).round() as i64;
                let nanos = micros.rem_euclid(1_000_000) as u32 * 1000;
                self.found.time = Some(Timestamp::from_unix(micros.div_euclid(1_000_000), nanos));
                event.as_ref().map_or(Ok(()), |event| event.store(Value::Int(DEVICE_TIME)))
            }
            (Place::Time(_), _) => Err("takes a time in seconds".into()),
            (Place::Other(field), value) if !self.initializing => field.put(value, None),
            (Place::Own(field) | Place::Other(field), value) => field.store(value),
            (Place::Missing, _) => Err("no such record".into()),
        }
        .map_err(|cause| self.blame(index, &cause))?;
        self.written.insert(index);
        Ok(())
    }
}

impl Client for Access {
    fn take_update(&mut self) -> Update {
        self.written.clear();
        std::mem::take(&mut self.found)
    }

    fn failed(&mut self, failure: &Failure) {
        if !self.initializing {
            self.invalidate_targets(&failure.alarm());
        }
    }
}
