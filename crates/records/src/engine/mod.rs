//! Processing. All of it runs synchronously under the lock of one lock set, which a [`Cx`] stands for.

mod alarms;
mod assign;
mod device;
mod io;
mod links;
mod monitors;
mod process;
mod put;

use std::ops::{Index, IndexMut};

pub(crate) use alarms::Quantity;
pub(crate) use assign::{parse_choice, to_array};
pub(crate) use device::{Device, Handle};
pub(crate) use io::Read;
pub(crate) use monitors::Watch;
pub use monitors::{Watcher, event};
pub use put::Waiter;
pub(crate) use put::{Completion, QueuedPut, characters};

use crate::field::Field;
use crate::layout::Layout;
use crate::record::Record;
use crate::{Channel, Database, View};

/// A record's position in its lock set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub u32);

/// A link could not be read or written. The record has its alarm already.
pub(crate) struct Failed;

pub(crate) struct Cx<'a> {
    records: &'a mut [Record],
    pub layout: &'a Layout,
    pub db: &'a Database,
    /// How many records deep the chain of calls is.
    depth: usize,
    /// The record whose device has just answered.
    answered: Option<Slot>,
}

impl<'a> Cx<'a> {
    #[inline]
    pub fn new(db: &'a Database, layout: &'a Layout, records: &'a mut [Record]) -> Self {
        Self { records, layout, db, depth: 0, answered: None }
    }

    #[inline]
    pub fn view(&self, slot: Slot, field: Field) -> View<'_> {
        View::new(self, slot, field, false)
    }

    /// For a channel of this lock set.
    #[inline]
    pub fn view_of(&self, channel: Channel) -> View<'_> {
        View::new(self, self.layout.slot(channel.record), channel.field, channel.long)
    }

    pub fn name(&self, slot: Slot) -> &'a str {
        self.layout.names.name(self[slot].name)
    }
}

impl Index<Slot> for Cx<'_> {
    type Output = Record;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &Record {
        &self.records[slot.0 as usize]
    }
}

impl IndexMut<Slot> for Cx<'_> {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut Record {
        &mut self.records[slot.0 as usize]
    }
}
