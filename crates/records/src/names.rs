//! The names and aliases of all records, in one piece of memory.

use std::hash::BuildHasher;

use hashbrown::HashTable;

use crate::record::RecordId;

#[derive(Default)]
pub(crate) struct Names {
    text: String,
    /// Where each name ends, and its record.
    entries: Vec<(u32, RecordId)>,
    /// Each entry's index, with its hash so that the table can grow without looking at names.
    table: HashTable<(u32, u32)>,
    hasher: foldhash::fast::RandomState,
}

fn widen(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

impl Names {
    pub fn name(&self, index: u32) -> &str {
        let start = index.checked_sub(1).map_or(0, |before| self.entries[before as usize].0);
        &self.text[start as usize..self.entries[index as usize].0 as usize]
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn find(&self, name: &str) -> Option<RecordId> {
        let wanted = self.hasher.hash_one(name) as u32;
        let (index, _) = self.table.find(widen(wanted), |&(index, hash)| hash == wanted && self.name(index) == name)?;
        Some(self.entries[*index as usize].1)
    }

    /// Adds a name that is new, and gives its index.
    pub fn add(&mut self, name: &str, record: RecordId) -> u32 {
        let Self { text, entries, table, hasher } = self;
        let index = entries.len() as u32;
        text.push_str(name);
        entries.push((text.len() as u32, record));
        let hash = hasher.hash_one(name) as u32;
        table.insert_unique(widen(hash), (index, hash), |&(_, hash)| widen(hash));
        index
    }

    /// Forgets the name that [`add`](Self::add) gave this index.
    pub fn remove(&mut self, index: u32) {
        let hash = self.hasher.hash_one(self.name(index)) as u32;
        if let Ok(entry) = self.table.find_entry(widen(hash), |&(known, _)| known == index) {
            entry.remove();
        }
    }

    pub fn renumber(&mut self, new: impl Fn(RecordId) -> RecordId) {
        self.entries.iter_mut().for_each(|(_, record)| *record = new(*record));
    }

    /// Names and aliases with their indices, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &str, RecordId)> {
        self.table.iter().map(|&(index, _)| (index, self.name(index), self.entries[index as usize].1))
    }

    /// Splits `NAME.FIELD$` into the record, the field's name, and whether the text is wanted as characters.
    pub fn split<'a>(&self, name: &'a str) -> Option<(RecordId, &'a str, bool)> {
        let (record, field) = name.split_once('.').unwrap_or((name, ""));
        let (field, long) = field.strip_suffix('$').map_or((field, false), |field| (field, true));
        Some((self.find(record)?, if field.is_empty() { "VAL" } else { field }, long))
    }
}
