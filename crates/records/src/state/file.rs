//! The state file on disk.
//!
//! ```text
//! asynd-state 1 GENERATION
//! CRC "KEY" "VALUE"
//! end COUNT
//! ```
//!
//! There are two copies with the same content, each replaced by a rename. If one is damaged, the other has the last
//! values; if both are, every line that is whole in either still counts.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use asynd_syntax::{Diagnostic, quote, unescape};

const VERSION: &str = "1";
const COPIES: [&str; 2] = ["asynd.state", "asynd.state.copy"];
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

pub(super) type Entries = BTreeMap<String, Vec<u8>>;

#[derive(Default)]
struct Copy {
    generation: u64,
    entries: Entries,
    whole: bool,
}

fn entry(line: &str) -> Option<(String, Vec<u8>)> {
    let (sum, rest) = line.split_once(' ')?;
    // A quote inside the key is escaped, so this is the first place where one string ends and another starts.
    let (key, value) = rest.strip_prefix('"')?.strip_suffix('"')?.split_once("\" \"")?;
    (u32::from_str_radix(sum, 16) == Ok(CRC.checksum(rest.as_bytes())))
        .then(|| (String::from_utf8_lossy(&unescape(key)).into(), unescape(value).into()))
}

/// The error is the version of a format that this one cannot read.
fn parse(text: &str) -> Result<Copy, String> {
    let mut lines = text.lines();
    let generation = match lines.next().unwrap_or("").split(' ').collect::<Vec<_>>()[..] {
        ["asynd-state", VERSION, generation] => generation.parse().ok(),
        ["asynd-state", version, _, ..] => return Err(version.into()),
        _ => None,
    };
    let entries: Entries = lines.clone().filter_map(entry).collect();
    let ended = lines.rfind(|line| !line.is_empty()) == Some(&format!("end {}", entries.len()));
    Ok(Copy { generation: generation.unwrap_or(0), whole: generation.is_some() && ended, entries })
}

#[doc(hidden)]
pub fn fuzz(text: &str) {
    let _ = parse(text);
}

pub(super) struct Folder {
    path: PathBuf,
    generation: u64,
    /// Keeps a second daemon out.
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path, warnings: &mut Vec<Diagnostic>) -> Result<(Self, Entries), Diagnostic> {
        let failed =
            |error: io::Error| Diagnostic::error(format!("cannot use the state folder {}: {error}", path.display()));
        fs::create_dir_all(path).map_err(failed)?;
        let lock = File::open(path).map_err(failed)?;
        lock.try_lock().map_err(|_| failed(io::Error::other("another asynd uses it")))?;
        let mut copies = Vec::new();
        for file in COPIES.map(|name| path.join(name)) {
            let bytes = match fs::read(&file) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                read => read.map_err(failed)?,
            };
            let copy = parse(&asynd_syntax::decode(bytes)).map_err(|version| {
                Diagnostic::error(format!(
                    "{} has format version {version}, and this asynd reads {VERSION}",
                    file.display()
                ))
                .help("run the release that wrote it, or move the file away to start without its values")
            })?;
            copies.push((file, copy));
        }
        let any_whole = copies.iter().any(|(_, copy)| copy.whole);
        if !any_whole && !copies.is_empty() && copies.iter().all(|(_, copy)| copy.entries.is_empty()) {
            return Err(failed(io::Error::other("no saved value can be read"))
                .help("restore a backup, or move the files away to start without them"));
        }
        for (file, _) in copies.iter().filter(|(_, copy)| !copy.whole) {
            let free =
                (1..).map(|number| file.with_added_extension(format!("damaged-{number}"))).find(|name| !name.exists());
            let kept = free.unwrap_or_default();
            fs::hard_link(file, &kept).or_else(|_| fs::copy(file, &kept).map(drop)).map_err(failed)?;
            let outcome = if any_whole { "the other copy is used" } else { "values past the damage are lost" };
            warnings.push(Diagnostic::warning(format!(
                "{} is damaged and kept as {}; {outcome}",
                file.display(),
                kept.display()
            )));
        }
        copies.sort_by_key(|(_, copy)| (copy.generation, copy.whole));
        let generation = copies.last().map_or(0, |(_, copy)| copy.generation);
        let entries = copies.into_iter().flat_map(|(_, copy)| copy.entries).collect();
        Ok((Self { path: path.into(), generation, _lock: lock }, entries))
    }

    pub fn write(&mut self, entries: &Entries) -> io::Result<()> {
        self.generation = self.generation.saturating_add(1);
        let mut text = format!("asynd-state {VERSION} {}\n", self.generation);
        for (key, value) in entries {
            let line = format!("{} {}", quote(key.as_bytes()), quote(value));
            text += &format!("{:08x} {line}\n", CRC.checksum(line.as_bytes()));
        }
        text += &format!("end {}\n", entries.len());
        let temporary = self.path.join("asynd.state.new");
        for name in COPIES {
            let written = File::create(&temporary)
                .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()));
            written.inspect_err(|_| _ = fs::remove_file(&temporary))?;
            fs::rename(&temporary, self.path.join(name))?;
        }
        File::open(&self.path)?.sync_all()
    }
}
