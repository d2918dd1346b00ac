//! The five forms of a table, and telling which one a file has.

mod builder;
mod lines;
mod packed;
mod sheet;

use std::fmt;

use asynd_syntax::{Diagnostic, Location, decode};

use crate::table::{Section, Table};
use crate::wire::{self, Checksum, REPLY_HEADER, STX, WRITE_HEADER};
use builder::Builder;
pub use packed::{LARGEST_PACKED_BYTES, packed_bytes};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Form {
    /// Heads and entries, one to a line, in UTF-8
    Text,
    /// The frame that programs a unit
    Write,
    /// The frame with which a unit answers a read
    Read,
    /// The padded image for a USB stick
    Usb,
    /// usi,module,number,text for spreadsheets
    Csv,
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Text => "text",
            Self::Write => "write",
            Self::Read => "read",
            Self::Usb => "usb",
            Self::Csv => "csv",
        })
    }
}

/// What to do about a frame in a file whose checksum fits neither algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadChecksum {
    Refuse,
    Warn,
}

#[derive(Debug)]
pub struct Parsed {
    pub form: Form,
    pub table: Table,
    /// The line of each text, in the table's order; 0 in a form that has no lines.
    pub lines: Vec<u32>,
    pub warnings: Vec<Diagnostic>,
}

pub fn render(table: &Table, form: Form, checksum: Checksum) -> Vec<u8> {
    match form {
        Form::Text => lines::render(table).into_bytes(),
        Form::Write => wire::frame(WRITE_HEADER, &to_latin1(&lines::render(table)), checksum),
        Form::Read => wire::frame(REPLY_HEADER, &packed::render(table), checksum),
        Form::Usb => packed::render(table),
        Form::Csv => sheet::render(table).into_bytes(),
    }
}

/// The `text` form.
pub fn to_text(table: &Table) -> String {
    lines::render(table)
}

/// Reads a file of any form, however an editor has saved it.
pub fn parse(name: &str, bytes: &[u8], bad_checksum: BadChecksum) -> Result<Parsed, Vec<Diagnostic>> {
    let text = decode(bytes.to_vec());
    let form = recognise(&text);
    let attempt = |text: &str, bad_checksum| parse_as(form, name, text, bad_checksum);
    if matches!(form, Form::Text | Form::Csv) || bytes.first() != text.as_bytes().first() || bytes.get(1) == Some(&0) {
        return attempt(&text, bad_checksum);
    }
    // The unit's own forms are Latin-1 by definition, unless an editor has saved them as UTF-8.
    let raw = from_latin1(bytes);
    let utf8 = str::from_utf8(bytes).ok().filter(|text| !text.is_ascii());
    // Latin-1 that is read as UTF-8 falls short of the fixed widths, so there a success settles the matter.
    if let Some(Ok(parsed)) = utf8.filter(|_| form != Form::Write).map(|text| attempt(text, BadChecksum::Refuse)) {
        return Ok(parsed);
    }
    match (attempt(&raw, if utf8.is_some() { BadChecksum::Refuse } else { bad_checksum }), utf8) {
        (Err(_), Some(text)) => attempt(text, bad_checksum),
        (Ok(mut parsed), Some(text)) if attempt(text, BadChecksum::Refuse).is_ok() => {
            let warning = Diagnostic::warning("the file is valid both as Latin-1 and as UTF-8, and is read as Latin-1")
                .at(Location::new(name, 0, ""))
                .help("if it is UTF-8, save it with a byte-order mark");
            parsed.warnings.push(warning);
            Ok(parsed)
        }
        (result, _) => result,
    }
}

/// The data of a frame on the line, whose form is known and whose checksum has been tested.
pub fn parse_data(form: Form, name: &str, data: &[u8]) -> Result<Table, Vec<Diagnostic>> {
    let mut builder = Builder::new(name, form);
    parse_body(form, &from_latin1(data), &mut builder);
    builder.finish().map(|parsed| parsed.table)
}

