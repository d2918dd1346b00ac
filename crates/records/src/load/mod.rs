//! Building records from files. Nothing that runs is touched until the result is installed.

mod bind;
mod dump;
mod fields;
mod install;

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use asynd_port::{Diagnostic, Plan, Port};
use asynd_syntax::db::Item;
use asynd_syntax::{Place, did_you_mean, nearest};
use foldhash::{HashMap, HashMapExt};

pub use dump::Dump;
pub use install::{Changes, Installed};

use crate::batches::Batches;
use crate::calc::Expression;
use crate::field::*;
use crate::kinds::KINDS;
use crate::layout::resolve;
use crate::names::Names;
use crate::record::{Record, RecordId};
use crate::schema::{Role, Type};
use crate::{Database, Shape};

const MAX_NAME: usize = 60;
const MAX_RECORDS: usize = 10_000_000;
const MAX_ARRAY_BYTES: usize = 256 << 20;
const MAX_ALL_ARRAYS_BYTES: usize = 4 << 30;
/// Looking for a near name goes through all names.
const MAX_SUGGESTIONS: usize = 50;
/// Types of EPICS base and of common modules.
const FOREIGN_TYPES: &str = "aSub sub subArray histogram permissive printf state asyn scalcout acalcout sseq swait transform \
                             busy motor sscan epid table mca scaler vs digitel";

/// What only device support reads.
#[derive(Default)]
struct DeviceInfo {
    readback: bool,
    fifo: usize,
    /// A `DTYP` that the type doesn't have.
    foreign: Option<String>,
}

/// What a lone file needs from the installation that loads it.
#[derive(Debug, Default)]
pub struct Needs {
    pub ports: BTreeSet<String>,
    pub device_types: BTreeSet<String>,
    /// Those of the device types that asynd doesn't have.
    pub unsupported: BTreeSet<String>,
}

pub struct Loader<'a> {
    database: &'a Database,
    names: Names,
    /// A record's id is its index until the load is finished.
    records: Batches,
    removed: BTreeSet<u32>,
    /// Each record's aliases, as indices of `names`.
    aliases: HashMap<RecordId, Vec<u32>>,
    open: Option<usize>,
    /// Where links and fields that are judged at the end were set.
    places: HashMap<(u32, Field), Place>,
    infos: HashMap<u32, DeviceInfo>,
    expressions: HashMap<Box<[u8]>, Arc<Expression>>,
    /// Names of records that could not be made; links to them get no second message.
    skipped: BTreeSet<String>,
    diagnostics: Vec<Diagnostic>,
}

/// A complete set of records, ready for [`Database::install`] if it has no errors.
pub struct Loaded {
    pub diagnostics: Vec<Diagnostic>,
    pub needs: Needs,
    names: Names,
    records: Batches,
    plans: Vec<Box<dyn Plan>>,
}

impl Loaded {
    pub fn contains(&self, name: &str) -> bool {
        resolve(&self.names, name, |id| Some(self.records.iter().find(|record| record.id == id)?.kind)).is_some()
    }

    pub fn record_count(&self) -> usize {
        self.records.len()
    }
}

/// What the records are loaded into.
#[derive(Clone, Copy, Default)]
pub struct Surroundings<'a> {
    /// Nothing for a lone file, whose needs are listed and are no error.
    pub ports: Option<&'a [Port]>,
    /// The groups of the access security file, where there is one.
    pub groups: Option<&'a [String]>,
}

impl<'a> Loader<'a> {
    pub fn new(database: &'a Database) -> Self {
        Self {
            database,
            names: Names::default(),
            records: Batches::default(),
            removed: BTreeSet::new(),
            aliases: HashMap::new(),
            open: None,
            places: HashMap::new(),
            infos: HashMap::new(),
            expressions: HashMap::new(),
            skipped: BTreeSet::new(),
            diagnostics: Vec::new(),
        }
    }

    pub fn add(&mut self, item: Item, place: &Place) {
        let added = match (item, self.open) {
            (Item::Record { kind, name }, _) => self.open_record(kind, name),
            (Item::Alias { record: Some(record), alias }, _) => match self.names.find(record) {
                Some(id) => self.alias(id, alias),
                None if self.skipped.contains(record) => Ok(()),
                None => Err(self.unknown_record(record)),
            },
            (_, None) => Ok(()),
            (Item::Alias { alias, .. }, Some(open)) => self.alias(RecordId(open as u32), alias),
            (Item::Field { name, value }, Some(open)) => {
                self.remember(open, (name, value));
                self.set_field(open, name, value, place)
            }
            (Item::Info { name, value }, Some(open)) => {
                self.remember(open, (name, value));
                self.set_info(open, name, &String::from_utf8_lossy(value))
            }
        };
        if let Err(error) = added {
            self.diagnostics.push(error.at(place.location()));
        }
    }

