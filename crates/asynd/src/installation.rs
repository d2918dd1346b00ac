//! Loading all that a configuration names: access rules and records, bound to its ports.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use asynd_port::Port;
use asynd_records::{Access, Database, Dump, Loaded, Loader, Surroundings};
use asynd_syntax::db::{Item, Reader};
use asynd_syntax::{Diagnostic, Macros, Place, Source, acf};

use crate::config::Config;

pub struct Installation {
    pub records: Loaded,
    pub access: Option<Arc<Access>>,
    /// For a lone file: the macros that have no value.
    pub macros: BTreeSet<String>,
    /// Those of the configuration too.
    pub diagnostics: Vec<Diagnostic>,
}

impl Installation {
    /// `ports` is nothing for a lone file, whose needs are no error.
    pub fn load(config: &Config, ports: Option<&[Port]>, database: &Database, mut dump: Option<&mut Dump>) -> Self {
        let mut diagnostics = config.diagnostics.clone();
        let access = config.ca.access.as_ref().and_then(|path| {
            let macros = config.ca.access_macros.added_to(Macros::default());
            let rules =
                Source::read(path).map_err(|error| vec![error]).and_then(|source| acf::parse(source, &macros, None));
            let rules = rules.map_err(|errors| diagnostics.extend(errors)).ok()?;
            Some(Arc::new(Access::new(rules, &mut diagnostics)))
        });

        let mut loader = Loader::new(database);
        let mut reader = Reader::default();
        reader.environment = config.environment.added_to(Macros::environment());
        reader.needed_macros = ports.is_none().then(BTreeSet::new);
        let usual: Vec<PathBuf> =
            reader.environment.plain("EPICS_DB_INCLUDE_PATH").iter().flat_map(std::env::split_paths).collect();
        let mut sink = |item: Item, place: &Place| {
            dump.iter_mut().for_each(|dump| dump.add(&item));
            loader.add(item, place);
        };
        for (entry, file) in config.records.iter().flat_map(|entry| entry.files.iter().map(move |file| (entry, file))) {
            reader.include_path = [&entry.include[..], &usual].concat();
            reader.read(file, &entry.macros, &mut sink);
            let place = |error: Diagnostic| entry.location.iter().cloned().fold(error, Diagnostic::at);
            diagnostics.extend(reader.diagnostics.drain(..).map(place));
        }
        let macros = reader.needed_macros.take().unwrap_or_default();
        drop(reader);

        let groups: Option<Vec<String>> =
            access.as_ref().map(|access| access.group_names().map(String::from).collect());
        let mut records = loader.finish(Surroundings { ports, groups: groups.as_deref() });
        // A port whose keys are wrong has its error already.
        let broken = config.port_keys.keys().filter(|name| config.ports.iter().all(|port| port.name != **name));
        for name in broken {
            records.diagnostics.retain(|error| !error.message.starts_with(&format!("there is no port `{name}")));
        }
        diagnostics.append(&mut records.diagnostics);
        for (put, location) in config.puts.iter().filter(|(put, _)| !records.contains(&put.name)) {
            diagnostics
                .push(Diagnostic::error(format!("there is no channel `{}` to put to", put.name)).at(location.clone()));
        }
        Self { records, access, macros, diagnostics: in_reading_order(diagnostics) }
    }

    pub fn has_errors(&self) -> bool {
        self.diagnostics.iter().any(Diagnostic::is_error)
    }
}

/// By file and line, and each only once, though a template is read many times.
fn in_reading_order(mut diagnostics: Vec<Diagnostic>) -> Vec<Diagnostic> {
    let mut seen = HashSet::new();
    diagnostics.retain(|diagnostic| seen.insert(diagnostic.clone()));
    let mut files = std::collections::HashMap::new();
    for location in diagnostics.iter().filter_map(|diagnostic| diagnostic.location.as_ref()) {
        let next = files.len();
        files.entry(location.file.clone()).or_insert(next);
    }
    diagnostics
        .sort_by_key(|diagnostic| diagnostic.location.as_ref().map(|location| (files[&location.file], location.line)));
    diagnostics
}
