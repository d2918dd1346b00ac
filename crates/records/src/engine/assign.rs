//! Converting a value to a field's type, and storing it with no other effect.

use std::sync::Arc;

use asynd_port::{Array, Element, Text, Value};

use super::{Cx, Slot};
use crate::calc::Expression;
use crate::field::*;
use crate::number::{Number, element_number, element_text, parse_integer};
use crate::record::{Object, Record};
use crate::schema::{NO_SCAN, Type};
use crate::view::display;

/// The index of a choice, given by its name or its number.
pub(crate) fn parse_choice(text: &[u8], named: Option<usize>, count: usize) -> Option<usize> {
    let numbered =
        parse_integer(text).filter(|(_, rest)| rest.is_empty()).and_then(|(index, _)| usize::try_from(index).ok());
    named.or(numbered.filter(|&index| index < count))
}

impl Cx<'_> {
    pub fn assign(&mut self, r: Slot, field: Field, value: Value) -> Result<(), String> {
        let kind = self[r].kind.type_of(field);
        let value = match value {
            _ if kind == Type::Array => {
                let record = &mut self[r];
                return to_array(record, value).map(|array| record.kind.rules.store_array(record, array));
            }
            Value::Array(array) => array.get(0).ok_or("the array is empty")?,
            scalar => scalar,
        };
        match kind {
            Type::Text(_) | Type::LongText => {
                let text = self.as_text(r, field, value);
                self[r].set_text(field, &text);
            }
            Type::Calc => {
                let text = self.as_text(r, field, value);
                let text = &text[..text.len().min(crate::calc::MAX_LENGTH)];
                self[r].set_object(field, Object::Calc(Arc::new(Expression::new(text))));
            }
            Type::Link(_) => return Err("a link cannot change another link".into()),
            _ => {
                let number = self
                    .as_number(r, field, &value)
                    .ok_or_else(|| format!("`{}` is no value of this field", display(&value)))?;
                self[r].set_number(field, number);
            }
        }
        Ok(())
    }

    fn as_text(&self, r: Slot, field: Field, value: Value) -> Text {
        match value {
            Value::Text(text) => text,
            other => {
                Number::of(&other).unwrap_or(Number::Int(0)).text(self.view(r, field).precision().unwrap_or(6), false)
            }
        }
    }

    fn as_number(&self, r: Slot, field: Field, value: &Value) -> Option<Number> {
        let record = &self[r];
        let among =
            |text, menu: &[&str]| parse_choice(text, menu.iter().position(|name| name.as_bytes() == text), menu.len());
        let number = match (value, record.kind.type_of(field)) {
            (Value::Text(text), Type::State) if record.has_states() || !record.kind.has(OUT) => {
                // In base the number of an mbbo's state may go on, as in `1.000`.
                let loose = parse_integer(text).filter(|_| record.kind.has(ZRST) && record.kind.has(OUT));
                let number = loose.map_or(&text[..], |(_, rest)| &text[..text.len() - rest.len()]);
                Number::Int(parse_choice(number, record.state_named(text), record.state_count())? as i64)
            }
            (Value::Text(text), Type::Menu(menu)) => Number::Int(among(text, menu)? as i64),
            (Value::Text(text), Type::Device) => Number::Int(among(text, &record.kind.devices)? as i64),
            (Value::Text(text), Type::Scan) => Number::Int(self.db.scans.parse(text).ok()?.into()),
            (Value::Text(text), Type::State) if text.is_empty() => return None,
            (Value::Text(text), _) => Number::parse(text, record.element(field))?,
            _ => Number::of(value)?,
        };
        let allowed = match field {
            SCAN | SSCN => {
                (0..self.db.scans.names().len() as i64).contains(&number.int())
                    || (field == SSCN && number.int() == NO_SCAN)
            }
            // Breakpoint tables are unsupported, and a record stays with its device.
            LINR => (0..3).contains(&number.int()),
            DTYP => number.int() == record.int(DTYP),
            _ => true,
        };
        allowed.then_some(number)
    }
}

/// A value as an array of the record's own element type.
pub(crate) fn to_array(record: &Record, value: Value) -> Result<Array, String> {
    let given = match value {
        Value::Array(array) => array,
        Value::Text(text) => Array::Text(vec![Text::from_slice(&text[..text.len().min(39)])]),
        Value::Float(number) => Array::F64(vec![number]),
        other => Array::I64(other.as_i64().into_iter().collect()),
    };
    let element = record.element(VAL);
    if given.element() == element {
        return Ok(given);
    }
    let mut array = Array::new(element);
    for index in 0..given.len().min(record.capacity()) {
        let item = match element {
            Element::Text => element_text(&given, index, record.int(PREC) as i16).map(Value::Text),
            _ if matches!(given.get(index), Some(Value::Text(text)) if text.is_empty()) => None,
            _ => element_number(&given, index, element).map(Value::from),
        };
        array.push(&item.ok_or_else(|| format!("element {index} is not a number"))?);
    }
    Ok(array)
}
