//! EPICS startup scripts. A script is never run: it is translated into the configuration that it stands for.

mod ports;

use std::path::{Component, Path, PathBuf};

use asynd_syntax::{Diagnostic, Location, Macros, Source, did_you_mean, script};
use toml::{Table, Value};

const MAX_INCLUDE_DEPTH: usize = 32;
const MAX_LINES: usize = 200_000;
const COMMANDS: [&str; 15] = [
    "cd",
    "epicsEnvSet",
    "dbLoadRecords",
    "dbLoadTemplate",
    "drvAsynIPPortConfigure",
    "drvAsynSerialPortConfigure",
    "asynSetOption",
    "asynOctetSetInputEos",
    "asynOctetSetOutputEos",
    "drvCodacHeaderConfigure",
    "asSetFilename",
    "asSetSubstitutions",
    "dbpf",
    "iocInit",
    "<",
];
/// Commands that register code, size a queue, or print.
const PASSED_OVER: &str = "dbLoadDatabase dbl dbla dbnr dbgrep dbgf dbpr dbior date pwd echo epicsEnvShow asynReport errlogInit \
                           callbackSetQueueSize scanOnceSetQueueSize asynSetTraceMask asynSetTraceIOMask asynSetTraceInfoMask";

/// One table of the configuration, with the line that it comes from.
struct Section {
    head: String,
    keys: Table,
    location: Location,
}

pub struct Translation {
    pub text: String,
    pub diagnostics: Vec<Diagnostic>,
    /// Where each section starts in the text.
    starts: Vec<(usize, Location)>,
}

impl Translation {
    pub fn locate(&self, offset: usize) -> Location {
        let start = self.starts.iter().rfind(|(start, _)| *start <= offset);
        start.map_or_else(|| Location::new("", 0, ""), |(_, location)| location.clone())
    }
}

struct Script {
    /// The script's folder, from which the configuration's paths start.
    home: PathBuf,
    current: PathBuf,
    variables: Macros,
    sections: Vec<Section>,
    /// The folder that was current at `iocInit`.
    started_in: Option<PathBuf>,
    lines: usize,
    diagnostics: Vec<Diagnostic>,
}

pub fn translate(path: &Path) -> Translation {
    let home = std::path::absolute(path).ok().and_then(|path| path.parent()?.canonicalize().ok()).unwrap_or_default();
    let variables = Macros::environment();
    let mut script = Script {
        current: home.clone(),
        home,
        variables,
        sections: Vec::new(),
        started_in: None,
        lines: 0,
        diagnostics: Vec::new(),
    };
    if let Err(error) = script.read(path, 0) {
        script.diagnostics.push(error);
    }
    script.finish_ports();
    let (mut text, mut starts) = (String::new(), Vec::new());
    for Section { head, keys, location } in script.sections {
        starts.push((text.len(), location));
        text += &format!("{head}\n");
        keys.iter().for_each(|(key, value)| text += &format!("{} = {value}\n", toml_key(key)));
        text.push('\n');
    }
    Translation { text, diagnostics: script.diagnostics, starts }
}

fn toml_key(key: &str) -> String {
    let bare = !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if bare { key.into() } else { format!("{key:?}") }
}

fn table<const N: usize>(entries: [(&str, Value); N]) -> Table {
    entries.into_iter().map(|(key, value)| (key.into(), value)).collect()
}

fn macro_table(text: &str) -> Result<Value, Diagnostic> {
    let macros = Macros::parse(text)?;
    Ok(Value::Table(macros.names().filter_map(|name| Some((name.into(), macros.plain(name)?.into()))).collect()))
}

impl Script {
    fn read(&mut self, path: &Path, depth: usize) -> Result<(), Diagnostic> {
        let source = Source::read(path)?;
        for (line, number) in source.text.lines().zip(1..) {
            self.lines += 1;
            if self.lines > MAX_LINES {
                break;
            }
            let location = Location::new(source.name.clone(), number, line);
            let result = if self.lines == MAX_LINES || depth > MAX_INCLUDE_DEPTH {
                self.lines = MAX_LINES;
                Err(Diagnostic::error(format!(
                    "scripts pass the limit of {MAX_INCLUDE_DEPTH} levels or {MAX_LINES} lines"
                )))
            } else {
                self.line(line.trim(), &location, depth)
            };
            self.diagnostics.extend(result.err().map(|error| error.at(location)));
        }
        Ok(())
    }

