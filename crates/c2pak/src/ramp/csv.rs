//! Ramp tables as people and spreadsheets save them. What could mean two things is refused.

use asynd_syntax::{Diagnostic, Location, Source};

use super::Point;

const MAX_ERRORS: usize = 20;
/// Besides the point or comma that isn't the decimal mark.
const GROUP_MARKS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];
const TIME_UNITS: [(&str, f64); 9] = [
    ("s", 1.0),
    ("sec", 1.0),
    ("sek", 1.0),
    ("seconds", 1.0),
    ("sekunden", 1.0),
    ("ms", 1e-3),
    ("us", 1e-6),
    ("µs", 1e-6),
    ("min", 60.0),
];
const CURRENT_UNITS: [(&str, f64); 5] = [("a", 1.0), ("ampere", 1.0), ("amperes", 1.0), ("ka", 1e3), ("ma", 1e-3)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Decimal {
    /// 1234.5
    Point,
    /// 1234,5
    Comma,
}

impl Decimal {
    /// The decimal mark, and the mark between thousands.
    fn marks(self) -> (char, char) {
        match self {
            Self::Point => ('.', ','),
            Self::Comma => (',', '.'),
        }
    }

    fn parse(self, cell: &str) -> Option<f64> {
        let (decimal, thousands) = self.marks();
        let (sign, cell) = cell.strip_prefix(['-', '−']).map_or((1.0, cell), |rest| (-1.0, rest));
        let (whole, fraction) = cell.split_at(cell.find([decimal, 'e', 'E']).unwrap_or(cell.len()));
        let groups: Vec<&str> = whole.split(|c| c == thousands || GROUP_MARKS.contains(&c)).collect();
        let grouped_well = match groups[..] {
            [first, ref rest @ ..] if !rest.is_empty() => {
                (1..=3).contains(&first.len()) && !first.starts_with('0') && rest.iter().all(|group| group.len() == 3)
            }
            _ => true,
        };
        if !grouped_well || fraction.contains(thousands) || whole.starts_with('-') {
            return None;
        }
        let number: f64 = (groups.concat() + &fraction.replace(decimal, ".")).parse().ok()?;
        number.is_finite().then_some(sign * number)
    }
}

fn is_number(cell: &str) -> bool {
    Decimal::Point.parse(cell).or(Decimal::Comma.parse(cell)).is_some()
}

pub struct Table {
    pub points: Vec<Point>,
    /// The line of each point.
    pub lines: Vec<u32>,
}

struct Row {
    line: u32,
    cells: Vec<String>,
}

#[derive(Clone, Copy)]
struct Column {
    index: usize,
    scale: f64,
}

pub fn read(source: &Source, decimal: Option<Decimal>) -> Result<Table, Vec<Diagnostic>> {
    let lines = || (1..).zip(source.text.lines()).filter(|(_, text)| !text.trim_start().starts_with('#'));
    let sample = lines().map(|(_, text)| text).filter(|text| text.contains(|c: char| c.is_ascii_digit())).last();
    let separator = ['\t', ';', '|', ','].into_iter().find(|&c| sample.is_some_and(|text| separates(text, c)));
    let rows: Vec<Row> = lines()
        .map(|(line, text)| Row { line, cells: split(text, separator) })
        .filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
        .collect();
    // A row with any number in it is data, so that a mistyped first point is never skipped as a title.
    let first = rows.iter().position(|row| row.cells.iter().any(|cell| is_number(cell))).ok_or_else(|| {
        let error = Diagnostic::error("the file holds no points").at(Location::new(source.name.clone(), 0, ""));
        vec![error.help("write one point a row, as time,current in seconds and amperes")]
    })?;
    let (titles, rows) = rows.split_at(first);
    let header = titles.iter().rev().find(|row| row.cells.iter().filter(|cell| !cell.is_empty()).count() > 1);
    let (columns, width) = columns(header, &rows[0], separator)
        .map_err(|error| vec![error.at(source.line(header.map_or(0, |row| row.line)))])?;

    let cells = || rows.iter().flat_map(|row| columns.iter().filter_map(|column| row.cells.get(column.index)));
    let style = Style::new(cells().map(String::as_str), decimal, separator);
    let (mut table, mut errors) = (Table { points: Vec::new(), lines: Vec::new() }, Vec::new());
    for row in rows {
        match point(row, columns, width, &style) {
            Ok(point) => {
                table.points.push(point);
                table.lines.push(row.line);
            }
            Err(error) if errors.len() < MAX_ERRORS => errors.push(error.at(source.line(row.line))),
            Err(_) => break,
        }
    }
    if errors.is_empty() { Ok(table) } else { Err(errors) }
}

fn separates(text: &str, separator: char) -> bool {
    split(text, Some(separator)).iter().filter(|cell| !cell.is_empty()).count() > 1
}

/// With no separator, at white space.
fn split(text: &str, separator: Option<char>) -> Vec<String> {
    match separator {
        None => text.split_whitespace().map(Into::into).collect(),
        Some(separator) if !text.contains('"') => text.split(separator).map(|cell| cell.trim().into()).collect(),
        Some(separator) => {
            let mut builder = csv::ReaderBuilder::new();
            builder.has_headers(false).delimiter(separator as u8).buffer_capacity(256);
            let record = builder.from_reader(text.as_bytes()).into_records().next().and_then(Result::ok);
            record.iter().flatten().map(|cell| cell.trim().into()).collect()
        }
    }
}

/// The columns of time and current, and how many cells a row may have.
fn columns(header: Option<&Row>, first: &Row, separator: Option<char>) -> Result<([Column; 2], usize), Diagnostic> {
    let mut titles: Vec<String> = Vec::new();
    for cell in header.iter().flat_map(|row| &row.cells) {
        match titles.last_mut() {
            Some(title) if separator.is_none() && cell.starts_with(['(', '[']) => title.push_str(&cell.to_lowercase()),
            _ => titles.push(cell.to_lowercase()),
        }
    }
    let named = |names: &[&str]| -> Vec<usize> {
        (0..titles.len()).filter(|&index| words(&titles[index]).any(|word| names.contains(&word))).collect()
    };
    let times = named(&["time", "zeit", "t"]);
    let currents = named(&["current", "strom", "sollstrom", "i", "level", "value", "wert"]);
    let left = first.cells.iter().position(|cell| !cell.is_empty()).unwrap_or(0);
    let (time, current, width) = match (&times[..], &currents[..]) {
        (&[time], &[current]) if time != current && separator.is_some() => (time, current, titles.len()),
        (&[time], _) if time == left + 1 => (time, left, left + 2),
        _ => (left, left + 1, left + 2),
    };
    let column = |index: usize, units: &[(&str, f64)]| {
        let title = titles.get(index).map_or("", String::as_str);
        match words(title).find_map(|word| units.iter().find(|(unit, _)| *unit == word)) {
            Some(&(_, scale)) => Ok(Column { index, scale }),
            None if !title.contains(['(', '[', '/']) || title.contains("0/1") => Ok(Column { index, scale: 1.0 }),
            None => Err(Diagnostic::error(format!("the column `{title}` has an unknown unit"))
                .help("give time in s, ms, us or min, and current in A, kA or mA")),
        }
    };
    Ok(([column(time, &TIME_UNITS)?, column(current, &CURRENT_UNITS)?], width))
}

fn words(title: &str) -> impl Iterator<Item = &str> {
    title.split(|c: char| !c.is_alphabetic())
}

/// What the file shows of how it writes numbers.
struct Style {
    decimal: Option<Decimal>,
    /// Whether `1.500` beside decimal commas may be taken for 1500, and not for a slip of the hand.
    groups_thousands: bool,
}

impl Style {
    fn new<'a>(cells: impl Iterator<Item = &'a str>, given: Option<Decimal>, separator: Option<char>) -> Self {
        let mut style = Self { decimal: given, groups_thousands: given.is_some() };
        let mut has_comma = false;
        for cell in cells {
            has_comma |= cell.contains(',');
            let only = match (Decimal::Point.parse(cell), Decimal::Comma.parse(cell)) {
                (Some(_), None) => Decimal::Point,
                (None, Some(_)) => Decimal::Comma,
                _ => continue,
            };
            style.decimal.get_or_insert(only);
            style.groups_thousands |= cell.contains(only.marks().1);
        }
        if separator == Some(',') && !has_comma {
            style.decimal.get_or_insert(Decimal::Point);
        }
        style
    }

    fn number(&self, cell: &str) -> Result<f64, Diagnostic> {
        let (point, comma) = (Decimal::Point.parse(cell), Decimal::Comma.parse(cell));
        let certain = self.decimal.filter(|decimal| self.groups_thousands || !cell.contains(decimal.marks().1));
        let mixed = || Diagnostic::error(format!("`{cell}` has another decimal mark than the rest of the file"));
        match (point, comma, certain) {
            (None, None, _) if cell.is_empty() => Err(Diagnostic::error("a point needs a time and a current")),
            (None, None, _) => Err(Diagnostic::error(format!("`{cell}` is not a number"))),
            (_, _, Some(decimal)) => decimal.parse(cell).ok_or_else(mixed),
            (Some(point), Some(comma), None) if point == comma => Ok(point),
            (Some(point), Some(comma), None) => Err(Diagnostic::error(format!("`{cell}` could be {point} or {comma}"))
                .help("say which with --decimal point or --decimal comma")),
            _ => Err(mixed()),
        }
    }
}

fn point(row: &Row, columns: [Column; 2], width: usize, style: &Style) -> Result<Point, Diagnostic> {
    if row.cells.iter().skip(width).any(|cell| !cell.is_empty()) {
        return Err(Diagnostic::error("this row has more columns than time and current").help(
            "with decimal commas, separate the columns by semicolons; with more columns, title two `time` and `current`",
        ));
    }
    let [seconds, value] = columns.map(|Column { index, scale }| {
        style.number(row.cells.get(index).map_or("", String::as_str)).map(|n| n * scale)
    });
    Ok(Point { seconds: seconds?, value: value? })
}
