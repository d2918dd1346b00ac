//! Format converters: `%[(field)][flags][width][.precision]letter`, one file for each.

mod bcd;
mod binary;
mod characters;
mod charset;
mod checksum;
mod choice;
mod float;
mod integer;
mod mantissa;
mod pattern;
mod raw;
mod raw_float;
mod spec;
mod string;
mod substitution;
mod symbol;
mod timestamp;

use asynd_port::{Format, Value};

pub use checksum::Checksum;
pub use spec::{Spec, Use};
pub use substitution::Substitution;
pub use symbol::{Cursor, Symbol};

/// Turns one value into bytes, or back.
pub trait Converter: Send + Sync {
    fn class(&self) -> Format;

    /// Whether a negative number prints as its bits, so that it matters how many it has.
    fn prints_bits(&self) -> bool {
        false
    }

    fn print(&self, _value: &Value, _output: &mut Vec<u8>) -> Result<(), String> {
        Err("this format is for input only".into())
    }

    /// The value at the start of the input, and how many bytes it took.
    fn scan(&self, input: &[u8]) -> Option<(Value, usize)>;
}

pub enum Parsed {
    Value(Box<dyn Converter>),
    Checksum(Checksum),
    Substitution(Substitution),
}

/// Reads what follows the letter of `spec`, if its converter takes more.
pub fn parse(spec: Spec, cursor: &mut Cursor) -> Result<Parsed, String> {
    fn value(converter: impl Converter + 'static) -> Parsed {
        Parsed::Value(Box::new(converter))
    }
    match spec.letter {
        b'f' | b'e' | b'E' | b'g' | b'G' => float::Float::new(spec).map(value),
        b'd' | b'i' | b'u' | b'o' | b'x' | b'X' => integer::Integer::new(spec).map(value),
        b's' => string::Word::new(spec).map(value),
        b'c' => characters::Characters::new(spec).map(value),
        b'[' => charset::Charset::parse(spec, cursor).map(value),
        b'{' => choice::Choice::parse(spec, cursor).map(value),
        b'b' | b'B' => binary::Binary::parse(spec, cursor).map(value),
        b'r' => Ok(value(raw::Raw(spec))),
        b'R' => raw_float::RawFloat::new(spec).map(value),
        b'D' => Ok(value(bcd::Bcd(spec))),
        b'm' => Ok(value(mantissa::Mantissa(spec))),
        b'T' => timestamp::Time::parse(cursor).map(value),
        b'/' if spec.flags.alternate => Substitution::parse(spec, cursor).map(Parsed::Substitution),
        b'/' => pattern::Pattern::parse(spec, cursor).map(value),
        b'<' => Checksum::parse(spec, cursor).map(Parsed::Checksum),
        b'l' | b'h' => Err("formats take no `l` or `h`: %f and %d serve all sizes".into()),
        letter => Err(format!("there is no converter `%{}`; a literal percent sign is `%%`", letter.escape_ascii())),
    }
}

/// How many bytes at the start are white space, as C's `isspace` sees it.
pub fn leading_space(input: &[u8]) -> usize {
    run_of(input, is_space)
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn run_of(input: &[u8], wanted: impl Fn(u8) -> bool) -> usize {
    input.iter().take_while(|&&byte| wanted(byte)).count()
}

/// A device may read `nan` as zero, or as anything, so it is never sent.
fn finite(value: &Value) -> Result<f64, String> {
    let number = value.as_f64().ok_or("the value is no number")?;
    if number.is_finite() { Ok(number) } else { Err(format!("{number} can't be sent")) }
}

fn whole(value: &Value) -> Result<i64, String> {
    value.as_i64().ok_or_else(|| "the value is no integer".into())
}

/// An integer as C's `strtol` reads it in base 0: decimal, `0x` hexadecimal or `0` octal.
pub fn c_integer(text: &[u8]) -> Option<i64> {
    let (value, length) = integer::Integer::new(Spec::plain(b'i')).ok()?.scan(text)?;
    value.as_i64().filter(|_| length == text.len())
}
