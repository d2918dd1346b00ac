//! The `text` form, which is also the data of the `write` form.

use super::builder::{Builder, Place};
use super::{HEAD_BYTES, HEAD_HELP, Head, split_entry};
use crate::table::{Table, counted};

pub fn render(table: &Table) -> String {
    let mut out = String::new();
    for section in &table.sections {
        out += &Head::render(section);
        out.push('\n');
        out.extend(section.numbered().map(|(number, text)| format!("{number:02X}{}\n", text.as_str())));
    }
    out
}

/// The section that is being read, with the count of its head if that was legible.
struct Open<'a> {
    place: Place<'a>,
    count: Option<usize>,
}

pub fn parse(text: &str, builder: &mut Builder) {
    let mut open: Option<Open> = None;
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.trim_matches([' ', '\t', '\r']);
        if line.is_empty() {
            continue;
        }
        let (place, head, entry) = (Place::Line(number, line), Head::parse(line), split_entry(line));
        let in_order = open.is_some() && entry.is_some_and(|(number, _)| builder.expects(number));
        let owed = open.as_ref().and_then(|open| open.count).is_some_and(|count| builder.entries() < count);
        // In a correct file the count alone decides. The shape of a line only helps to go on after an error.
        let starts_section = match head {
            Some(_) => !(owed && in_order),
            None => open.is_none() || (!in_order && resembles_head(line)),
        };
        if starts_section {
            close(open.replace(Open { place, count: head.map(|head| head.count) }), builder);
        }
        match (starts_section, head, entry) {
            (true, Some(head), _) => builder.section(place, head.usi, head.module),
            (true, None, _) => {
                builder.error(place, "expected the head of a section", HEAD_HELP);
                builder.unknown_section();
                if let Some((1, text)) = entry {
                    builder.entry(place, 1, text);
                }
            }
            (false, _, Some((number, text))) => builder.entry(place, number, text),
            (false, _, None) => {
                builder.error(place, "expected an entry", "an entry is its number in two hex digits, then its text");
                if owed {
                    builder.unknown_entry();
                }
            }
        }
    }
    close(open, builder);
}

fn resembles_head(line: &str) -> bool {
    line.len().abs_diff(HEAD_BYTES) <= 2 && line.contains("0000")
}

fn close(open: Option<Open>, builder: &mut Builder) {
    let found = builder.entries();
    if let Some(Open { place, count: Some(count) }) = open
        && count != found
    {
        let message =
            format!("the head counts {} (hex {count:02X}), but the section has {found}", counted(count, "text"));
        builder.error(place, message, &format!("if no line is missing or extra, make the count {found:02X}"));
    }
}