    fn line(&mut self, line: &str, location: &Location, depth: usize) -> Result<(), Diagnostic> {
        let passed_over = |line: &str| {
            let first = line.split([' ', '\t', '(']).next().unwrap_or("");
            line.is_empty()
                || line.starts_with('#')
                || first.ends_with("_registerRecordDeviceDriver")
                || PASSED_OVER.split(' ').any(|word| word == first)
        };
        // Before expanding too, because such a line may use a variable that nothing sets here.
        if passed_over(line) {
            return Ok(());
        }
        let line = self.variables.expand(line)?;
        if passed_over(line.trim()) {
            return Ok(());
        }
        let words = script::split(&line)?;
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["<", file] => self.include(file, location, depth),
            [command, ref arguments @ ..] if !arguments.contains(&">") => self.command(command, arguments, location),
            [] => Ok(()),
            _ => Err(Diagnostic::error("redirecting output is unsupported").help("remove the `>` and the file")),
        }
    }

    fn include(&mut self, file: &str, location: &Location, depth: usize) -> Result<(), Diagnostic> {
        let path = self.current.join(file);
        if path.exists() || !path.ends_with("envPaths") {
            return self.read(&path, depth + 1);
        }
        // The build of an IOC writes this file. Two of its variables follow from where the script lies.
        let home = self.home.clone();
        if let (Some(ioc), Some(top)) =
            (home.file_name(), home.parent().filter(|boot| boot.ends_with("iocBoot")).and_then(Path::parent))
        {
            self.set_variable("IOC", &ioc.to_string_lossy(), location);
            self.set_variable("TOP", &top.to_string_lossy(), location);
        }
        Ok(())
    }

    fn command(&mut self, command: &str, arguments: &[&str], location: &Location) -> Result<(), Diagnostic> {
        let plain = |text: &str| String::from_utf8_lossy(&asynd_syntax::unescape(text)).into_owned();
        match (command, arguments) {
            ("cd", [folder]) => {
                let folder = self.current.join(folder).canonicalize().ok().filter(|folder| folder.is_dir());
                self.current =
                    folder.ok_or_else(|| Diagnostic::error(format!("there is no folder `{}`", arguments[0])))?;
            }
            ("epicsEnvSet", [name, value]) => self.set_variable(name, value, location),
            ("dbLoadRecords" | "dbLoadTemplate", _) if self.started_in.is_some() => {
                return Err(Diagnostic::error("records are loaded after iocInit").help("move this line before it"));
            }
            ("dbLoadRecords" | "dbLoadTemplate", [file, macros @ ..]) if macros.len() < 2 => {
                self.load(file, macros.first().copied(), location)?
            }
            ("asSetFilename", [file]) => {
                let file = self.relative(&self.current.join(file));
                self.section("[ca]", location).insert("access".into(), file.into());
            }
            ("asSetSubstitutions", [macros]) => {
                _ = self.section("[ca]", location).insert("access_macros".into(), macro_table(macros)?)
            }
            ("dbpf", [name, value]) => {
                self.add("[[puts]]", table([("name", (*name).into()), ("value", plain(value).into())]), location)
            }
            ("iocInit", []) => self.started_in = Some(self.current.clone()),
            _ if COMMANDS.contains(&command) => return self.port_command(command, arguments, location),
            _ => {
                let help = asynd_syntax::nearest(command, COMMANDS).map(|_| did_you_mean(command, COMMANDS));
                return Err(Diagnostic::error(format!("the command `{command}` is unsupported"))
                    .help(help.unwrap_or("remove the line".into())));
            }
        }
        Ok(())
    }

    fn set_variable(&mut self, name: &str, value: &str, location: &Location) {
        self.variables.define_plain(name, value);
        self.section("[environment]", location).insert(name.into(), value.into());
    }

    fn folders(&self, variable: &str, from: &Path) -> Vec<PathBuf> {
        self.variables
            .plain(variable)
            .iter()
            .flat_map(|list| list.split([':', ';']))
            .map(|folder| from.join(folder))
            .collect()
    }

    fn load(&mut self, file: &str, macros: Option<&str>, location: &Location) -> Result<(), Diagnostic> {
        let folders = [self.folders("EPICS_DB_INCLUDE_PATH", &self.current), vec![self.current.clone()]].concat();
        let path = folders
            .iter()
            .map(|folder| folder.join(file))
            .find(|path| path.is_file())
            .unwrap_or(self.current.join(file));
        let include: Vec<_> = folders.iter().map(|folder| self.relative(folder)).collect();
        let mut keys =
            table([("files", glob::Pattern::escape(&self.relative(&path)).into()), ("include", include.into())]);
        keys.extend(macros.map(macro_table).transpose()?.map(|macros| ("macros".into(), macros)));
        self.add("[[records]]", keys, location);
        Ok(())
    }

    /// As seen from the script's folder, unless the two have nothing in common.
    fn relative(&self, path: &Path) -> String {
        let shared = self.home.components().zip(path.components()).take_while(|(one, other)| one == other).count();
        let up = self.home.components().skip(shared).map(|_| Component::ParentDir);
        let relative: PathBuf =
            if shared > 1 { up.chain(path.components().skip(shared)).collect() } else { path.into() };
        Some(relative.to_string_lossy().into_owned()).filter(|text| !text.is_empty()).unwrap_or(".".into())
    }

    fn add(&mut self, head: &str, keys: Table, location: &Location) {
        self.sections.push(Section { head: head.into(), keys, location: location.clone() });
    }

    fn section(&mut self, head: &str, location: &Location) -> &mut Table {
        let index = self.sections.iter().position(|section| section.head == head).unwrap_or(self.sections.len());
        if index == self.sections.len() {
            self.add(head, Table::new(), location);
        }
        &mut self.sections[index].keys
    }
}
