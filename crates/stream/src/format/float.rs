//! `%f %e %E %g %G`, as C's `printf` and `strtod` have them.

use asynd_port::{Format, Value};

use super::{Converter, Spec, finite, run_of};

pub struct Float(Spec);

impl Float {
    pub fn new(spec: Spec) -> Result<Self, String> {
        spec.refuse_scanned_precision().map(Self)
    }
}

impl Converter for Float {
    fn class(&self) -> Format {
        Format::Float
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let (spec, number) = (&self.0, finite(value)?);
        let (size, precision) = (number.abs(), spec.precision.unwrap_or(6));
        let (mut digits, exponent) = match spec.letter.to_ascii_lowercase() {
            b'f' => (format!("{size:.precision$}"), None),
            b'e' => {
                let (digits, exponent) = scientific(size, precision);
                (digits, Some(exponent))
            }
            _ => general(size, precision.max(1), spec.flags.alternate),
        };
        if spec.flags.alternate && !digits.contains('.') {
            digits.push('.');
        }
        if let Some(exponent) = exponent {
            let letter = if spec.letter.is_ascii_uppercase() { 'E' } else { 'e' };
            digits += &format!("{letter}{exponent:+03}");
        }
        spec.pad_number(spec.sign(number.is_sign_negative()), &digits, spec.flags.zero, output);
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let digits = self.0.digits(input);
        let text = digits.text;
        let (size, length) = hexadecimal(text).or_else(|| decimal(text)).or_else(|| named(text))?;
        Some((Value::Float(if digits.negative { -size } else { size }), digits.offset + length))
    }
}

/// The digits, with one before the point, and the power of ten.
pub fn scientific(size: f64, precision: usize) -> (String, i32) {
    let text = format!("{size:.precision$e}");
    let (digits, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    (digits.to_owned(), exponent.parse().unwrap_or(0))
}

fn general(size: f64, significant: usize, keep_zeros: bool) -> (String, Option<i32>) {
    let (mut digits, exponent) = scientific(size, significant - 1);
    let fixed = (-4..significant as i32).contains(&exponent);
    if fixed {
        digits = format!("{size:.*}", (significant as i32 - 1 - exponent) as usize);
    }
    if !keep_zeros && digits.contains('.') {
        digits.truncate(digits.trim_end_matches('0').trim_end_matches('.').len());
    }
    (digits, (!fixed).then_some(exponent))
}

/// The length of digits with at most one point among them.
fn mantissa(text: &[u8], is_digit: fn(u8) -> bool) -> Option<usize> {
    let whole = run_of(text, is_digit);
    let fraction = text[whole..].strip_prefix(b".").map(|rest| run_of(rest, is_digit));
    (whole + fraction.unwrap_or(0) > 0).then(|| whole + fraction.map_or(0, |digits| digits + 1))
}

/// The length of an exponent that starts with this letter; zero if it has no digits.
fn exponent(text: &[u8], letter: u8) -> usize {
    if text.first().map(u8::to_ascii_lowercase) != Some(letter) {
        return 0;
    }
    let head = 1 + usize::from(matches!(text.get(1), Some(b'+' | b'-')));
    match run_of(&text[head..], |byte| byte.is_ascii_digit()) {
        0 => 0,
        digits => head + digits,
    }
}

fn decimal(text: &[u8]) -> Option<(f64, usize)> {
    let length = mantissa(text, |byte| byte.is_ascii_digit())?;
    let length = length + exponent(&text[length..], b'e');
    Some((str::from_utf8(&text[..length]).ok()?.parse().ok()?, length))
}

fn hexadecimal(text: &[u8]) -> Option<(f64, usize)> {
    let body = text.strip_prefix(b"0x").or_else(|| text.strip_prefix(b"0X"))?;
    let (digits, rest) = body.split_at(mantissa(body, |byte| byte.is_ascii_hexdigit())?);
    let size = digits.iter().filter_map(|&byte| (byte as char).to_digit(16)).fold(0.0, |n, d| n * 16.0 + f64::from(d));
    let places = digits.iter().skip_while(|&&byte| byte != b'.').skip(1).count();
    let power = &rest[..exponent(rest, b'p')];
    let shift: f64 = power.get(1..).map_or(Some(0.0), |text| str::from_utf8(text).ok()?.parse().ok())?;
    Some((size * (shift - 4.0 * places as f64).exp2(), 2 + digits.len() + power.len()))
}

fn named(text: &[u8]) -> Option<(f64, usize)> {
    let names = [("infinity", f64::INFINITY), ("inf", f64::INFINITY), ("nan", f64::NAN)];
    let starts = |name: &str| text.get(..name.len()).is_some_and(|head| head.eq_ignore_ascii_case(name.as_bytes()));
    names.into_iter().find(|(name, _)| starts(name)).map(|(name, value)| (value, name.len()))
}
