//! Puts by clients and links, and waiting for the processing that they cause.

use std::sync::{Arc, Weak};

use asynd_port::{Alarm, Done, Element, Severity, Status, Text, Value};
use parking_lot::Mutex;

use super::event::{CHANGE, PROPERTY as PROPERTY_EVENT};
use super::{Cx, Slot};
use crate::Channel;
use crate::field::*;
use crate::number::{Number, parse_float, parse_integer};
use crate::record::RecordId;
use crate::scan::PASSIVE;
use crate::schema::{FIXED, PP, PROPERTY, Type};
use crate::view::{Readable, display};
use crate::worker::Job;

/// Puts with completion that may wait for one busy record.
const MAX_QUEUED: usize = 256;

/// Who waits for a put to complete.
pub struct Waiter {
    pub done: Done,
    /// A put that is still queued when this has gone is never carried out.
    pub client: Option<Weak<()>>,
}

/// Every record that works for the put holds this; the last to let go reports the result.
pub(crate) struct Completion {
    root: RecordId,
    state: Mutex<(Option<Done>, Result<(), String>)>,
}

impl Completion {
    pub fn new(root: RecordId, done: Done) -> Arc<Self> {
        Arc::new(Self { root, state: Mutex::new((Some(done), Ok(()))) })
    }

    pub fn fail(&self, cause: &str) {
        let result = &mut self.state.lock().1;
        if result.is_ok() {
            *result = Err(cause.into());
        }
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        let (done, result) = std::mem::replace(self.state.get_mut(), (None, Ok(())));
        done.into_iter().for_each(|done| done(result.clone()));
    }
}

pub(crate) struct QueuedPut {
    channel: Channel,
    value: Value,
    pub completion: Arc<Completion>,
    client: Option<Weak<()>>,
}

impl crate::record::Extra {
    /// For a record that a reload takes away.
    pub fn abandon_puts(&self) {
        for completion in self.completion.iter().chain(self.queued.iter().map(|put| &put.completion)) {
            completion.fail("a reload has replaced the record");
        }
    }
}

