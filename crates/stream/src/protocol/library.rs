//! Finds protocol files, and reads each once for all its records.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use asynd_syntax::Diagnostic;
use parking_lot::Mutex;

use super::File;

struct Entry {
    /// Time and size, which tell a reload that the file has changed.
    version: (Option<SystemTime>, u64),
    file: Result<Arc<File>, Diagnostic>,
}

pub struct Library {
    folders: Vec<PathBuf>,
    read: Mutex<HashMap<PathBuf, Entry>>,
}

impl Library {
    pub fn new(folders: Vec<PathBuf>) -> Self {
        Self { folders, read: Mutex::default() }
    }

    pub fn file(&self, name: &str) -> Result<Arc<File>, Diagnostic> {
        let existing = |path: PathBuf| Some((path.metadata().ok().filter(|found| found.is_file())?, path));
        let (metadata, path) =
            self.folders.iter().find_map(|folder| existing(folder.join(name))).ok_or_else(|| self.missing(name))?;
        let version = (metadata.modified().ok(), metadata.len());
        let mut read = self.read.lock();
        if let Some(entry) = read.get(&path).filter(|entry| entry.version == version) {
            return entry.file.clone();
        }
        let file = File::read(&path).map(Arc::new);
        read.insert(path, Entry { version, file: file.clone() });
        file
    }

    fn missing(&self, name: &str) -> Diagnostic {
        let shown = |folder: &PathBuf| if folder == Path::new("") { ".".into() } else { folder.display().to_string() };
        let folders: Vec<String> = self.folders.iter().map(shown).collect();
        Diagnostic::error(format!("the protocol file `{name}` is not in {}", folders.join(" or ")))
            .help("add its folder to the port's `protocol_path` or to STREAM_PROTOCOL_PATH")
    }
}