    fn remember(&mut self, record: usize, content: impl Hash) {
        let fingerprint = &mut self.records[record].fingerprint;
        *fingerprint = foldhash::quality::FixedState::with_seed(*fingerprint).hash_one(content);
    }

    fn unknown_record(&self, name: &str) -> Diagnostic {
        Diagnostic::error(format!("there is no record `{name}` yet")).help(self.suggestion(name))
    }

    fn suggestion(&self, name: &str) -> String {
        let near = (self.diagnostics.len() < MAX_SUGGESTIONS)
            .then(|| nearest(name, self.names.iter().map(|(_, name, _)| name)));
        near.flatten().map(|near| format!("did you mean `{near}`?")).unwrap_or_default()
    }

    fn open_record(&mut self, kind: &str, name: &str) -> Result<(), Diagnostic> {
        self.open = None;
        let known = self.names.find(name).map(|id| id.0 as usize);
        match (kind, known) {
            ("", _) => {}
            ("#", Some(index)) => {
                let aliases = self.aliases.remove(&RecordId(index as u32)).unwrap_or_default();
                aliases.into_iter().chain([self.records[index].name]).for_each(|name| self.names.remove(name));
                self.removed.insert(index as u32);
            }
            ("*" | "#", None) if self.skipped.contains(name) => {}
            ("*" | "#", None) => return Err(self.unknown_record(name)),
            (_, Some(index)) if kind == "*" || kind == self.records[index].kind.name => self.open = Some(index),
            // Names that still hold a macro may turn out different.
            (_, Some(_)) if name.contains("$(") => {}
            (_, Some(index)) => {
                let message = format!("`{name}` is a {} record already", self.records[index].kind.name);
                return Err(Diagnostic::error(message).help("give this record another name"));
            }
            (_, None) => self.create(kind, name).inspect_err(|_| _ = self.skipped.insert(name.into()))?,
        }
        Ok(())
    }

    fn create(&mut self, kind: &str, name: &str) -> Result<(), Diagnostic> {
        let Some(kind) = self
            .records
            .iter()
            .next_back()
            .map(|last| last.kind)
            .into_iter()
            .chain(&*KINDS)
            .find(|known| known.name == kind)
        else {
            let help = did_you_mean(kind, KINDS.iter().map(|kind| kind.name));
            return match FOREIGN_TYPES.split(' ').any(|foreign| foreign == kind) {
                _ if kind.contains("$(") => Ok(()),
                true => Err(Diagnostic::error(format!("record type `{kind}` is unsupported"))
                    .help("keep this record in an EPICS IOC; links reach it there")),
                false => Err(Diagnostic::error(format!("record type `{kind}` is unknown or unsupported")).help(help)),
            };
        };
        self.check_name(name)?;
        let id = RecordId(self.records.len() as u32);
        self.open = Some(self.records.len());
        self.records.push(Record::new(kind, id, self.names.add(name, id)));
        Ok(())
    }

    fn check_name(&self, name: &str) -> Result<(), Diagnostic> {
        let problem = match name.bytes().find(|byte| matches!(byte, 0..=b' ' | b'"' | b'\'' | b'.' | b'$')) {
            _ if self.names.len() >= MAX_RECORDS => format!("is past the limit of {MAX_RECORDS} names"),
            Some(_) if name.contains("$(") => return Ok(()),
            Some(byte) => format!("cannot hold the character `{}`", byte.escape_ascii()),
            None if name.is_empty() || name.len() > MAX_NAME => format!("must have 1 to {MAX_NAME} characters"),
            None => return Ok(()),
        };
        Err(Diagnostic::error(format!("the name `{name}` {problem}")).help("choose another name"))
    }

    fn alias(&mut self, record: RecordId, alias: &str) -> Result<(), Diagnostic> {
        self.check_name(alias)?;
        match self.names.find(alias) {
            None => self.aliases.entry(record).or_default().push(self.names.add(alias, record)),
            Some(known) if known == record => {}
            Some(_) => {
                return Err(Diagnostic::error(format!("the name `{alias}` is taken")).help("choose another alias"));
            }
        }
        Ok(())
    }

