//! The copy of a channel that `CA` and `CP` links and access rules read.

use std::sync::Arc;

use asynd_port::{Array, Element, Severity, Status, Text, Timestamp, Value};
use parking_lot::{Mutex, MutexGuard};

use crate::number::{Number, element_number, element_text};
use crate::view::Readable;
use crate::{Channel, Shape, View, Watcher};

/// One update of a channel.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub values: Array,
    /// The name of the state, for an enumerated channel.
    pub state: Option<Text>,
    pub status: Status,
    pub severity: Severity,
    pub time: Timestamp,
}

/// A Channel Access client, for links to other IOCs.
pub trait Remote: Send + Sync {
    /// Keeps the channel connected until the result is dropped, and tells the mirror; with `monitor`, of values too.
    fn open(&self, name: &str, mirror: Arc<Mirror>, monitor: bool) -> Box<dyn RemoteChannel>;
}

pub trait RemoteChannel: Send + Sync {
    /// Sends at once or never.
    fn put(&self, value: Value) -> bool;
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Change {
    Connected,
    Disconnected,
    Value,
}

#[derive(Default)]
pub(crate) struct Mirrored {
    pub shape: Option<Shape>,
    pub sample: Option<Sample>,
}

pub struct Mirror {
    state: Mutex<Mirrored>,
    /// May run under a record's lock.
    changed: Box<dyn Fn(Change) + Send + Sync>,
}

impl Mirror {
    pub(crate) fn new(changed: impl Fn(Change) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), changed: Box::new(changed) })
    }

    pub fn connect(&self, shape: Shape) {
        self.state.lock().shape = Some(shape);
        (self.changed)(Change::Connected);
    }

    /// Also for a channel that can no longer be read.
    pub fn disconnect(&self) {
        *self.state.lock() = Mirrored::default();
        (self.changed)(Change::Disconnected);
    }

    pub fn set(&self, sample: Option<Sample>) {
        self.state.lock().sample = sample;
        (self.changed)(Change::Value);
    }

    /// Takes the present value, and tells nobody.
    pub(crate) fn refresh(&self, view: &View) {
        self.state.lock().sample = sample(view);
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Mirrored> {
        self.state.lock()
    }
}

fn sample(view: &View) -> Option<Sample> {
    let state = view.shape().enumerated.then(|| view.text(0)).flatten();
    let ((status, severity), time) = (view.alarm(), view.time());
    view.elements(view.shape().element, usize::MAX).map(|values| Sample { values, state, status, severity, time })
}

impl Watcher for Mirror {
    fn update(&self, view: &View) {
        self.set(sample(view));
    }
}

pub(crate) enum End {
    Local(Channel),
    Remote(Box<dyn RemoteChannel>),
    /// No client is there to look for the name.
    Nowhere,
}

pub(crate) struct Follower {
    pub mirror: Arc<Mirror>,
    pub end: End,
}

impl Follower {
    /// The channel, where it is one of this daemon.
    pub fn local(&self) -> Option<Channel> {
        if let End::Local(channel) = self.end { Some(channel) } else { None }
    }
}

impl Readable for Sample {
    fn count(&self) -> usize {
        self.values.len()
    }

    fn number(&self, index: usize, to: Element) -> Option<Number> {
        element_number(&self.values, index, to)
    }

    fn text(&self, index: usize) -> Option<Text> {
        self.state.clone().or_else(|| element_text(&self.values, index, 6))
    }

    fn array(&self) -> Option<&Array> {
        Some(&self.values)
    }
}
