//! `%T(layout)`: a time in `strftime`'s notation, as seconds since 1970.

use asynd_port::{Format, Value};
use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, Zoned};

use super::{Converter, Cursor, Symbol, finite, leading_space, run_of};

const DEFAULT_LAYOUT: &str = "%Y-%m-%d %H:%M:%S";
const LETTERS: &[u8] = b"aAbBCdegGhHIjklmMpPsSuUVwWyYzZ";
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const NANO_DIGITS: usize = 9;

enum Part {
    Byte(u8),
    Field(u8),
    /// So many digits of the second's fraction.
    Fraction(usize),
    /// `%+hhmm`: the zone of an input that names none, in seconds east.
    Zone(i64),
}

pub struct Time(Vec<Part>);

impl Time {
    pub fn parse(cursor: &mut Cursor) -> Result<Self, String> {
        if cursor.eat(b'(') { layout(cursor.until(b')')?) } else { shorthand(DEFAULT_LAYOUT) }.map(Self)
    }
}

fn shorthand(text: &str) -> Result<Vec<Part>, String> {
    layout(&text.bytes().map(Symbol::Plain).collect::<Vec<_>>())
}

fn layout(symbols: &[Symbol]) -> Result<Vec<Part>, String> {
    let (mut cursor, mut parts) = (Cursor::new(symbols), Vec::new());
    while let Some(symbol) = cursor.take() {
        if symbol != Symbol::Plain(b'%') {
            parts.push(Part::Byte(symbol.byte()));
            continue;
        }
        let (point, digits) = (cursor.eat(b'.'), cursor.number().unwrap_or(NANO_DIGITS).min(NANO_DIGITS));
        // These two select a locale's own digits or era, and the C locale has none.
        let _ = cursor.eat(b'E') || cursor.eat(b'O');
        match cursor.take().map_or(b'%', Symbol::byte) {
            letter @ (b'S' | b's') if point => {
                parts.extend([Part::Field(letter), Part::Byte(b'.'), Part::Fraction(digits)]);
            }
            b'f' | b'N' => parts.push(Part::Fraction(digits)),
            sign @ (b'+' | b'-') => {
                let zone = cursor.number().filter(|&zone| zone <= 2400).ok_or("a time zone is `%+hhmm` or `%-hhmm`")?;
                parts.push(Part::Zone(zone_seconds(sign, zone as i64)));
            }
            b'%' => parts.push(Part::Byte(b'%')),
            b'n' => parts.push(Part::Byte(b'\n')),
            b't' => parts.push(Part::Byte(b'\t')),
            b'c' => parts.extend(shorthand("%a %b %e %H:%M:%S %Y")?),
            b'D' | b'x' => parts.extend(shorthand("%m/%d/%y")?),
            b'F' => parts.extend(shorthand("%Y-%m-%d")?),
            b'R' => parts.extend(shorthand("%H:%M")?),
            b'T' | b'X' => parts.extend(shorthand("%H:%M:%S")?),
            b'r' => parts.extend(shorthand("%I:%M:%S %p")?),
            letter if LETTERS.contains(&letter) => parts.push(Part::Field(letter)),
            letter => return Err(format!("%T has no field `%{}`", letter.escape_ascii())),
        }
    }
    Ok(parts)
}

fn zone_seconds(sign: u8, hhmm: i64) -> i64 {
    (hhmm / 100 * 3600 + hhmm % 100 * 60) * if sign == b'-' { -1 } else { 1 }
}

impl Converter for Time {
    fn class(&self) -> Format {
        Format::Float
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let seconds = finite(value)?;
        // Rounding comes first, so that 0.9996 carries into the seconds.
        let places =
            self.0.iter().filter_map(|part| if let Part::Fraction(places) = part { Some(*places) } else { None });
        let unit = places.max().map(|places| 10f64.powi((NANO_DIGITS - places) as i32));
        let nanos = unit.map_or(0.0, |unit| ((seconds - seconds.floor()) * 1e9 / unit).round() * unit) as i64;
        let time = Timestamp::from_second((seconds.floor() as i64).saturating_add(nanos / 1_000_000_000));
        let time = time.map_err(|_| format!("{seconds:e} is no time"))?.to_zoned(TimeZone::system());
        for part in &self.0 {
            match *part {
                Part::Byte(byte) => output.push(byte),
                Part::Fraction(places) => output.extend(format!("{:09}", nanos % 1_000_000_000).bytes().take(places)),
                Part::Field(letter) => {
                    let text = jiff::fmt::strtime::format([b'%', letter], &time).map_err(|error| error.to_string())?;
                    output.extend(text.bytes());
                }
                Part::Zone(_) => return Err("`%+hhmm` in %T is for input only".into()),
            }
        }
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let mut scanner = Scanner { rest: input, ..Scanner::default() };
        self.0.iter().try_for_each(|part| scanner.part(part))?;
        Some((Value::Float(scanner.seconds()? as f64 + scanner.fraction), input.len() - scanner.rest.len()))
    }
}

