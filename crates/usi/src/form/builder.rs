//! The rules that hold in every form. The builder goes on after an error, so that one run reports them all.

use std::sync::Arc;

use asynd_syntax::{Diagnostic, Location};

use super::{Form, Parsed};
use crate::table::{MAX_TEXTS, Module, Section, Table, Text};

/// Enough for an error in every line of the largest table.
const MAX_FINDINGS: usize = 25_000;

/// Where a head or an entry stands.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    Line(u32, &'a str),
    /// Counted from 1, in the data of a form that has no lines.
    Byte(usize),
}

pub struct Builder {
    name: Arc<str>,
    parsed: Parsed,
    /// For each section, where it began, in words.
    beginnings: Vec<String>,
    /// Whether the entries now coming have a legal head.
    keeping: bool,
    entries: usize,
    last_number: usize,
    findings: Vec<Diagnostic>,
}

impl Builder {
    pub fn new(name: &str, form: Form) -> Self {
        Self {
            name: name.into(),
            parsed: Parsed { form, table: Table::default(), lines: Vec::new(), warnings: Vec::new() },
            beginnings: Vec::new(),
            keeping: false,
            entries: 0,
            last_number: 0,
            findings: Vec::new(),
        }
    }

    /// Starts a section whose module is unknown. The caller has reported why.
    pub fn unknown_section(&mut self) {
        (self.keeping, self.entries, self.last_number) = (false, 0, 0);
    }

    pub fn section(&mut self, place: Place, usi: u32, module: u32) {
        self.unknown_section();
        let module = match Module::new(usi, module) {
            Ok(module) => module,
            Err(message) => return self.error(place, message, "USIs are 1 to 11 (hex B), and each has modules 1 to 8"),
        };
        if let Some(first) = self.parsed.table.sections.iter().position(|section| section.module == module) {
            let message = format!("{module} is named twice, first at {}", self.beginnings[first]);
            return self.error(place, message, "keep all texts of a module together in one section");
        }
        self.keeping = true;
        self.parsed.table.sections.push(Section { module, texts: Vec::new() });
        self.beginnings.push(match place {
            Place::Line(line, _) => format!("line {line}"),
            Place::Byte(byte) => format!("byte {byte}"),
        });
    }

    /// Entries since the section began.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// After a gap both the position and the previous number are a fair guide, so one slip gives one error.
    pub fn expects(&self, number: usize) -> bool {
        number == self.entries + 1 || number == self.last_number + 1
    }

    /// Counts an entry that can't be read. The caller has reported why.
    pub fn unknown_entry(&mut self) {
        self.entries += 1;
        self.last_number += 1;
    }

    pub fn entry(&mut self, place: Place, number: usize, text: &str) {
        if number > MAX_TEXTS {
            self.error(place, format!("number {number} is above the limit of {MAX_TEXTS}"), "");
        } else if !self.expects(number) {
            let (expected, help) = (self.entries + 1, "a module's texts are numbered from 1 with no gap");
            let message = match self.parsed.form {
                Form::Csv => format!("number {number} is out of order: expected {expected}"),
                _ => format!("number {number:02X} is out of order: expected {expected:02X} (hex)"),
            };
            self.error(place, message, help);
        }
        (self.entries, self.last_number) = (self.entries + 1, number);
        match (Text::new(text), self.parsed.table.sections.last_mut()) {
            (Ok(text), Some(section)) if self.keeping && section.texts.len() < MAX_TEXTS => {
                section.texts.push(text);
                self.parsed.lines.push(if let Place::Line(line, _) = place { line } else { 0 });
            }
            (Ok(_), _) => {}
            (Err(errors), _) => errors.iter().for_each(|error| self.error(place, error.to_string(), &error.remedy())),
        }
    }

    pub fn error(&mut self, place: Place, message: impl Into<String>, help: &str) {
        let (message, location) = match place {
            Place::Line(line, text) => (message.into(), Location::new(self.name.clone(), line, text)),
            Place::Byte(byte) => (format!("byte {byte}: {}", message.into()), Location::new(self.name.clone(), 0, "")),
        };
        self.report(Diagnostic::error(message).at(location).help(help));
    }

    pub fn report(&mut self, finding: Diagnostic) {
        if self.findings.len() < MAX_FINDINGS {
            self.findings.push(finding);
        }
    }

    pub fn finish(mut self) -> Result<Parsed, Vec<Diagnostic>> {
        self.findings.sort_by_key(|finding| finding.location.as_ref().map(|location| location.line));
        if self.findings.len() == MAX_FINDINGS {
            self.findings.push(Diagnostic::error(format!("stopped after {MAX_FINDINGS} errors in {}", self.name)));
        }
        if self.findings.iter().any(Diagnostic::is_error) {
            return Err(self.findings);
        }
        Ok(Parsed { warnings: self.findings, ..self.parsed })
    }
}
