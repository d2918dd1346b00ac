//! The records of a load, in pieces the size of a lock set, so that each piece's memory can become a set's.

use std::ops::{Index, IndexMut};

use crate::layout::SET_SIZE;
use crate::record::Record;

#[derive(Default)]
pub(crate) struct Batches(pub Vec<Vec<Record>>);

impl Batches {
    pub fn len(&self) -> usize {
        self.0.last().map_or(0, |last| (self.0.len() - 1) * SET_SIZE + last.len())
    }

    pub fn push(&mut self, record: Record) {
        if self.len().is_multiple_of(SET_SIZE) {
            self.0.push(Vec::with_capacity(SET_SIZE));
        }
        if let Some(last) = self.0.last_mut() {
            last.push(record);
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Record> {
        self.0.iter().flatten()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Record> {
        self.0.iter_mut().flatten()
    }

    pub fn retain(&mut self, keep: impl FnMut(&Record) -> bool) {
        std::mem::take(&mut self.0).into_iter().flatten().filter(keep).for_each(|record| self.push(record));
    }
}

impl Index<usize> for Batches {
    type Output = Record;

    #[inline]
    fn index(&self, index: usize) -> &Record {
        &self.0[index / SET_SIZE][index % SET_SIZE]
    }
}

impl IndexMut<usize> for Batches {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut Record {
        &mut self.0[index / SET_SIZE][index % SET_SIZE]
    }
}
