//! The `csv` form, as spreadsheets save it.

use csv::{ReaderBuilder, StringRecord};

use super::builder::{Builder, Place};
use crate::table::Table;

const COLUMNS: [&str; 4] = ["usi", "module", "number", "text"];
const DELIMITERS: [char; 3] = [',', ';', '\t'];
/// A title and Excel's `sep=` line may stand above the header.
const HEADER_WITHIN_LINES: usize = 10;
/// The number in the one row of a section that has no texts.
const NO_TEXTS: u32 = 0;

pub fn render(table: &Table) -> String {
    let mut out = COLUMNS.join(",") + "\n";
    for section in &table.sections {
        let (usi, module) = (section.module.usi(), section.module.number());
        if section.texts.is_empty() {
            out += &format!("{usi},{module},{NO_TEXTS},\n");
        }
        out.extend(
            section.numbered().map(|(number, text)| format!("{usi},{module},{number},{}\n", cell(text.as_str()))),
        );
    }
    // Without the mark, Excel takes UTF-8 for the local code page.
    if out.is_ascii() { out } else { format!("\u{feff}{out}") }
}

fn cell(text: &str) -> String {
    let text = if needs_guard(text) { format!("'{text}") } else { text.to_owned() };
    if text.contains([',', ';', '"']) || text.starts_with(' ') {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

/// A text that looks guarded is guarded too, so that taking one apostrophe off is always right.
fn needs_guard(text: &str) -> bool {
    text.trim_start_matches(['\'', ' ']).starts_with(['=', '+', '-', '@'])
}

fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| needs_guard(text)).unwrap_or(cell)
}

fn bare(cell: &str) -> &str {
    cell.trim().trim_matches('"')
}

/// The delimiter of the header or of the first row, if the text starts as a sheet does.
pub fn delimiter(text: &str) -> Option<char> {
    text.lines().filter(|line| !line.trim().is_empty()).take(HEADER_WITHIN_LINES).find_map(|line| {
        DELIMITERS.into_iter().find(|&delimiter| {
            let cells = || line.split(delimiter).map(bare);
            let is_column = |cell: &&str| COLUMNS.iter().any(|column| cell.eq_ignore_ascii_case(column));
            let is_number = |cell: &&str| cell.parse::<u32>().is_ok();
            cells().filter(is_column).count() >= 2 || cells().take(3).filter(is_number).count() == 3
        })
    })
}

/// Where each of [`COLUMNS`] stands in a row.
struct Layout {
    columns: [usize; 4],
    width: usize,
}

impl Layout {
    const PLAIN: Self = Self { columns: [0, 1, 2, 3], width: 4 };

    fn of_header(row: &StringRecord) -> Option<Self> {
        let [usi, module, number, text] =
            COLUMNS.map(|column| row.iter().position(|cell| bare(cell).eq_ignore_ascii_case(column)));
        Some(Self { columns: [usi?, module?, number?, text?], width: width(row) })
    }
}

/// Spreadsheets add empty cells to the right.
fn width(row: &StringRecord) -> usize {
    row.len() - row.iter().rev().take_while(|cell| cell.trim().is_empty()).count()
}

/// Each row that holds something, with its line. No text has a line end in it, so a row is a line.
fn rows(text: &str) -> impl Iterator<Item = (Place<'_>, StringRecord)> {
    let mut reader = ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter(text).unwrap_or(',') as u8);
    let records = reader.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
    let (mut line, mut counted) = (1, 0);
    records.filter(|row| width(row) > 0).map(move |row| {
        // The reader's position lies before any empty lines that it has skipped.
        let position = row.position().map_or(0, |position| position.byte() as usize);
        let rest = text.get(position..).unwrap_or("").trim_start_matches('\n');
        let start = text.len() - rest.len();
        line += text.get(counted..start).map_or(0, |passed| passed.matches('\n').count()) as u32;
        counted = start;
        (Place::Line(line, rest.lines().next().unwrap_or("")), row)
    })
}

pub fn parse(text: &str, builder: &mut Builder) {
    let is_data = |row: &StringRecord| row.iter().filter(|cell| bare(cell).parse::<u32>().is_ok()).count() >= 2;
    let header = rows(text)
        .take(HEADER_WITHIN_LINES)
        .take_while(|(_, row)| !is_data(row))
        .enumerate()
        .find_map(|(index, (_, row))| Some((index + 1, Layout::of_header(&row)?)));
    let (skipped, layout) = header.unwrap_or((0, Layout::PLAIN));
    let (mut current, mut after_unreadable) = (None, false);
    for (place, row) in rows(text).skip(skipped) {
        let [usi, module, number, text] = layout.columns.map(|column| row.get(column).unwrap_or(""));
        // Who types a space after every delimiter doesn't mean it as a part of the text.
        let spaced = module.starts_with(' ') && number.starts_with(' ');
        let text = if spaced { text.trim_start_matches(' ') } else { text };
        let [Ok(usi), Ok(module), Ok(number)] = [usi, module, number].map(|cell| bare(cell).parse::<u32>()) else {
            let help = "the columns are usi,module,number,text, and the first three are decimal";
            builder.error(place, "expected whole numbers for usi, module and number", help);
            builder.unknown_entry();
            after_unreadable = true;
            continue;
        };
        if width(&row) > layout.width {
            let message = format!("the row has {} cells instead of {}", width(&row), layout.width);
            builder.error(place, message, "put double quotes around a text that holds the delimiter");
        } else if row.len() <= layout.columns[3] && number != NO_TEXTS {
            builder.error(place, "the row has no cell for the text", "for an empty text, end it with the delimiter");
        } else if spaced && text.starts_with('"') {
            builder.error(place, "a space stands before the opening quote", "remove the spaces after the delimiters");
        }
        let starts_section = current.replace((usi, module)) != Some((usi, module));
        if starts_section {
            builder.section(place, usi, module);
        }
        // The unreadable row may have been this section's first, and one slip should give one error.
        if std::mem::take(&mut after_unreadable) && starts_section && number == 2 {
            builder.unknown_entry();
        }
        if !(starts_section && number == NO_TEXTS && text.is_empty()) {
            builder.entry(place, number as usize, unguard(text));
        }
    }
}
