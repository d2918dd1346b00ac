//! The `records` bus: each device's words are records that some other port serves.

use std::sync::Arc;

use asynd_port::{Diagnostic, Field, Format, Records, Severity, Value};

use crate::config::Spec;
use crate::wire::{Fault, Hardware, Outcome, Sample, Transfer, Word};

#[derive(Clone, Copy)]
enum Signal {
    Soll,
    Function,
    Ist1,
    Ist2,
    Stat0,
    Stat1,
}

impl Signal {
    const ALL: [Self; 6] = [Self::Soll, Self::Function, Self::Ist1, Self::Ist2, Self::Stat0, Self::Stat1];

    fn record(self, spec: &Spec) -> String {
        format!("{}{}", spec.wiring, ["SOLL", "FUNCTION", "IST1", "IST2", "STAT0", "STAT1"][self as usize])
    }

    fn needed_by(self, spec: &Spec) -> bool {
        match self {
            Self::Soll => spec.kind.has_set_value(),
            Self::Ist1 | Self::Ist2 => spec.kind.has_actual_values(),
            _ => true,
        }
    }
}

pub fn missing(spec: &Spec, exists: &dyn Fn(&str) -> bool) -> Vec<Diagnostic> {
    let needed = Signal::ALL.into_iter().filter(|signal| signal.needed_by(spec)).map(|signal| signal.record(spec));
    let finding = |name| {
        Diagnostic::error(format!("the wiring of {} needs the record {name}", spec.name))
            .help("define the record, or correct the device's `wiring`")
    };
    needed.filter(|name| !exists(name)).map(finding).collect()
}

struct Wire {
    name: String,
    field: Option<Arc<dyn Field>>,
    written: bool,
}

/// One device's records.
pub struct Wiring([Wire; 6]);

impl Wiring {
    pub fn find(spec: &Spec, records: &dyn Records) -> Self {
        Self(Signal::ALL.map(|signal| {
            let name = signal.record(spec);
            Wire { field: records.find(&name), name, written: false }
        }))
    }

    /// Shows a restored word to the port behind, which may send its outputs before it has a status to give us.
    pub fn prime(&self, word: Word) {
        if let Some(field) = &self.0[Signal::Soll as usize].field {
            // A record that refuses this refuses the first refresh too, and that is reported.
            let _ = field.store(Value::Int(word.0.into()));
        }
    }

    pub fn carry(&mut self, spec: &Spec, transfer: Transfer) -> Outcome {
        match transfer {
            Transfer::Poll => self.poll(spec).map(Some),
            Transfer::Set(word) => self.0[Signal::Soll as usize].write(word.0.into()).map(|()| None),
            Transfer::Function(code) => self.0[Signal::Function as usize].write(code as i64).map(|()| None),
            // Only an interface card has an interrupt mask.
            Transfer::EnableInterlock => Ok(None),
        }
    }

    fn poll(&self, spec: &Spec) -> Result<Sample, Fault> {
        let read = |signal: Signal| if signal.needed_by(spec) { self.0[signal as usize].read() } else { Ok(0) };
        Ok(Sample {
            status: Hardware::from_words(read(Signal::Stat0)?, read(Signal::Stat1)?),
            first: Word(read(Signal::Ist1)? as i16),
            second: Word(read(Signal::Ist2)? as i16),
        })
    }
}

impl Wire {
    fn fault(&self, what: &str) -> Fault {
        Fault::Timeout(format!("{} {what}", self.name))
    }

    fn field(&self) -> Result<&dyn Field, Fault> {
        self.field.as_deref().ok_or_else(|| self.fault("doesn't exist"))
    }

    fn valid_value(&self) -> Result<Value, Fault> {
        let reading = self.field()?.get(Format::Int).map_err(|cause| self.fault(&format!("can't be read: {cause}")))?;
        if reading.severity == Severity::Invalid { Err(self.fault("is INVALID")) } else { Ok(reading.value) }
    }

    /// The record may hold the word with or without a sign.
    fn read(&self) -> Result<u16, Fault> {
        let word = self.valid_value()?.as_i64().filter(|word| (-0x8000..=0xFFFF).contains(word));
        word.map(|word| word as u16).ok_or_else(|| self.fault("holds no 16-bit word"))
    }

    /// Doesn't wait for completion, which may depend on a device or on the disk. So the alarm that is judged may be
    /// that of the write before, and before the first one it says nothing.
    fn write(&mut self, number: i64) -> Result<(), Fault> {
        self.field()?
            .put(Value::Int(number), None)
            .map_err(|cause| self.fault(&format!("refused a write: {cause}")))?;
        if std::mem::replace(&mut self.written, true) { self.valid_value().map(drop) } else { Ok(()) }
    }
}
