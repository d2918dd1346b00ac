//! Where records live: in lock sets, such that records joined by direct links share one.

use parking_lot::Mutex;

use crate::Channel;
use crate::batches::Batches;
use crate::engine::Slot;
use crate::names::Names;
use crate::record::{Record, RecordId};
use crate::schema::{Kind, Type};

/// Unrelated records share a lock up to this many, so that a scan locks seldom and nobody waits long.
pub(crate) const SET_SIZE: usize = 256;

#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub kind: &'static Kind,
    pub set: u32,
    pub slot: u32,
}

#[derive(Default)]
pub(crate) struct Layout {
    pub names: Names,
    pub sets: Vec<Mutex<Vec<Record>>>,
    /// By record id; nothing for a record that has been removed.
    pub places: Vec<Option<Place>>,
    /// The records in the order of the files.
    pub order: Vec<RecordId>,
    /// Whether the next load is a reload.
    pub installed: bool,
}

/// The channel that a name stands for, given the type of each record.
pub(crate) fn resolve(
    names: &Names,
    name: &str,
    kind: impl FnOnce(RecordId) -> Option<&'static Kind>,
) -> Option<Channel> {
    let (record, field, long) = names.split(name)?;
    let kind = kind(record)?;
    let field = kind.field(field)?;
    let textual = matches!(kind.type_of(field), Type::Text(_) | Type::LongText | Type::Calc | Type::Link(_));
    (textual || !long).then_some(Channel { record, field, long })
}

impl Layout {
    #[inline]
    pub fn place(&self, id: RecordId) -> Option<Place> {
        *self.places.get(id.0 as usize)?
    }

    /// For the target of a direct link, which always has a place.
    #[inline]
    pub fn slot(&self, id: RecordId) -> Slot {
        Slot(self.place(id).map_or(0, |place| place.slot))
    }

    pub fn find(&self, name: &str) -> Option<Channel> {
        resolve(&self.names, name, |id| Some(self.place(id)?.kind))
    }

    pub fn record_mut(&mut self, id: RecordId) -> Option<&mut Record> {
        let place = self.place(id)?;
        self.sets[place.set as usize].get_mut().get_mut(place.slot as usize)
    }

    fn add(&mut self, set: usize, record: Record) {
        let (records, id) = (self.sets[set].get_mut(), record.id.0 as usize);
        self.places[id] = Some(Place { kind: record.kind, set: set as u32, slot: records.len() as u32 });
        records.push(record);
    }

    /// Takes these records, and no others. Links may lead from one set to another until [`partition`](Self::partition).
    pub fn fill(&mut self, records: Batches) {
        self.places.fill(None);
        self.order = Vec::with_capacity(records.len());
        self.places.reserve_exact(records.len().saturating_sub(self.places.len()));
        for (batch, set) in records.0.iter().zip(0..) {
            for (record, slot) in batch.iter().zip(0..) {
                let id = record.id.0 as usize;
                self.places.resize(self.places.len().max(id + 1), None);
                self.places[id] = Some(Place { kind: record.kind, set, slot });
                self.order.push(record.id);
            }
        }
        self.sets = records.0.into_iter().map(Mutex::new).collect();
    }

    /// Sorts the records that `fill` took into sets, such that each of these pairs shares one.
    pub fn partition(&mut self, pairs: &[(RecordId, RecordId)]) {
        let count = self.order.len() as u32;
        let position = |id| self.place(id).map_or(0, |place| place.set * SET_SIZE as u32 + place.slot);
        let mut groups = Groups((0..count).collect());
        pairs.iter().for_each(|&(one, other)| groups.join(position(one), position(other)));
        // First each group's size, then its set. A group's root is its first record.
        let mut of_root = vec![0; count as usize];
        (0..count).for_each(|position| of_root[groups.root(position) as usize] += 1);
        let mut sizes: Vec<u32> = Vec::new();
        for entry in of_root.iter_mut().filter(|size| **size > 0) {
            match sizes.last_mut().filter(|size| **size + *entry <= SET_SIZE as u32) {
                Some(size) => *size += *entry,
                None => sizes.push(*entry),
            }
            *entry = sizes.len() as u32 - 1;
        }
        let batches = std::mem::replace(&mut self.sets, sizes.iter().map(|_| Mutex::default()).collect());
        for (record, position) in batches.into_iter().flat_map(Mutex::into_inner).zip(0..) {
            let set = of_root[groups.root(position) as usize] as usize;
            // Only now, so that the memory of the batches before is used again.
            self.sets[set].get_mut().reserve_exact(std::mem::take(&mut sizes[set]) as usize);
            self.add(set, record);
        }
    }

    /// Brings two records into one set.
    pub fn join(&mut self, one: RecordId, other: RecordId) {
        let (Some(one), Some(other)) = (self.place(one), self.place(other)) else { return };
        let mut sets = [one.set as usize, other.set as usize];
        if sets[0] != sets[1] {
            sets.sort_by_key(|&set| self.sets[set].get_mut().len());
            for record in std::mem::take(self.sets[sets[0]].get_mut()) {
                self.add(sets[1], record);
            }
        }
    }
}

/// Disjoint sets.
struct Groups(Vec<u32>);

impl Groups {
    fn root(&mut self, mut member: u32) -> u32 {
        while self.0[member as usize] != member {
            self.0[member as usize] = self.0[self.0[member as usize] as usize];
            member = self.0[member as usize];
        }
        member
    }

    fn join(&mut self, one: u32, other: u32) {
        let (one, other) = (self.root(one), self.root(other));
        self.0[one.max(other) as usize] = one.min(other);
    }
}
