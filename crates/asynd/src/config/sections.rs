//! Reading one section of a TOML file such that all its wrong keys are found in one run.

use asynd_syntax::{Diagnostic, Location, did_you_mean, nearest};
use serde::de::{DeserializeOwned, IntoDeserializer};
use toml::Spanned;
use toml::de::{DeValue, Error};

pub struct Sections<'a> {
    pub locate: &'a dyn Fn(usize) -> Location,
    pub diagnostics: Vec<Diagnostic>,
}

impl Sections<'_> {
    /// Gives the known key that an unknown one probably stands for.
    pub fn report(&mut self, error: &Error, otherwise: usize) -> Option<String> {
        let location = (self.locate)(error.span().map_or(otherwise, |span| span.start));
        let message = error.message();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let key = quoted.next().unwrap_or("");
        let (diagnostic, meant) = if message.starts_with("unknown field") {
            (
                Diagnostic::error(format!("unknown key `{key}`")).help(did_you_mean(key, quoted.clone())),
                nearest(key, quoted),
            )
        } else if message.starts_with("missing field") {
            (Diagnostic::error(format!("the key `{key}` is missing")).help("add it to this section"), None)
        } else {
            (Diagnostic::error(message), None)
        };
        self.diagnostics.push(diagnostic.at(location));
        meant.map(String::from)
    }

    /// After each error the key at fault is taken out and the rest is tried again.
    pub fn read<T: DeserializeOwned>(&mut self, mut section: Spanned<DeValue>) -> Option<T> {
        const MAX_ERRORS: usize = 50;
        let mut explained = Vec::new();
        for _ in 0..MAX_ERRORS {
            let error = match T::deserialize(section.clone().into_deserializer()) {
                Ok(read) => return Some(read),
                Err(error) => error,
            };
            let missing = error.message().strip_prefix("missing field `").map(|key| key.trim_end_matches('`'));
            if !missing.is_some_and(|key| explained.iter().any(|known| known == key)) {
                explained.extend(self.report(&error, section.span().start));
            }
            explained.push(error.span().and_then(|span| remove(section.get_mut(), span.start))?);
        }
        None
    }
}

/// Removes the innermost entry that is written at this offset, and gives its key.
fn remove(value: &mut DeValue, offset: usize) -> Option<String> {
    let DeValue::Table(table) = value else { return None };
    if let Some(inner) = table.iter_mut().find_map(|(_, value)| remove(value.get_mut(), offset)) {
        return Some(inner);
    }
    let key =
        table.iter().find(|(key, value)| key.span().contains(&offset) || value.span().contains(&offset))?.0.clone();
    table.remove(&key);
    Some(key.into_inner().into())
}
