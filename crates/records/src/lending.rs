//! Records by name, for the drivers that read and write other records than their own.

use std::sync::{Arc, Weak};

use asynd_port::{Alarm, Done, Element, Format, Reading, Records, Severity, Status, Timestamp, Value};

use crate::field::{TSE, UDF, VAL};
use crate::view::Readable;
use crate::{Channel, Database, Waiter};

const GONE: &str = "the record has been removed";

impl Records for Database {
    fn find(&self, name: &str) -> Option<Arc<dyn asynd_port::Field>> {
        let timed = name.strip_suffix(".TIME");
        let channel = Self::find(self, timed.unwrap_or(name))?;
        Some(Arc::new(Lent { database: self.me.clone(), channel, time: timed.is_some() }))
    }
}

struct Lent {
    database: Weak<Database>,
    channel: Channel,
    /// Stands for the record's time stamp, in seconds since 1970.
    time: bool,
}

impl Lent {
    fn database(&self) -> Result<Arc<Database>, String> {
        self.database.upgrade().ok_or_else(|| GONE.into())
    }

    /// A text goes into an array of characters as such.
    fn fitted(&self, value: Value) -> Value {
        let shape = self.database.upgrade().and_then(|database| database.read(self.channel, |view| view.shape()));
        match value {
            Value::Text(text) if shape.is_some_and(|shape| shape.holds_characters() && shape.capacity > 1) => {
                asynd_port::Array::U8(text.into_vec()).into()
            }
            other => other,
        }
    }
}

impl asynd_port::Field for Lent {
    fn get(&self, format: Format) -> Result<Reading, String> {
        let reading = self.database()?.read(self.channel, |view| {
            let (shape, element) = (view.shape(), if format == Format::Float { Element::F64 } else { Element::I64 });
            let value = match (format, view.array()) {
                _ if self.time => view.time().unix().into(),
                (Format::Text, Some(array)) if shape.holds_characters() => {
                    Value::text(Value::Array(array.clone()).to_bytes()?)
                }
                (Format::Text, Some(_)) => view.elements(Element::Text, usize::MAX)?.into(),
                (_, Some(_)) => view.elements(element, usize::MAX)?.into(),
                (Format::Text, None) if view.long || shape.element == Element::Text => Value::text(view.bytes()),
                (Format::Text, None) => Value::Text(view.text(0)?),
                (Format::Enum, None) => {
                    let index = view.number(0, element)?.int();
                    u32::try_from(index).map_or(index.into(), Value::Enum)
                }
                (_, None) => view.number(0, element)?.into(),
            };
            Some(Reading { value, severity: view.alarm().1, cause: view.message().into() })
        });
        reading.ok_or(GONE)?.ok_or_else(|| format!("the field has no {format:?} value"))
    }

    fn put(&self, value: Value, done: Option<Done>) -> Result<(), String> {
        match done {
            _ if self.time => self.store(value).inspect(|()| done.into_iter().for_each(|done| done(Ok(())))),
            Some(done) => self.database().map(|database| {
                database.put_and_complete(self.channel, self.fitted(value), Waiter { done, client: None })
            }),
            None => self.database()?.put(self.channel, self.fitted(value)),
        }
    }

    fn store(&self, value: Value) -> Result<(), String> {
        let value = self.fitted(value);
        let stored = self.database()?.with(self.channel.record, |cx, r| {
            if self.time {
                let seconds = value.as_f64().ok_or("a time is a number")?;
                cx[r].time = Timestamp::from_unix(seconds as i64, (seconds.fract() * 1e9) as u32);
                cx[r].set_int(TSE, -2);
                return Ok(());
            }
            cx.store(r, self.channel, value)?;
            if self.channel.field == VAL && !cx[r].pact && !cx[r].flag(UDF) {
                cx.align(r);
                cx.take_as_in_force(r);
                if cx[r].stat == Status::Udf {
                    (cx[r].stat, cx[r].sevr, cx[r].time) = (Status::None, Severity::None, Timestamp::now());
                }
                cx.post(r, VAL, crate::event::CHANGE);
            }
            Ok(())
        });
        stored.ok_or(GONE)?
    }

    fn invalidate(&self, alarm: Alarm) {
        if let Some(database) = self.database.upgrade().filter(|_| !self.time) {
            database.with(self.channel.record, |cx, r| cx.mark_stale(r, self.channel.field, alarm));
        }
    }

    fn capacity(&self) -> usize {
        self.database
            .upgrade()
            .and_then(|database| database.read(self.channel, |view| view.shape().capacity))
            .unwrap_or(1)
    }
}
