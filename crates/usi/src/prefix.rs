//! The prefix that PowerConfigAdvanced may put before a text: `ICM 1100 Water flow`.

use std::str::FromStr;

use asynd_syntax::{Diagnostic, Location};

use crate::form::Parsed;
use crate::table::{Module, Table, Text};

/// `NAME` for all modules, or `USI.MODULE=NAME` for one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModuleName {
    module: Option<Module>,
    name: String,
}

impl FromStr for ModuleName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let module = |place: &str| {
            let numbers = place.split_once('.').and_then(|(usi, module)| usi.parse().ok().zip(module.parse().ok()));
            let (usi, module) = numbers.ok_or("write NAME, or USI.MODULE=NAME with decimal numbers")?;
            Module::new(usi, module)
        };
        let (module, name) = match text.split_once('=') {
            Some((place, name)) => (Some(module(place)?), name),
            None => (None, text),
        };
        Ok(Self { module, name: name.trim().into() })
    }
}

/// USI, module, and the interlock's bit, which is its number less one.
fn code(module: Module, number: usize) -> String {
    format!("{}{:02X}", module.code(), number - 1)
}

/// Leaves a text alone if it has this very prefix already.
pub fn add(parsed: &mut Parsed, file: &str, names: &[ModuleName]) -> Result<(), Vec<Diagnostic>> {
    let absent = names.iter().filter_map(|name| name.module).filter(|&module| parsed.table.texts(module).is_none());
    let mut findings: Vec<_> =
        absent.map(|module| Diagnostic::error(format!("--prefix names {module}, which {file} doesn't have"))).collect();
    let mut lines = parsed.lines.iter().copied();
    for section in &mut parsed.table.sections {
        let module = section.module;
        let named = |module| names.iter().rfind(|name| name.module == module);
        let name = named(Some(module)).or(named(None)).map_or("", |name| &name.name);
        for (number, text) in (1..).zip(&mut section.texts) {
            let (line, code) = (lines.next().unwrap_or(0), code(module, number));
            if split(text.as_str(), &code).is_some_and(|(present, _)| present == name) {
                continue;
            }
            let prefixed = format!("{name} {code} {}", text.as_str());
            match Text::new(prefixed.trim_start()) {
                Ok(prefixed) => *text = prefixed,
                Err(errors) => findings.extend(errors.into_iter().map(|error| {
                    Diagnostic::error(format!("{module} number {number}, with its prefix: {error}"))
                        .at(Location::new(file, line, &prefixed))
                        .help(error.remedy())
                })),
            }
        }
    }
    if findings.is_empty() { Ok(()) } else { Err(findings) }
}

/// Returns how many texts had a prefix.
pub fn strip(table: &mut Table) -> usize {
    let mut stripped = 0;
    for section in &mut table.sections {
        let parts: Vec<_> =
            section.numbered().map(|(number, text)| split(text.as_str(), &code(section.module, number))).collect();
        // `Voltage above 1100 V` has its code by chance. A name of several words has to show in a second text.
        let is_name =
            |name: &str| !name.contains(' ') || parts.iter().flatten().filter(|(other, _)| *other == name).count() > 1;
        let bare: Vec<_> = parts
            .iter()
            .map(|parts| parts.filter(|(name, _)| is_name(name)).and_then(|(_, rest)| Text::new(rest).ok()))
            .collect();
        for (text, bare) in section.texts.iter_mut().zip(bare) {
            if let Some(bare) = bare {
                *text = bare;
                stripped += 1;
            }
        }
    }
    stripped
}

/// What stands before and after the first word that is this code.
fn split<'a>(text: &'a str, code: &str) -> Option<(&'a str, &'a str)> {
    let mut start = 0usize;
    for word in text.split(' ') {
        let next = start + word.len() + 1;
        if word.eq_ignore_ascii_case(code) {
            return Some((&text[..start.saturating_sub(1)], text.get(next..).unwrap_or("")));
        }
        start = next;
    }
    None
}
