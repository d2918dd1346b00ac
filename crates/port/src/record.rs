//! A record as a driver sees it.

use crate::{Alarm, Element, Link, Timestamp, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Input,
    Output,
}

/// What `DTYP` selects. A write carries the value named here; an update may carry any value that converts to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interface {
    /// `Value::Int`, through `RVAL`. A write is not cut to 32 bits: the driver judges whether it fits.
    Int32,
    /// `Value::Int`.
    Int64,
    /// `Value::Float`, through `VAL`.
    Float64,
    /// `Value::Int`, with the bits at their place in the link's mask.
    UInt32Digital,
    /// `Value::Text`, also for a character array.
    Octet,
    /// `Value::Array`, of the record's `FTVL`.
    Array,
    /// StreamDevice: the value's variant is its [`Format`], and the record applies the rule for its type.
    Stream,
}

/// StreamDevice's four classes of format: `%f`, `%d`, `%{}` and `%s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Float,
    Int,
    Enum,
    Text,
}

/// What a record asks of a port.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub record: String,
    pub record_type: &'static str,
    pub link: Link,
    pub direction: Direction,
    pub interface: Interface,
    /// `FTVL` of an array record.
    pub element: Option<Element>,
    /// `NELM` of an array record, the bytes that a string record holds, or else 1.
    pub capacity: usize,
    /// `SCAN` is `I/O Intr` in the file. At run time ask [`Record::on_interrupt`].
    pub interrupt: bool,
    /// `info(asyn:READBACK, "1")`: this output wants to follow the device.
    pub readback: bool,
}

/// A result or news for a record. The default says "all is well" and carries no value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Update {
    pub value: Option<Value>,
    /// The device's time, for `TSE -2`.
    pub time: Option<Timestamp>,
    pub alarm: Option<Alarm>,
}

impl Update {
    pub fn ok() -> Self {
        Self::default()
    }

    pub fn value(value: impl Into<Value>) -> Self {
        Self { value: Some(value.into()), ..Self::default() }
    }

    #[must_use]
    pub fn at(self, time: Timestamp) -> Self {
        Self { time: Some(time), ..self }
    }

    #[must_use]
    pub fn with_alarm(self, alarm: Alarm) -> Self {
        Self { alarm: Some(alarm), ..self }
    }
}

impl From<Alarm> for Update {
    fn from(alarm: Alarm) -> Self {
        Self::ok().with_alarm(alarm)
    }
}

impl From<Result<(), Alarm>> for Update {
    fn from(result: Result<(), Alarm>) -> Self {
        result.map_or_else(Self::from, |()| Self::ok())
    }
}

impl From<Result<Value, Alarm>> for Update {
    fn from(result: Result<Value, Alarm>) -> Self {
        result.map_or_else(Self::from, Self::value)
    }
}

/// The way back to one record. Each call takes the record's lock, processes it and returns; none waits for a device.
pub trait Record: Send + Sync {
    /// News that nobody asked for. It never makes the record write.
    ///
    /// - An `I/O Intr` input processes with it, once for each call and in order.
    /// - Any other input takes an `INVALID` alarm at once, keeps it until it next reads, and ignores the rest.
    /// - An output takes the value, if any, as the one in force, and the alarm or the lack of one.
    fn push(&self, update: Update);

    /// Sets value and alarm with no forward link, whatever the scan and even while a request is open.
    fn initialize(&self, update: Update);

    /// Ends the open request. Drivers call [`Request::reply`](crate::Request::reply) instead.
    fn complete(&self, update: Update);

    /// What an output stands for now, as a write would carry it: the restored, configured or last accepted value.
    /// Nothing while the record is undefined.
    fn setpoint(&self) -> Option<Value>;

    /// The value now, as StreamDevice's `out` prints it. Array records give an array, but for `Text` of characters.
    /// Nothing if this type of record has no such format.
    fn formatted(&self, format: Format) -> Option<Value>;

    /// Whether `SCAN` is `I/O Intr` now.
    fn on_interrupt(&self) -> bool;
}
