//! A record that is bound to a port: its requests, the answers, and news that nobody asked for.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use asynd_port::{
    Alarm, Attachment, Binding, Direction, Format, Interface, Severity, Status, Timestamp, Update, Value,
};

use super::process::DEVICE_TIME;
use super::{Cx, Read, Slot};
use crate::Database;
use crate::field::*;
use crate::record::{Record, RecordId};
use crate::view::Readable;

/// Updates that wait while a request is open, unless `asyn:FIFO` asks for more.
const QUEUED_UPDATES: usize = 1024;

/// What an output stands for.
struct Setting {
    value: Value,
    /// As the device gets it; nothing while the record is undefined.
    sent: Option<Value>,
    /// For a protocol, in each format.
    printed: Vec<Option<Value>>,
}

/// What an update needs comes first, to share cache lines.
#[repr(C)]
pub(crate) struct Device {
    pub handle: Arc<Handle>,
    pub interface: Interface,
    direction: Direction,
    readback: bool,
    on_interrupt: bool,
    /// `VAL` has been put since the last write began.
    pub owes_write: bool,
    waiting: VecDeque<Update>,
    /// What the record takes when it processes next.
    answer: Option<Update>,
    pub mask: Option<u32>,
    pub attachment: Arc<dyn Attachment>,
    most_waiting: usize,
    /// The alarm of an output, until the driver takes it back.
    alarm: Option<Alarm>,
    in_force: Option<Box<Setting>>,
    on_its_way: Option<Box<Setting>>,
}

impl Device {
    pub fn new(handle: Arc<Handle>, attachment: Arc<dyn Attachment>, binding: &Binding, fifo: usize) -> Self {
        Self {
            handle,
            attachment,
            interface: binding.interface,
            direction: binding.direction,
            mask: binding.link.mask,
            readback: binding.readback,
            on_interrupt: binding.interrupt,
            owes_write: false,
            answer: None,
            waiting: VecDeque::new(),
            most_waiting: fifo.max(QUEUED_UPDATES),
            alarm: None,
            in_force: None,
            on_its_way: None,
        }
    }

    pub fn is_output(&self) -> bool {
        self.direction == Direction::Output
    }

    pub fn is_stream(&self) -> bool {
        self.interface == Interface::Stream
    }

    /// `VAL` as the device last accepted it.
    pub fn value_in_force(&self) -> Option<&Value> {
        self.in_force.as_ref().filter(|setting| setting.sent.is_some()).map(|setting| &setting.value)
    }

    pub(super) fn set_interrupt(&mut self, on_interrupt: bool) {
        if std::mem::replace(&mut self.on_interrupt, on_interrupt) != on_interrupt {
            self.attachment.rescanned();
        }
    }
}

/// What a write of the record carries now.
fn outgoing(record: &Record, interface: Interface) -> Result<Value, String> {
    let format = match interface {
        Interface::Int32 | Interface::Int64 | Interface::UInt32Digital => Format::Int,
        Interface::Float64 => Format::Float,
        Interface::Octet => Format::Text,
        Interface::Array => return record.array().cloned().map(Value::Array).ok_or_else(String::new),
        // The protocol fetches what it prints.
        Interface::Stream if record.kind.has(UNSV) => return record.kind.rules.to_device(record, Format::Enum),
        Interface::Stream => return Ok(Value::Int(0)),
    };
    record.kind.rules.to_device(record, format)
}

