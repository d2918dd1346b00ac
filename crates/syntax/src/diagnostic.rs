//! Errors and warnings that name file, line, text and remedy.

use std::fmt;
use std::sync::Arc;

/// Longer lines are shown cut, so that a generated one-line file doesn't flood the terminal.
const SHOWN_CHARACTERS: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Level {
    Warning,
    Error,
}

/// A line of a file. Line 0 stands for the whole file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Location {
    pub file: Arc<str>,
    pub line: u32,
    pub text: String,
}

impl Location {
    pub fn new(file: impl Into<Arc<str>>, line: u32, text: &str) -> Self {
        let text = text.trim().chars().take(SHOWN_CHARACTERS).collect();
        Self { file: file.into(), line, text }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Diagnostic {
    pub level: Level,
    pub message: String,
    pub location: Option<Box<Location>>,
    pub help: Option<String>,
}

impl Diagnostic {
    pub fn error(message: impl Into<String>) -> Self {
        Self { level: Level::Error, message: message.into(), location: None, help: None }
    }

    pub fn warning(message: impl Into<String>) -> Self {
        Self { level: Level::Warning, ..Self::error(message) }
    }

    /// Places the diagnostic, unless it already has a more exact place.
    #[must_use]
    pub fn at(mut self, location: Location) -> Self {
        self.location.get_or_insert_with(|| Box::new(location));
        self
    }

    /// Says what to do about it. An empty text adds nothing.
    #[must_use]
    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into()).filter(|text| !text.is_empty()).or(self.help);
        self
    }

    pub fn is_error(&self) -> bool {
        self.level == Level::Error
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.location.as_deref() {
            Some(Location { file, line: 0, .. }) => write!(f, "{file}: ")?,
            Some(Location { file, line, .. }) => write!(f, "{file}:{line}: ")?,
            None => {}
        }
        let level = if self.is_error() { "error" } else { "warning" };
        write!(f, "{level}: {}", printable(&self.message))?;
        if let Some(location) = self.location.as_deref().filter(|place| !place.text.is_empty()) {
            write!(f, "\n    | {}", printable(&location.text))?;
        }
        match &self.help {
            Some(help) => write!(f, "\n    = help: {}", printable(help)),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Diagnostic {}

/// Text from a file must not steer the terminal that shows it.
fn printable(text: &str) -> String {
    text.chars().take(5 * SHOWN_CHARACTERS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// The candidate that `word` most likely misspells.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if word.len() > SHOWN_CHARACTERS {
        return None;
    }
    let word = word.to_lowercase();
    let tolerated = word.len().div_ceil(3).max(2);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= tolerated)
        .map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= tolerated)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// A help text that names the nearest candidate, or else lists the first of them.
pub fn did_you_mean<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 24;
    let all: Vec<&str> = candidates.into_iter().filter(|name| !name.is_empty()).collect();
    match nearest(word, all.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None if all.is_empty() => String::new(),
        None if all.len() > LISTED => format!("use one of: {}, ...", all[..LISTED].join(", ")),
        None => format!("use one of: {}", all.join(", ")),
    }
}
