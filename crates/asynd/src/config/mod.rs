//! The configuration: a TOML file, a startup script that stands for one, or record files alone.

mod ports;
mod script;
mod sections;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use asynd_ca::{Limits, Network};
use asynd_port::Port;
use asynd_syntax::{Diagnostic, Location, Macros, Source, did_you_mean};
use serde::Deserialize;
use toml::de::{DeTable, DeValue};

use sections::Sections;

const SECTIONS: [&str; 7] = ["ca", "http", "state", "records", "ports", "puts", "environment"];

#[derive(Clone, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Ca {
    interfaces: Vec<Ipv4Addr>,
    port: Option<u16>,
    pub access: Option<PathBuf>,
    pub access_macros: Definitions,
    max_clients: Option<usize>,
    max_channels: Option<usize>,
    max_subscriptions: Option<usize>,
    max_message_bytes: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Http {
    listen: SocketAddr,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct State {
    dir: PathBuf,
}

#[derive(Clone, Deserialize, PartialEq)]
#[serde(untagged, expecting = "a value is a string or a number")]
pub enum Scalar {
    Text(String),
    Whole(i64),
    Number(f64),
}

impl Scalar {
    pub fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Whole(number) => number.to_string(),
            Self::Number(number) => number.to_string(),
        }
    }
}

#[derive(Clone, Default, Deserialize, PartialEq)]
pub struct Definitions(BTreeMap<String, Scalar>);

impl Definitions {
    pub fn added_to(&self, mut macros: Macros) -> Macros {
        self.0.iter().for_each(|(name, value)| macros.define_plain(name, &value.text()));
        macros
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "write a path, or a list of paths")]
enum Paths {
    One(String),
    Many(Vec<String>),
}