impl Cx<'_> {
    fn setting(&self, r: Slot) -> Option<Box<Setting>> {
        let (record, view) = (&self[r], self.view(r, VAL));
        let value = match (view.array(), record.element(VAL)) {
            (Some(array), _) => Value::Array(array.clone()),
            (None, asynd_port::Element::Text) => Value::text(record.text(VAL)),
            // On a ramp the device has OVAL.
            (None, _) => record.number(if record.kind.has(OROC) { OVAL } else { VAL }).into(),
        };
        let device = record.device()?;
        let formats =
            [Format::Float, Format::Int, Format::Enum, Format::Text].into_iter().filter(|_| device.is_stream());
        let printed = formats.map(|format| record.kind.rules.to_device(record, format).ok()).collect();
        Some(Box::new(Setting {
            value,
            sent: outgoing(record, device.interface).ok().filter(|_| !record.flag(UDF)),
            printed,
        }))
    }

    /// Takes `VAL` of an output as what the device has.
    pub fn take_as_in_force(&mut self, r: Slot) {
        if self[r].device().is_some_and(Device::is_output) {
            let setting = self.setting(r);
            self[r].device_mut().into_iter().zip(setting).for_each(|(device, setting)| device.in_force = Some(setting));
        }
    }

    /// Brings the fields that follow from `VAL` in line with it.
    pub fn align(&mut self, r: Slot) {
        let record = &mut self[r];
        record.kind.rules.align(record);
    }

    #[inline]
    fn apply(&mut self, r: Slot, update: Update) -> Read {
        let record = &mut self[r];
        if record.int(TSE) == DEVICE_TIME {
            record.time = update.time.unwrap_or_else(Timestamp::now);
        }
        if let Some(alarm) = &update.alarm {
            record.raise_alarm(alarm);
        }
        match update.value.map(|value| record.kind.rules.take(record, value)) {
            Some(Ok(read)) => read,
            Some(Err(cause)) => {
                let stream = record.device().is_some_and(Device::is_stream);
                record.raise_because(if stream { Status::Calc } else { Status::Read }, Severity::Invalid, cause);
                Read::Failed
            }
            None if record.nsev == Severity::Invalid => Read::Failed,
            None => Read::Nothing,
        }
    }

    /// Gives nothing while the answer is still to come.
    #[inline]
    pub(super) fn read_device(&mut self, r: Slot) -> Option<Read> {
        let device = self[r].device_mut()?;
        let Some(update) = device.answer.take().or_else(|| device.attachment.request(None)) else {
            self[r].pact = true;
            return None;
        };
        // A protocol that ran through defines its record, also where it stored nothing in it.
        let defines = device.is_stream() && update.alarm.is_none();
        let read = self.apply(r, update);
        if read == Read::Value || (defines && read == Read::Nothing) {
            self[r].set_int(UDF, false);
        }
        Some(read)
    }

    /// Tells whether the write was accepted, or nothing while that is still open.
    pub fn write_device(&mut self, r: Slot) -> Option<bool> {
        let (setting, value) = (self.setting(r), outgoing(&self[r], self[r].device()?.interface));
        let device = self[r].device_mut()?;
        (device.on_its_way, device.owes_write) = (setting, false);
        device.answer = match value {
            Ok(value) => device.attachment.request(Some(value).filter(|_| !device.is_stream())),
            Err(cause) => Some(Alarm::write(cause).into()),
        };
        if !self.take_answer(r) {
            self[r].pact = true;
            return None;
        }
        Some(self[r].nsev < Severity::Invalid)
    }

    /// Ends a write with the device's answer, and tells whether there was one.
    pub fn take_answer(&mut self, r: Slot) -> bool {
        let Some(device) = self[r].device_mut() else { return false };
        let Some(mut update) = device.answer.take() else { return false };
        let refusal = update.alarm.clone().filter(|alarm| alarm.severity == Severity::Invalid);
        let (written, newer_put, stream) = (device.on_its_way.take(), device.owes_write, device.is_stream());
        device.alarm.clone_from(&update.alarm);
        if refusal.is_none() {
            device.in_force = written.or(device.in_force.take());
        }
        let earlier = device.in_force.as_ref().map(|setting| (setting.value.clone(), setting.sent.is_none()));
        if let Some(Value::Int(raw)) = update.value.as_ref().filter(|_| stream && self[r].kind.has(RBV)) {
            // StreamDevice's rule for an integer that an output reads.
            self[r].set_int(RBV, *raw);
            update.value = None;
        }
        // A newer put is written next, so nothing may overwrite it.
        update.value = update.value.filter(|_| !newer_put);
        if let Some(alarm) = &refusal {
            self.fail_put(r, &alarm.cause);
            // The refusal is the cause to show, whatever the refused value has raised.
            self[r].nsev = Severity::None;
        }
        if let Some((value, undefined)) = earlier.filter(|_| refusal.is_some() && !newer_put) {
            let _ = self.assign(r, VAL, value);
            self[r].set_int(UDF, undefined);
            self.align(r);
        }
        self.adopt(r, update);
        true
    }

    /// Takes an update into an output, as the value in force.
    fn adopt(&mut self, r: Slot, update: Update) {
        if matches!(self.apply(r, update), Read::Value | Read::Raw) {
            self[r].set_int(UDF, false);
            self.align(r);
            self.take_as_in_force(r);
        }
    }

    /// For a run that writes nothing.
    pub fn keep_device_alarm(&mut self, r: Slot) {
        if let Some(alarm) = self[r].device().and_then(|device| device.alarm.clone()) {
            self[r].raise_alarm(&alarm);
        }
    }

    /// Shows news in a record without reading, writing or a forward link.
    fn refresh(&mut self, r: Slot, update: Update) {
        let before = self[r].time;
        if self[r].int(TSE) != DEVICE_TIME {
            self[r].time = Timestamp::now();
        }
        let read = match self[r].device_mut().filter(|device| device.is_output()) {
            Some(device) => {
                device.alarm.clone_from(&update.alarm);
                self.adopt(r, update);
                Read::Nothing
            }
            None => self.apply(r, update),
        };
        if read == Read::Value {
            self[r].set_int(UDF, false);
        }
        self[r].kind.rules.conclude(self, r, read, before);
    }

    fn push(&mut self, r: Slot, update: Update) {
        let (active, passed_over) = (self[r].pact, self[r].flag(SIMM) || self.is_disabled(r));
        let Some(device) = self[r].device_mut() else { return };
        if device.is_output() {
            let forwards = device.readback && update.value.is_some();
            if active || passed_over {
                // The answer to the open write is newer than this.
                device.alarm = update.alarm;
            } else {
                self.refresh(r, update);
                if forwards {
                    self[r].pact = true;
                    self.finish(r);
                }
            }
        } else if !device.on_interrupt {
            let alarm = update.alarm.filter(|alarm| alarm.severity == Severity::Invalid && !passed_over);
            alarm.into_iter().for_each(|alarm| self.show_alarm(r, &alarm));
        } else if active {
            if device.waiting.len() >= device.most_waiting {
                device.waiting.pop_front();
            }
            device.waiting.push_back(update);
        } else {
            device.waiting.clear();
            self.process_with(r, update);
        }
    }

    #[inline]
    fn process_with(&mut self, r: Slot, update: Update) {
        if let Some(device) = self[r].device_mut() {
            device.answer = Some(update);
        }
        self.process(r);
        // A disabled or simulated record leaves it.
        self[r].device_mut().into_iter().for_each(|device| device.answer = None);
    }

    fn complete(&mut self, r: Slot, update: Update) {
        let active = self[r].pact;
        let Some(device) = self[r].device_mut().filter(|_| active) else { return };
        // News that came while the request was open is older than its answer.
        let mut updates = std::mem::take(&mut device.waiting);
        updates.push_back(update);
        device.answer = updates.pop_front();
        self.answered = Some(r);
        self[r].kind.rules.process(self, r);
        self.answered = None;
        self[r].device_mut().into_iter().for_each(|device| device.answer = None);
        updates.into_iter().for_each(|update| self.process_with(r, update));
        // At once, so that no readback comes between a put and its write.
        if std::mem::take(&mut self[r].rpro) {
            self.process(r);
        }
    }
}

