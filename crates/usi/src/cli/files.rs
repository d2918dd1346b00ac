//! The input file and the backup.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use asynd_syntax::{Diagnostic, Location};

use super::meter;
use crate::form::{self, BadChecksum, Parsed};

/// Several times the largest table in UTF-16.
const MAX_INPUT_BYTES: u64 = 16 << 20;
/// Backups that can be named within one second.
const MAX_BACKUP_NAMES: u32 = 100;

#[derive(Debug, clap::Args)]
pub struct Input {
    /// A table in the text, write, read, usb or csv form; - for standard input
    file: PathBuf,
    /// Accept a file in the write or read form whose checksum is wrong
    #[arg(long)]
    ignore_checksum: bool,
}

impl Input {
    pub(crate) fn new(file: PathBuf) -> Self {
        Self { file, ignore_checksum: false }
    }

    pub(crate) fn name(&self) -> String {
        self.file.display().to_string()
    }

    /// Prints the warnings.
    pub(crate) fn load(&self) -> Result<Parsed, Vec<Diagnostic>> {
        let name = self.name();
        // The bytes are needed as they are: three of the forms are Latin-1 with a checksum or fixed widths.
        let bytes = self.bytes().map_err(|error| vec![Diagnostic::error(format!("cannot read {name}: {error}"))])?;
        let bad_checksum = if self.ignore_checksum { BadChecksum::Warn } else { BadChecksum::Refuse };
        let parsed = form::parse(&name, &bytes, bad_checksum)?;
        if parsed.table.sections.is_empty() {
            let error = Diagnostic::error("the file holds no interlock texts").at(Location::new(name, 0, ""));
            return Err(vec![error.help("a table has at least one section")]);
        }
        parsed.warnings.iter().for_each(meter::note);
        Ok(parsed)
    }

    fn bytes(&self) -> io::Result<Vec<u8>> {
        let source: Box<dyn Read> =
            if self.file == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(&self.file)?) };
        let mut bytes = Vec::new();
        if source.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_INPUT_BYTES {
            return Err(io::Error::other(format!("it has over {} MiB, which no table needs", MAX_INPUT_BYTES >> 20)));
        }
        if bytes.starts_with(b"PK\x03\x04") {
            return Err(io::Error::other("it is a workbook or an archive; save the sheet as CSV"));
        }
        Ok(bytes)
    }
}

/// Returns once the backup is on disk. It never replaces a file, which may be the only copy of an earlier table.
pub fn back_up(chosen: Option<&Path>, bytes: &[u8]) -> Result<PathBuf, Vec<Diagnostic>> {
    let taken = |result: &io::Result<()>| result.as_ref().is_err_and(|e| e.kind() == io::ErrorKind::AlreadyExists);
    let stem = jiff::Zoned::now().strftime("interlocks-backup-%Y%m%d-%H%M%S").to_string();
    let mut path = chosen.map_or_else(|| format!("{stem}.txt").into(), Path::to_owned);
    let mut result = create(&path, bytes);
    for attempt in 2..=MAX_BACKUP_NAMES {
        if chosen.is_some() || !taken(&result) {
            break;
        }
        path = format!("{stem}-{attempt}.txt").into();
        result = create(&path, bytes);
    }
    // The write that follows a dry run finds the same backup there.
    if taken(&result) && path.is_file() && fs::read(&path).is_ok_and(|present| present == bytes) {
        result = Ok(());
    }
    match result {
        Ok(()) => Ok(std::path::absolute(&path).unwrap_or(path)),
        Err(error) => {
            let message = format!("nothing was written, since the backup {} can't be saved: {error}", path.display());
            Err(vec![Diagnostic::error(message).help("name a new file in a folder you may write to, with --backup")])
        }
    }
}

fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    file.write_all(bytes).and_then(|()| file.sync_all()).inspect_err(|_| {
        // Half a backup could pass for a whole one.
        let _ = fs::remove_file(path);
    })
}
