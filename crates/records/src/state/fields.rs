//! A field's value as the text that is saved, and back.

use asynd_port::{Array, Element, Value};

use crate::engine::{Cx, Slot};
use crate::field::*;
use crate::link::Link;
use crate::number::parse_exact;
use crate::record::Object;
use crate::schema::Type;
use crate::view::{Readable, display};

/// Exact, so that reading it back gives the same bits.
fn encode(value: &Value) -> Vec<u8> {
    match value {
        Value::Text(text) => text.to_vec(),
        Value::Array(Array::Text(texts)) => texts.iter().flat_map(|text| text.iter().copied().chain([0])).collect(),
        Value::Array(array) => array.iter().map(|item| display(&item)).collect::<Vec<_>>().join(" ").into(),
        number => display(number).into(),
    }
}

fn number(text: &[u8], element: Element) -> Option<Value> {
    let whole = str::from_utf8(text).ok()?.parse().ok().filter(|_| element.range().is_some());
    whole.map(Value::Int).or_else(|| parse_exact(text).map(Value::Float))
}

impl Cx<'_> {
    /// Nothing for a value that is not defined, or that its device has not accepted.
    pub(crate) fn saved_text(&self, r: Slot, field: Field) -> Option<Vec<u8>> {
        let (record, view) = (&self[r], self.view(r, field));
        Some(match (record.device().filter(|device| device.is_output() && field == VAL), record.kind.type_of(field)) {
            (Some(device), _) => encode(device.value_in_force()?),
            _ if field == VAL && record.flag(UDF) => return None,
            (_, Type::Array) => encode(&record.array()?.clone().into()),
            // The numbers of scan periods depend on the order in which they came.
            (_, Type::Scan) if record.int(field) != crate::schema::NO_SCAN => view.text(0)?.to_vec(),
            _ if record.element(field) == Element::Text => view.bytes().to_vec(),
            _ => encode(&record.number(field).into()),
        })
    }

    /// Before links are connected, and with no processing.
    pub(crate) fn restore(&mut self, r: Slot, field: Field, text: &[u8]) -> Result<(), String> {
        let element = self[r].element(field);
        let unfit = || format!("`{}` is not a number", String::from_utf8_lossy(text));
        let value = match self[r].kind.type_of(field) {
            Type::Link(role) => {
                self[r].set_object(field, Object::Link(Box::new(Link::parse(field, role, text)?)));
                return Ok(());
            }
            Type::Array if element == Element::Text => {
                Array::Text(text.split_inclusive(|&byte| byte == 0).map(|text| text[..text.len() - 1].into()).collect())
                    .into()
            }
            Type::Array => {
                let mut array = Array::new(element);
                for word in text.split(|&byte| byte == b' ').filter(|word| !word.is_empty()) {
                    array.push(&number(word, element).ok_or_else(unfit)?);
                }
                self[r].set_array(Array::new(element));
                array.into()
            }
            Type::Scan => number(text, element).unwrap_or_else(|| Value::text(text)),
            _ if element == Element::Text => Value::text(text),
            _ => number(text, element).ok_or_else(unfit)?,
        };
        self.assign(r, field, value)?;
        if field == VAL {
            self[r].set_int(UDF, false);
        }
        Ok(())
    }
}