/// What the input leaves out is today's date, midnight and the local zone.
#[derive(Default)]
struct Scanner<'a> {
    rest: &'a [u8],
    century: Option<i64>,
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    hour: i64,
    afternoon: Option<bool>,
    minute: i64,
    second: i64,
    fraction: f64,
    zone: Option<i64>,
    since_1970: Option<i64>,
}

impl<'a> Scanner<'a> {
    fn take(&mut self, most: usize, wanted: fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(run_of(self.rest, |byte| wanted(&byte)).min(most));
        self.rest = rest;
        taken
    }

    fn skip_space(&mut self) {
        self.rest = &self.rest[leading_space(self.rest)..];
    }

    fn number(&mut self, digits: usize, least: i64, most: i64) -> Option<i64> {
        self.skip_space();
        let number = str::from_utf8(self.take(digits, u8::is_ascii_digit)).ok()?.parse().ok()?;
        (least..=most).contains(&number).then_some(number)
    }

    fn month(&mut self) -> Option<i64> {
        let name = self.take(usize::MAX, u8::is_ascii_alphabetic).to_ascii_lowercase();
        match name.len() {
            0 => self.number(2, 1, 12),
            1 | 2 => None,
            _ => MONTHS.iter().position(|month| month.as_bytes().starts_with(&name)).map(|index| index as i64 + 1),
        }
    }

    fn part(&mut self, part: &Part) -> Option<()> {
        match *part {
            Part::Byte(b' ') => self.skip_space(),
            Part::Byte(byte) => self.rest = self.rest.strip_prefix(&[byte])?,
            Part::Zone(zone) => self.zone = Some(zone),
            Part::Fraction(places) => {
                let digits = self.take(places, u8::is_ascii_digit);
                self.fraction = digits.iter().rfold(0.0, |sum, digit| (sum + f64::from(digit - b'0')) / 10.0);
            }
            Part::Field(b'a' | b'A' | b'Z') => _ = self.take(usize::MAX, u8::is_ascii_alphabetic),
            Part::Field(b'b' | b'B' | b'h' | b'm') => self.month = Some(self.month()?),
            Part::Field(b'C') => self.century = Some(self.number(2, 0, 99)?),
            Part::Field(b'y') => self.year = Some(self.number(2, 0, 99)?),
            Part::Field(b'Y') => self.year = Some(self.number(4, 0, 9999)?),
            Part::Field(b'd' | b'e') => self.day = Some(self.number(2, 1, 31)?),
            Part::Field(b'H' | b'k' | b'I' | b'l') => self.hour = self.number(2, 0, 23)?,
            Part::Field(b'M') => self.minute = self.number(2, 0, 59)?,
            Part::Field(b'S') => self.second = self.number(2, 0, 60)?,
            Part::Field(b's') => self.since_1970 = Some(self.number(18, 0, i64::MAX)?),
            Part::Field(b'p' | b'P') => {
                self.afternoon = Some(match self.take(2, u8::is_ascii_alphabetic).to_ascii_lowercase().as_slice() {
                    b"a" | b"am" => false,
                    b"p" | b"pm" => true,
                    _ => return None,
                });
            }
            Part::Field(b'z') => {
                let sign = self.take(1, |byte| b"+-".contains(byte)).first().copied().unwrap_or(b'+');
                let mut zone = self.number(4, 0, 2400)?;
                if zone <= 24 && !self.take(1, |&byte| byte == b':').is_empty() {
                    zone = zone * 100 + self.number(2, 0, 59)?;
                }
                self.zone = Some(zone_seconds(sign, zone));
            }
            // Numbers of weeks and of days in the week or year add nothing to a date.
            Part::Field(_) => _ = self.number(4, 0, 9999)?,
        }
        Some(())
    }

    fn seconds(&self) -> Option<i64> {
        if self.since_1970.is_some() {
            return self.since_1970;
        }
        let today = Zoned::now();
        let year = match (self.year.unwrap_or(today.year().into()), self.century) {
            (year, Some(century)) => century * 100 + year % 100,
            (year @ ..69, None) => year + 2000,
            (year @ ..100, None) => year + 1900,
            (year, None) => year,
        };
        let (month, day) = (self.month.map_or(today.month(), |n| n as i8), self.day.map_or(today.day(), |n| n as i8));
        let hour = self.afternoon.map_or(self.hour, |afternoon| self.hour % 12 + 12 * i64::from(afternoon));
        let civil = Date::new(year as i16, month, day).ok()?.at(hour as i8, self.minute as i8, 0, 0);
        let zone = if self.zone.is_some() { TimeZone::UTC } else { TimeZone::system() };
        Some(zone.to_timestamp(civil).ok()?.as_second() + self.second - self.zone.unwrap_or(0))
    }
}