fn recognise(text: &str) -> Form {
    let text = text.trim();
    let framed = |header: &[u8]| {
        let start = text.strip_prefix(char::from(STX)).unwrap_or(text).as_bytes();
        start.get(..header.len() - 1).is_some_and(|start| start.eq_ignore_ascii_case(&header[1..]))
    };
    if framed(WRITE_HEADER) {
        Form::Write
    } else if framed(REPLY_HEADER) {
        Form::Read
    } else if text.get(..HEAD_BYTES).and_then(Head::parse).is_none() && sheet::delimiter(text).is_some() {
        Form::Csv
    } else if text.len() > HEAD_BYTES && !text.trim_end_matches(packed::PADDING).contains('\n') {
        Form::Usb
    } else {
        Form::Text
    }
}

fn parse_as(form: Form, name: &str, text: &str, bad_checksum: BadChecksum) -> Result<Parsed, Vec<Diagnostic>> {
    let mut builder = Builder::new(name, form);
    let header = match form {
        Form::Write => WRITE_HEADER,
        Form::Read => REPLY_HEADER,
        _ => {
            parse_body(form, text, &mut builder);
            return builder.finish();
        }
    };
    let whole = Location::new(name, 0, "");
    let frame = text.trim();
    let bytes = to_latin1(frame);
    let (data, claimed) = wire::unframe(header, &bytes).map_err(|error| {
        let help = "the file is incomplete, or an editor has dropped its control characters";
        vec![Diagnostic::error(error.to_string()).at(whole.clone()).help(help)]
    })?;
    let skipped_lines = text[..text.len() - text.trim_start().len()].matches('\n').count();
    // Header and trailer are ASCII, so these are boundaries of characters.
    let body = &frame[header.len()..frame.len() - 3];
    let body = if form == Form::Write { "\n".repeat(skipped_lines) + body } else { body.to_owned() };
    parse_body(form, &body, &mut builder);
    if !checksum_fits(claimed, data) {
        let (xor, sum) = (Checksum::Xor.of(data), Checksum::Sum.of(data));
        let message = format!("the checksum is {claimed:02X}, but the data give {xor:02X} (xor) or {sum:02X} (sum)");
        builder.report(match bad_checksum {
            BadChecksum::Warn => Diagnostic::warning(message).at(whole),
            BadChecksum::Refuse => {
                Diagnostic::error(message).at(whole).help("if the file was edited on purpose, use --ignore-checksum")
            }
        });
    }
    builder.finish()
}

/// An editor may have changed the line ends since the checksum was made.
fn checksum_fits(claimed: u8, data: &[u8]) -> bool {
    let unix = from_latin1(data).replace("\r\n", "\n");
    let windows = unix.replace('\n', "\r\n");
    [data, &to_latin1(&unix), &to_latin1(&windows)].iter().any(|data| Checksum::giving(claimed, data).is_some())
}

fn parse_body(form: Form, text: &str, builder: &mut Builder) {
    match form {
        Form::Text | Form::Write => lines::parse(text, builder),
        Form::Usb | Form::Read => packed::parse(text, builder),
        Form::Csv => sheet::parse(text, builder),
    }
}

fn from_latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

/// No legal table meets the `?`: it only keeps the place of a character that is reported as an error.
fn to_latin1(text: &str) -> Vec<u8> {
    text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect()
}

const HEAD_BYTES: usize = 10;
const HEAD_HELP: &str = "a head is USI (1 to B), module (1 to 8), the count in two hex digits, and 000000";

/// Ten characters in the shape of a head. USI and module may be out of range.
#[derive(Clone, Copy)]
struct Head {
    usi: u32,
    module: u32,
    count: usize,
}

impl Head {
    fn parse(text: &str) -> Option<Self> {
        let (digits, b"000000") = text.as_bytes().split_at_checked(4)? else { return None };
        let (place, count) = (u32::from(wire::hex_pair(&digits[..2])?), wire::hex_pair(&digits[2..])?);
        Some(Self { usi: place / 16, module: place % 16, count: count.into() })
    }

    fn render(section: &Section) -> String {
        format!("{}{:02X}000000", section.module.code(), section.texts.len())
    }
}

/// An entry's number and what follows it.
fn split_entry(entry: &str) -> Option<(usize, &str)> {
    let (digits, text) = entry.split_at_checked(2)?;
    Some((wire::hex_pair(digits.as_bytes())?.into(), text))
}