impl Cx<'_> {
    /// Writes a field with all effects but processing.
    pub fn store(&mut self, r: Slot, channel: Channel, mut value: Value) -> Result<(), String> {
        let field = channel.field;
        let definition = self[r].kind.definition(field);
        if definition.is(FIXED) {
            return Err(format!("{} can only be read", field.name()));
        }
        self[r].kind.rules.allows(&self[r], field)?;
        if channel.long {
            value = Value::Text(characters(&value));
        }
        self.check_fit(r, field, &value)?;
        let compared = definition.is(PROPERTY).then(|| self.view(r, field).elements(self[r].element(field), 1));
        let (mode, count) = (self[r].int(SIMM), self.view(r, VAL).count());
        match &value {
            Value::Array(array) if array.is_empty() && definition.kind != Type::Array => {
                // Base takes these two kinds of field as arrays, for which nothing is a value.
                if definition.kind != Type::LongText && !(field == VAL && self[r].kind.name == "mbbo") {
                    self[r].raise(Status::Link, Severity::Invalid);
                }
            }
            _ => self.assign(r, field, value)?,
        }
        if definition.kind == Type::Array && self.view(r, VAL).count() != count {
            self.post(r, if self[r].kind.has(NORD) { NORD } else { NUSE }, CHANGE);
        }
        if compared.is_some_and(|before| before != self.view(r, field).elements(self[r].element(field), 1)) {
            self.post_all(r, PROPERTY_EVENT);
        }
        match field {
            SCAN | PHAS | PRIO | EVNT => self.reschedule(r),
            SIMM => self.switch_simulation(r, mode),
            ASG => self.db.announce_change(),
            _ => self[r].kind.rules.changed(self, r, field)?,
        }
        if field == VAL {
            self[r].set_int(UDF, false);
        }
        if let Some(extra) = &mut self[r].extra {
            extra.stale.retain(|(stale, _)| *stale != field);
        }
        if field == VAL || field.within(B0, 32).is_some() {
            self[r].device_mut().into_iter().for_each(|device| device.owes_write = device.is_output());
        }
        if field != VAL || !definition.is(PP) {
            self.post(r, field, CHANGE);
        }
        Ok(())
    }

    /// What is meant for a device is never wrapped or cut on its way into the record.
    fn check_fit(&mut self, r: Slot, field: Field, value: &Value) -> Result<(), String> {
        if field != VAL || !self[r].device().is_some_and(|device| device.is_output()) {
            return Ok(());
        }
        let element = self[r].element(VAL);
        let fits = |value: &Value| match (Number::of(value), element) {
            // As an integer, C reads `1e3` as 1.
            (None, _)
                if element.range().is_some()
                    && let Value::Text(text) = value
                    && parse_integer(text).is_none_or(|(_, rest)| !rest.is_empty()) =>
            {
                let named = self[r].kind.type_of(VAL) == Type::State && self[r].state_named(text).is_some();
                named
                    || parse_float(text).is_none_or(|(number, _)| {
                        Number::parse(text, element).is_none_or(|read| read.float() == number.trunc())
                    })
            }
            // Channel Access has only one type of character.
            (Some(number), Element::I8) => number.fits(element) || number.fits(Element::U8),
            (Some(number), _) => number.fits(element),
            (None, _) => true,
        };
        let cause = match value {
            Value::Array(array) if array.is_empty() && self[r].array().is_none() => {
                "there is no value in the array".into()
            }
            Value::Array(array) if array.len() > self[r].capacity() => "the array is longer than the record".into(),
            Value::Array(array) if array.element() == element || array.iter().all(|item| fits(&item)) => return Ok(()),
            Value::Text(text) if element == Element::Text && text.len() >= self[r].text_size(VAL) => {
                "the text is too long".into()
            }
            Value::Array(_) => "an element does not fit the record's type".into(),
            _ if fits(value) => return Ok(()),
            _ => format!("{} does not fit the record's type", display(value)),
        };
        self.show_alarm(r, &Alarm::write(cause.as_str()));
        Err(cause)
    }

    /// Stores for a client, and tells whether the record is to process.
    fn accept(&mut self, r: Slot, channel: Channel, value: Value) -> Result<bool, String> {
        self.check_enabled(r, channel.field)?;
        self.store(r, channel, value)?;
        Ok(channel.field == PROC || (self[r].kind.definition(channel.field).is(PP) && self[r].scan == PASSIVE))
    }

    pub fn check_enabled(&self, r: Slot, field: Field) -> Result<(), String> {
        if self[r].flag(DISP) && field != DISP { Err("puts are disabled by DISP".into()) } else { Ok(()) }
    }

    pub fn put(&mut self, r: Slot, channel: Channel, value: Value) -> Result<(), String> {
        if self.accept(r, channel, value)? && !self.request(r) {
            return Err(self.view(r, VAL).message().into());
        }
        Ok(())
    }

    /// A busy record takes such puts one after another.
    pub fn put_and_complete(
        &mut self,
        r: Slot,
        channel: Channel,
        value: Value,
        completion: Arc<Completion>,
        client: Option<Weak<()>>,
    ) {
        let put = QueuedPut { channel, value, completion, client };
        let waiting = self[r].extra.as_ref().map_or(0, |extra| extra.queued.len());
        match waiting {
            0 if !self.is_busy(r) => self.start_put(r, put),
            MAX_QUEUED.. => put.completion.fail("too many puts wait for this record"),
            _ => self[r].extra().queued.push_back(put),
        }
    }

    fn is_busy(&self, r: Slot) -> bool {
        self[r].pact || self[r].extra.as_ref().is_some_and(|extra| extra.completion.is_some())
    }

    fn start_put(&mut self, r: Slot, put: QueuedPut) {
        match self.accept(r, put.channel, put.value) {
            Ok(true) => {
                // The clone keeps the client waiting until this call has ended.
                self[r].extra().completion = Some(put.completion.clone());
                self.request(r);
            }
            Ok(false) => {}
            Err(cause) => {
                put.completion.fail(&cause);
                // A wrong expression is stored all the same, and the run shows it as an alarm.
                if put.channel.field == CALC && !self[r].flag(DISP) && self[r].scan == PASSIVE {
                    self.request(r);
                }
            }
        }
    }

    pub fn start_queued_puts(&mut self, r: Slot) {
        while !self.is_busy(r) {
            let Some(put) = self[r].extra().queued.pop_front() else { return };
            if put.client.as_ref().is_none_or(|client| client.strong_count() > 0) {
                self.start_put(r, put);
            }
        }
    }

    #[inline]
    pub(super) fn share_put(&mut self, source: Slot, target: Slot) {
        let Some(completion) = self[source].extra.as_ref().and_then(|extra| extra.completion.clone()) else { return };
        if completion.root != self[target].id {
            self[target].extra().completion.get_or_insert(completion);
        }
    }

    #[inline]
    pub(super) fn release_put(&mut self, r: Slot) {
        let Some(extra) = &mut self[r].extra else { return };
        extra.completion = None;
        if !extra.queued.is_empty() {
            self.db.worker.submit(self[r].int(PRIO), Job::Restart(self[r].id));
        }
    }

    pub(super) fn fail_put(&self, r: Slot, cause: &str) {
        self[r]
            .extra
            .iter()
            .filter_map(|extra| extra.completion.as_ref())
            .for_each(|completion| completion.fail(cause));
    }
}

/// The text that a value stands for when it is written to `NAME.FIELD$` or to a link.
pub(crate) fn characters(value: &Value) -> Text {
    let code = |value: Value| Number::of(&value).map_or(0, |number| number.int() as u8);
    match value {
        Value::Text(text) => text.clone(),
        Value::Array(asynd_port::Array::Text(texts)) => texts.first().cloned().unwrap_or_default(),
        Value::Array(array) => array.iter().map(code).take_while(|&byte| byte != 0).collect(),
        other => [code(other.clone())].into_iter().filter(|&byte| byte != 0).collect(),
    }
}