impl Paths {
    fn list(self) -> Vec<String> {
        match self {
            Self::One(path) => vec![path],
            Self::Many(paths) => paths,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RecordsEntry {
    files: Paths,
    #[serde(default)]
    macros: Definitions,
    include: Option<Paths>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Put {
    pub name: String,
    pub value: Scalar,
}

/// Record files that share their macros.
#[derive(Clone, Default)]
pub struct RecordFiles {
    pub files: Vec<PathBuf>,
    pub macros: Macros,
    pub include: Vec<PathBuf>,
    pub location: Option<Location>,
}

#[derive(Default)]
pub struct Config {
    pub ca: Ca,
    pub http: Option<SocketAddr>,
    pub state: Option<PathBuf>,
    pub records: Vec<RecordFiles>,
    pub ports: Vec<Port>,
    /// Each port's keys, also of a port that has errors.
    pub port_keys: BTreeMap<String, toml::Value>,
    pub puts: Vec<(Put, Location)>,
    pub environment: Definitions,
    pub diagnostics: Vec<Diagnostic>,
}

/// Where a configuration comes from; it is read again at each reload.
#[derive(Clone)]
pub enum Origin {
    File(PathBuf),
    Records(Vec<RecordFiles>),
}

impl Config {
    /// Gives all that could be understood, with the errors among its diagnostics.
    pub fn read(origin: &Origin) -> Self {
        let path = match origin {
            Origin::Records(records) => return Self { records: records.clone(), ..Self::default() },
            Origin::File(path) => path,
        };
        let folder = path.parent().unwrap_or(Path::new(""));
        if !is_script(path) {
            return match Source::read(path) {
                Ok(source) => Self::parse(&source.text, folder, &|offset| source.locate(offset)),
                Err(error) => Self { diagnostics: vec![error], ..Self::default() },
            };
        }
        let translation = script::translate(path);
        let mut config = Self::parse(&translation.text, folder, &|offset| translation.locate(offset));
        config.diagnostics.splice(..0, translation.diagnostics);
        config
    }

    pub fn import(script: &Path) -> Result<String, Vec<Diagnostic>> {
        let script::Translation { text, diagnostics, .. } = script::translate(script);
        if diagnostics.iter().any(Diagnostic::is_error) { Err(diagnostics) } else { Ok(text) }
    }

    fn parse(text: &str, folder: &Path, locate: &dyn Fn(usize) -> Location) -> Self {
        let mut config = Self::default();
        let mut sections = Sections { locate, diagnostics: Vec::new() };
        let table = DeTable::parse(text).map_err(|error| sections.report(&error, 0));
        let mut entries: Vec<_> = table.into_iter().flat_map(|table| table.into_inner()).collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in entries {
            match (&**key.get_ref(), value.get_ref()) {
                ("ca", _) => config.ca = sections.read(value).unwrap_or_default(),
                ("http", _) => config.http = sections.read(value).map(|http: Http| http.listen),
                ("state", _) => config.state = sections.read(value).map(|state: State| folder.join(state.dir)),
                ("environment", _) => config.environment = sections.read(value).unwrap_or_default(),
                ("records", DeValue::Array(entries)) => {
                    for entry in entries.iter() {
                        let location = locate(entry.span().start);
                        let read = sections.read(entry.clone());
                        config
                            .records
                            .extend(read.map(|read| record_files(read, folder, location, &mut sections.diagnostics)));
                    }
                }
                ("puts", DeValue::Array(entries)) => {
                    config.puts.extend(
                        entries
                            .iter()
                            .filter_map(|entry| Some((sections.read(entry.clone())?, locate(entry.span().start)))),
                    );
                }
                ("ports", DeValue::Table(tables)) => config.add_ports(tables, folder, &mut sections),
                (name, _) => sections.diagnostics.push(
                    match name {
                        "ports" => Diagnostic::error("a port needs a name").help("write [ports.NAME]"),
                        "records" | "puts" => {
                            Diagnostic::error(format!("`{name}` is a list")).help(format!("write [[{name}]]"))
                        }
                        _ => Diagnostic::error(format!("unknown key `{name}`")).help(did_you_mean(name, SECTIONS)),
                    }
                    .at(locate(key.span().start)),
                ),
            }
        }
        config.ca.access = config.ca.access.map(|file| folder.join(file));
        Self { diagnostics: sections.diagnostics, ..config }
    }

    pub fn network(&self) -> Result<Network, Diagnostic> {
        let variable = |name: &str| self.environment.0.get(name).map(Scalar::text).or_else(|| std::env::var(name).ok());
        Network::new(&self.ca.interfaces, self.ca.port, &variable).map_err(Diagnostic::error)
    }

    pub fn limits(&self, network: &Network) -> Limits {
        let (ca, usual) = (&self.ca, Limits::default());
        Limits {
            clients: ca.max_clients.unwrap_or(usual.clients),
            channels: ca.max_channels.unwrap_or(usual.channels),
            subscriptions: ca.max_subscriptions.unwrap_or(usual.subscriptions),
            message_bytes: ca.max_message_bytes.unwrap_or(usual.message_bytes.max(network.array_bytes.unwrap_or(0))),
        }
    }

    /// What differs in `other` and takes effect only at a start.
    pub fn needs_restart(&self, other: &Self) -> Vec<String> {
        let server = |config: &Self| Ca { access: None, access_macros: Definitions::default(), ..config.ca.clone() };
        let sections = [
            ("ca", server(self) != server(other)),
            ("http", self.http != other.http),
            ("state", self.state != other.state),
        ];
        let mut changed: Vec<_> =
            sections.into_iter().filter(|(_, changed)| *changed).map(|(name, _)| format!("[{name}]")).collect();
        let names: std::collections::BTreeSet<_> = self.port_keys.keys().chain(other.port_keys.keys()).collect();
        changed.extend(
            names
                .into_iter()
                .filter(|name| self.port_keys.get(*name) != other.port_keys.get(*name))
                .map(|name| format!("port {name}")),
        );
        changed
    }
}

pub fn is_script(path: &Path) -> bool {
    path.extension().is_none_or(|extension| !extension.eq_ignore_ascii_case("toml"))
}

fn record_files(
    entry: RecordsEntry,
    folder: &Path,
    location: Location,
    diagnostics: &mut Vec<Diagnostic>,
) -> RecordFiles {
    let mut files = Vec::new();
    for pattern in entry.files.list() {
        if !pattern.contains(['*', '?', '[']) {
            files.push(folder.join(pattern));
            continue;
        }
        // Hidden files are mostly an editor's.
        let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let whole = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(&pattern);
        let found = glob::glob_with(&whole.to_string_lossy(), options).map_err(|error| error.msg.to_owned());
        match found.and_then(|paths| paths.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())) {
            Ok(paths) if paths.is_empty() => {
                diagnostics.push(Diagnostic::warning(format!("no file matches `{pattern}`")).at(location.clone()))
            }
            Ok(paths) => files.extend(paths.into_iter().filter(|path| !path.is_dir())),
            Err(error) => {
                diagnostics.push(Diagnostic::error(format!("cannot use `{pattern}`: {error}")).at(location.clone()))
            }
        }
    }
    let include = entry.include.into_iter().flat_map(Paths::list).map(|path| folder.join(path)).collect();
    RecordFiles { files, macros: entry.macros.added_to(Macros::default()), include, location: Some(location) }
}
