//! A cheap reference to a line, for errors that show up only after a file has been read.

use std::sync::{Arc, OnceLock};

use crate::{Diagnostic, Location, Source};

#[derive(Debug)]
pub struct File {
    pub source: Source,
    line_starts: OnceLock<Vec<usize>>,
}

impl File {
    pub fn new(source: Source) -> Arc<Self> {
        Arc::new(Self { source, line_starts: OnceLock::new() })
    }

    pub fn at(self: &Arc<Self>, line: u32) -> Place {
        Place { file: self.clone(), line }
    }
}

#[derive(Clone, Debug)]
pub struct Place {
    pub file: Arc<File>,
    pub line: u32,
}

impl Place {
    pub fn location(&self) -> Location {
        let Source { name, text } = &self.file.source;
        let starts = || [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        let start =
            (self.line as usize).checked_sub(1).and_then(|at| self.file.line_starts.get_or_init(starts).get(at));
        let line = start.and_then(|&start| text[start..].lines().next());
        Location::new(name.clone(), self.line, line.unwrap_or(""))
    }

    pub fn error(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::error(message).at(self.location())
    }

    pub fn warning(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::warning(message).at(self.location())
    }
}
