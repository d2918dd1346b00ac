//! The one place where a file's bytes become text.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::{Diagnostic, Location};

pub const MAX_FILE_BYTES: u64 = 256 << 20;

/// A decoded file, with LF line ends.
#[derive(Clone, Debug)]
pub struct Source {
    pub name: Arc<str>,
    pub text: String,
}

impl Source {
    pub fn new(name: &str, text: impl Into<String>) -> Self {
        Self { name: name.into(), text: text.into() }
    }

    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        let name: Arc<str> = path.to_string_lossy().into();
        let unreadable = |error| Diagnostic::error(format!("cannot read {name}: {error}"));
        let too_large = || {
            Diagnostic::error(format!("{name} is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20))
                .help("split it into several files")
        };
        let file = File::open(path).map_err(unreadable)?;
        let size = file.metadata().map_err(unreadable)?.len();
        if size > MAX_FILE_BYTES {
            return Err(too_large());
        }
        let mut bytes = Vec::with_capacity(size as usize + 1);
        file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(too_large());
        }
        Ok(Self { text: decode(bytes), name })
    }

    /// The line with this number, counted from 1.
    pub fn line(&self, line: u32) -> Location {
        let text = line.checked_sub(1).and_then(|index| self.text.lines().nth(index as usize));
        Location::new(self.name.clone(), line, text.unwrap_or(""))
    }

    /// The line that holds this byte of the text.
    pub fn locate(&self, offset: usize) -> Location {
        let before = &self.text.as_bytes()[..offset.min(self.text.len())];
        self.line(before.iter().filter(|&&byte| byte == b'\n').count() as u32 + 1)
    }
}

/// Decodes UTF-8, UTF-16 and Latin-1 (as Windows-1252), drops a byte-order mark, and turns CR LF and CR into LF.
pub fn decode(mut bytes: Vec<u8>) -> String {
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or_else(|| (unmarked_encoding(&bytes), 0));
    bytes.drain(..mark);
    let text = if encoding == UTF_8 {
        String::from_utf8(bytes).unwrap_or_else(|error| mixed(error.as_bytes()))
    } else {
        encoding.decode_without_bom_handling(&bytes).0.into_owned()
    };
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
}

/// UTF-16 with no mark shows itself by a zero in every second byte.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    let pairs = || bytes.chunks_exact(2).take(64);
    let mostly_zero =
        |at: usize| pairs().filter(|pair| pair[at] == 0 && pair[1 - at] != 0).count() * 2 > pairs().count();
    match (mostly_zero(0), mostly_zero(1)) {
        (true, _) => UTF_16BE,
        (_, true) => UTF_16LE,
        _ => UTF_8,
    }
}

/// Files that several people have edited mix encodings, so each line is judged alone.
fn mixed(bytes: &[u8]) -> String {
    bytes
        .split_inclusive(|&byte| byte == b'\n')
        .map(|line| str::from_utf8(line).map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(line).0, Into::into))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let forms: [&[u8]; 6] = [
            b"1 \xc2\xb5A\n",
            b"\xef\xbb\xbf1 \xc2\xb5A\r\n",
            b"1 \xb5A\r",
            b"\xff\xfe1\0 \0\xb5\0A\0\r\0\n\0",
            b"\xfe\xff\x001\0 \0\xb5\0A\0\n",
            b"1\0 \0\xb5\0A\0\n\0",
        ];
        for form in forms {
            assert_eq!(decode(form.to_vec()), "1 µA\n", "{form:?}");
        }
    }

    #[test]
    fn a_latin_1_line_leaves_its_utf_8_neighbours_whole() {
        assert_eq!(decode(b"\xb0C\n\xc2\xb0C".to_vec()), "°C\n°C");
    }
}
