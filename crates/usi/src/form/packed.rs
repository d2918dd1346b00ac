//! The `usb` form, which is also the data of the `read` form: the image of the unit's flash.

use super::builder::{Builder, Place};
use super::{HEAD_BYTES, HEAD_HELP, Head, split_entry, to_latin1};
use crate::table::{TEXT_BYTES, Table, counted};

const ENTRY_BYTES: usize = 2 + TEXT_BYTES;
/// What may follow the last section: spaces, zeroed or erased flash, and what editors and terminals append.
pub const PADDING: [char; 6] = [' ', '\0', '\u{ff}', '\r', '\n', '\u{1a}'];

/// 88 sections of 255 texts.
pub const LARGEST_PACKED_BYTES: usize = 1_167_760;

pub fn packed_bytes(table: &Table) -> usize {
    table.sections.len() * HEAD_BYTES + table.count() * ENTRY_BYTES
}

pub fn render(table: &Table) -> Vec<u8> {
    let mut out = Vec::with_capacity(packed_bytes(table));
    for section in &table.sections {
        out.extend(Head::render(section).bytes());
        for (number, text) in section.numbered() {
            let end = out.len() + ENTRY_BYTES;
            out.extend(to_latin1(&format!("{number:02X}{}", text.as_str())));
            out.resize(end, b' ');
        }
    }
    out
}

/// Walks over characters, each of which stands for one byte.
struct Cursor<'a> {
    rest: &'a str,
    taken: usize,
}

impl<'a> Cursor<'a> {
    fn take(&mut self, count: usize) -> (Place<'a>, Option<&'a str>) {
        let place = Place::Byte(self.taken + 1);
        let Some((index, last)) = self.rest.char_indices().nth(count - 1) else { return (place, None) };
        let (field, rest) = self.rest.split_at(index + last.len_utf8());
        (self.rest, self.taken) = (rest, self.taken + count);
        (place, Some(field))
    }
}

/// With no line ends there is no way to find the next entry after a wrong length, so such an error is the last.
pub fn parse(text: &str, builder: &mut Builder) {
    let mut cursor = Cursor { rest: text, taken: 0 };
    while !cursor.rest.trim_start_matches(PADDING).is_empty() {
        let (place, field) = cursor.take(HEAD_BYTES);
        let Some(head) = field.and_then(Head::parse) else {
            return builder.error(place, "expected the head of a section, or the end", HEAD_HELP);
        };
        builder.section(place, head.usi, head.module);
        for index in 0..head.count {
            let (place, field) = cursor.take(ENTRY_BYTES);
            let Some((number, text)) = field.and_then(split_entry) else {
                let message = format!("the head counts {}, but the section has {index}", counted(head.count, "text"));
                return builder.error(place, message, "an entry is two hex digits and a text padded to 50 bytes");
            };
            builder.entry(place, number, text);
        }
    }
}