    /// Judges what needs all records, and binds devices to their ports.
    pub fn finish(mut self, surroundings: Surroundings) -> Loaded {
        self.check_places(surroundings);
        let ids = self.stable_ids();
        let (needs, plans) = self.bind(surroundings.ports, &ids);
        self.names.renumber(|index| ids[index.0 as usize]);
        if !self.removed.is_empty() {
            self.records.retain(|record| !self.removed.contains(&record.id.0));
        }
        self.records.iter_mut().for_each(|record| record.id = ids[record.id.0 as usize]);
        Loaded { diagnostics: self.diagnostics, needs, names: self.names, records: self.records, plans }
    }

    fn exists(&self, name: &str) -> bool {
        resolve(&self.names, name, |id| Some(self.records[id.0 as usize].kind)).is_some()
    }

    fn check_places(&mut self, surroundings: Surroundings) {
        let mut places: Vec<_> =
            self.places.keys().copied().filter(|(index, _)| !self.removed.contains(index)).collect();
        places.sort_unstable_by_key(|&(index, field)| (index, field.0));
        let mut array_bytes = 0;
        for (index, field) in places {
            let record = &self.records[index as usize];
            let finding = match field {
                NELM | NSAM => {
                    let bytes = record.capacity() * record.element(VAL).size();
                    array_bytes += bytes.min(MAX_ARRAY_BYTES);
                    (bytes > MAX_ARRAY_BYTES || array_bytes > MAX_ALL_ARRAYS_BYTES).then(|| {
                        Diagnostic::error("arrays pass the limit of 256 MiB each or 4 GiB in all")
                            .help("use fewer elements")
                    })
                }
                ASG => surroundings.groups.and_then(|groups| {
                    let group = String::from_utf8_lossy(record.text(ASG));
                    let help = did_you_mean(&group, groups.iter().map(String::as_str));
                    let known = group.is_empty() || groups.iter().any(|known| *known == group);
                    (!known).then(|| {
                        Diagnostic::warning(format!("there is no access group `{group}`, so DEFAULT applies"))
                            .help(help)
                    })
                }),
                _ if matches!(record.kind.type_of(field), Type::Link(_)) => self.check_link(record, field),
                _ => None,
            };
            let place = &self.places[&(index, field)];
            self.diagnostics.extend(finding.map(|finding| finding.at(place.location())));
        }
    }

    fn check_link(&self, record: &Record, field: Field) -> Option<Diagnostic> {
        let name = &*record.link(field)?.target()?.name;
        let base = name.split('.').next()?;
        if self.exists(name) || name.contains("$(") || self.skipped.contains(base) {
            return None;
        }
        Some(match self.names.split(name) {
            Some(_) if name.contains(['{', '[']) => Diagnostic::error("channel filters in links are unsupported"),
            Some((id, field, _)) => {
                let fields = self.records[id.0 as usize].kind.fields().map(Field::name);
                Diagnostic::warning(format!("record `{base}` has no field `{field}`")).help(did_you_mean(field, fields))
            }
            None if record.kind.type_of(field) == Type::Link(Role::Forward) && !name.ends_with(".PROC") => {
                Diagnostic::warning(format!("`{base}` is no record here, so this forward link does nothing"))
                    .help("for a record of another IOC, link to its PROC field")
                    .help(self.suggestion(base))
            }
            None => Diagnostic::warning(format!("`{base}` is no record here, so it is looked for in other IOCs"))
                .help(self.suggestion(base)),
        })
    }

    /// A record keeps the id that it has in the running database, unless clients must learn its type anew.
    fn stable_ids(&self) -> Vec<RecordId> {
        let mut next = self.database.layout.read().places.len() as u32;
        let running = next > 0;
        let shape = |record: &Record| (record.kind.name, Shape::of(record, VAL, false), record.text_size(VAL));
        let id = |record: &Record| {
            let earlier =
                running.then(|| self.database.layout.read().names.find(self.names.name(record.name))).flatten();
            let fits = |&id: &RecordId| {
                let same = |cx: &mut crate::engine::Cx, r| {
                    cx.name(r) == self.names.name(record.name)
                        && ((cx[r].fingerprint, cx[r].kind.name) == (record.fingerprint, record.kind.name)
                            || shape(&cx[r]) == shape(record))
                };
                !self.removed.contains(&record.id.0) && self.database.with(id, same) == Some(true)
            };
            earlier.filter(fits).unwrap_or_else(|| {
                next += 1;
                RecordId(next - 1)
            })
        };
        self.records.iter().map(id).collect()
    }
}
