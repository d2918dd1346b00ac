//! Reading, writing and following links.

use std::sync::Arc;

use asynd_port::{Array, Element, Severity, Status, Value};

use super::{Cx, Failed, Slot};
use crate::field::*;
use crate::link::{Content, Inherit, Process, Way};
use crate::mirror::{End, Follower};
use crate::number::Number;
use crate::schema::Type;
use crate::view::Readable;
use crate::worker::Job;
use crate::{Channel, Shape};

/// A link's way, apart from the record so that the record can change.
enum Route {
    Direct(Channel, Process),
    Followed(Arc<Follower>),
}

impl Cx<'_> {
    #[inline]
    fn route(&self, r: Slot, link: Field) -> Option<(Route, Inherit)> {
        let target = self[r].link(link)?.target()?;
        match &target.way {
            Way::Direct(channel) => Some((Route::Direct(*channel, target.process), target.inherit)),
            Way::Followed(follower) => Some((Route::Followed(follower.clone()), target.inherit)),
            Way::Unresolved => None,
        }
    }

    #[cold]
    fn fail(&mut self, r: Slot, link: Field) -> Failed {
        self[r].raise_because(Status::Link, Severity::Invalid, format!("field {}", link.name()));
        Failed
    }

    /// Gives nothing for a constant link. Raises no alarm of its own.
    #[inline]
    pub(super) fn try_read<T>(
        &mut self,
        r: Slot,
        link: Field,
        read: impl FnOnce(&dyn Readable) -> Option<T>,
    ) -> Result<Option<T>, Failed> {
        let Some((route, inherit)) = self.route(r, link) else { return Ok(None) };
        match route {
            Route::Direct(channel, process) => {
                let source = self.layout.slot(channel.record);
                if process == Process::Pp && !self.process_passive(r, source) {
                    return Err(Failed);
                }
                let value = read(&crate::View::new(self, source, channel.field, channel.long)).ok_or(Failed)?;
                if inherit != Inherit::Nms && source != r {
                    let (status, severity, cause) =
                        (self[source].stat, self[source].sevr, self[source].message().cloned());
                    self[r].inherit(inherit, status, severity, cause);
                }
                Ok(Some(value))
            }
            Route::Followed(follower) => {
                let mirrored = follower.mirror.lock();
                let sample = mirrored.sample.as_ref().ok_or(Failed)?;
                let value = read(sample).ok_or(Failed)?;
                self[r].inherit(inherit, sample.status, sample.severity, None);
                Ok(Some(value))
            }
        }
    }

    /// Gives nothing for a constant link.
    #[inline]
    pub fn read_link<T>(
        &mut self,
        r: Slot,
        link: Field,
        read: impl FnOnce(&dyn Readable) -> Option<T>,
    ) -> Result<Option<T>, Failed> {
        self.try_read(r, link, read).map_err(|Failed| self.fail(r, link))
    }

    #[inline]
    pub fn read_number(&mut self, r: Slot, link: Field, to: Element) -> Result<Option<Number>, Failed> {
        self.read_link(r, link, |source| source.number(0, to))
    }

    /// Reads a link into a field, as that field's type. Tells whether there was anything to read.
    #[inline]
    pub fn fetch(&mut self, r: Slot, link: Field, into: Field) -> Result<bool, Failed> {
        let element = self[r].element(into);
        let fetched = match self[r].kind.type_of(into) {
            Type::Array => {
                let most = self[r].capacity();
                self.read_link(r, link, |source| source.elements(element, most))?.map(|array| self[r].set_array(array))
            }
            Type::LongText if self.link_shape(r, link).is_some_and(Shape::holds_characters) => {
                let most = self[r].text_size(into);
                // As in base, the last character counts as the closing zero.
                let read = |source: &dyn Readable| {
                    Value::Array(source.elements(Element::U8, source.count().min(most).saturating_sub(1))?).to_bytes()
                };
                self.read_link(r, link, read)?.map(|text| self[r].set_text(into, &text))
            }
            Type::Text(_) | Type::LongText => {
                self.read_link(r, link, |source| source.text(0))?.map(|text| self[r].set_text(into, &text))
            }
            // A word of bits is read as unsigned, whatever its field's type.
            _ if self[r].kind.has(B0) && element == Element::I32 => {
                self.read_number(r, link, Element::U32)?.map(|number| self[r].set_number(into, number))
            }
            _ => self.read_number(r, link, element)?.map(|number| self[r].set_number(into, number)),
        };
        Ok(fetched.is_some())
    }

    /// What the link leads to, while it is connected.
    pub fn link_shape(&self, r: Slot, link: Field) -> Option<Shape> {
        match self.route(r, link)?.0 {
            Route::Direct(channel, _) => Some(self.view_of(channel).shape()),
            Route::Followed(follower) => follower.mirror.lock().shape,
        }
    }

    pub(super) fn copy_time(&mut self, r: Slot, link: Field) {
        let time = match self.route(r, link) {
            Some((Route::Direct(channel, _), _)) => Some(self.view_of(channel).time()),
            Some((Route::Followed(follower), _)) => follower.mirror.lock().sample.as_ref().map(|sample| sample.time),
            None => None,
        };
        self[r].time = time.unwrap_or(self[r].time);
    }

    /// Tells whether it worked.
    pub fn write_link(&mut self, r: Slot, link: Field, value: Value) -> bool {
        let worked = match self.route(r, link) {
            None => true,
            Some((Route::Followed(follower), _)) => self.send(r, &follower, value),
            Some((Route::Direct(channel, process), inherit)) => {
                let target = self.layout.slot(channel.record);
                let stored = self.store(target, channel, value).is_ok();
                if inherit != Inherit::Nms {
                    let (status, severity) = (self[r].nsta, self[r].nsev);
                    let cause = self[r].extra.as_ref().and_then(|extra| extra.next_message.clone());
                    self[target].inherit(inherit, status, severity, cause);
                }
                match process {
                    _ if !stored => false,
                    _ if channel.field == PROC => self.process_linked(r, target),
                    Process::Pp => self.process_passive(r, target),
                    _ => true,
                }
            }
        };
        if !worked {
            self.fail(r, link);
        }
        worked
    }

    fn send(&self, r: Slot, follower: &Follower, value: Value) -> bool {
        match &follower.end {
            End::Local(channel) => self.db.worker.submit(self[r].int(PRIO), Job::Put(*channel, Box::new(value))),
            End::Remote(channel) => channel.put(value),
            End::Nowhere => false,
        }
    }

    pub fn forward(&mut self, r: Slot, link: Field) {
        match self.route(r, link) {
            Some((Route::Direct(channel, _), _)) => _ = self.process_passive(r, self.layout.slot(channel.record)),
            // Over Channel Access only a put to PROC can process a record.
            Some((Route::Followed(follower), _))
                if self[r]
                    .link(link)
                    .and_then(|link| link.target())
                    .is_some_and(|target| target.name.ends_with(".PROC")) =>
            {
                self.send(r, &follower, Value::Int(1));
            }
            _ => {}
        }
    }

    /// Sets a field from a constant link, and tells whether there was one.
    pub fn load_constant(&mut self, r: Slot, link: Field, into: Field) -> bool {
        let Some(link) = self[r].link(link) else { return false };
        let (element, kind) = (self[r].element(into), self[r].kind.type_of(into));
        let values = match &link.content {
            Content::Values(values) => values.clone(),
            Content::Number if kind == Type::LongText => return false,
            Content::Number if kind == Type::Array => crate::link::constants(&link.shown).unwrap_or_default(),
            Content::Number => vec![Value::text(&*link.shown)],
            _ => return false,
        };
        let convert = |value: &Value| match (value, element) {
            (Value::Text(_), Element::Text) => Some(value.clone()),
            (_, Element::Text) => Some(Value::Text(Number::of(value)?.text(6, false))),
            (Value::Text(text), _) => Number::parse(text, element).map(Value::from),
            _ => Some(Number::of(value)?.cast(element).into()),
        };
        let values = match (&values[..], element) {
            ([Value::Text(text)], Element::I8 | Element::U8) if kind == Type::Array => {
                Some(text.iter().chain(&[0]).map(|&byte| Value::Int(byte.into())).collect())
            }
            _ => values.iter().map(convert).collect::<Option<Vec<_>>>(),
        };
        let Some(values) = values else { return false };
        match (values.first(), kind) {
            (_, Type::Array) => {
                let mut array = Array::new(element);
                values.iter().for_each(|value| array.push(value));
                self[r].set_array(array);
            }
            (Some(Value::Text(text)), _) => self[r].set_text(into, text),
            (Some(value), _) => self[r].set_number(into, Number::of(value).unwrap_or(Number::Int(0))),
            (None, _) => return false,
        }
        true
    }

    /// The same for `VAL`, which a constant defines.
    pub fn load_value(&mut self, r: Slot, link: Field) -> bool {
        let loaded = self.load_constant(r, link, VAL);
        if loaded {
            self[r].set_int(UDF, false);
        }
        loaded
    }
}