/// The way from a driver to its record.
pub(crate) struct Handle {
    pub database: Weak<Database>,
    pub record: RecordId,
}

impl Handle {
    /// Does nothing once a reload has removed or replaced the record.
    #[inline]
    fn with<T>(&self, work: impl FnOnce(&mut Cx, Slot) -> T) -> Option<T> {
        let is_mine = |record: &Record| record.device().is_some_and(|device| std::ptr::eq(&*device.handle, self));
        self.database.upgrade()?.with(self.record, |cx, r| is_mine(&cx[r]).then(|| work(cx, r)))?
    }
}

impl asynd_port::Record for Handle {
    fn push(&self, update: Update) {
        self.with(|cx, r| cx.push(r, update));
    }

    fn initialize(&self, mut update: Update) {
        self.with(|cx, r| {
            // A value that a client has put, and that is being written, is newer.
            let being_written = cx[r].pact && cx[r].putf && cx[r].device().is_some_and(Device::is_output);
            update.value = update.value.take().filter(|_| !being_written);
            let has_value = update.value.is_some();
            cx.refresh(r, update);
            cx[r].device_mut().into_iter().filter(|_| has_value).for_each(|device| device.on_its_way = None);
        });
    }

    fn complete(&self, update: Update) {
        self.with(|cx, r| cx.complete(r, update));
    }

    fn setpoint(&self) -> Option<Value> {
        self.with(|cx, r| cx[r].device()?.in_force.as_ref()?.sent.clone())?
    }

    fn formatted(&self, format: Format) -> Option<Value> {
        self.with(|cx, r| match &cx[r].device()?.on_its_way {
            // A put that came after the request began has not been through the record's limits yet.
            Some(setting) => setting.printed.get(format as usize)?.clone(),
            None => cx[r].kind.rules.to_device(&cx[r], format).ok(),
        })?
    }

    fn on_interrupt(&self) -> bool {
        self.with(|cx, r| cx[r].scan == crate::scan::INTERRUPT).unwrap_or(false)
    }
}
