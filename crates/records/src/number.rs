//! Numbers, converted as EPICS base converts them on x86-64.

use asynd_port::{Array, Element, Text, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    Int(i64),
    Float(f64),
}

/// C's cast, which gives the lowest value for what doesn't fit.
#[inline]
pub(crate) fn truncate_i32(number: f64) -> i32 {
    if number > -2_147_483_649.0 && number < 2_147_483_648.0 { number as i32 } else { i32::MIN }
}

#[inline]
pub(crate) fn truncate_i64(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

impl Number {
    pub(crate) fn of(value: &Value) -> Option<Self> {
        match value {
            Value::Int(number) => Some(Self::Int(*number)),
            Value::Enum(index) => Some(Self::Int((*index).into())),
            Value::Float(number) => Some(Self::Float(*number)),
            Value::Text(_) | Value::Array(_) => None,
        }
    }

    #[inline]
    pub fn float(self) -> f64 {
        match self {
            Self::Int(number) => number as f64,
            Self::Float(number) => number,
        }
    }

    #[inline]
    pub fn int(self) -> i64 {
        match self {
            Self::Int(number) => number,
            Self::Float(number) => truncate_i64(number),
        }
    }

    #[inline]
    pub fn cast(self, to: Element) -> Self {
        let whole = match (self, to) {
            (_, Element::F64 | Element::Text) => return Self::Float(self.float()),
            (_, Element::F32) => return Self::Float(narrow(self.float()).into()),
            (Self::Int(number), _) => number,
            (Self::Float(number), Element::U64) if number >= 0.0 => number as u64 as i64,
            (Self::Float(number), Element::U32 | Element::I64 | Element::U64) => truncate_i64(number),
            (Self::Float(number), _) => truncate_i32(number).into(),
        };
        Self::Int(match to {
            Element::I8 => (whole as i8).into(),
            Element::U8 => (whole as u8).into(),
            Element::I16 => (whole as i16).into(),
            Element::U16 => (whole as u16).into(),
            Element::I32 => (whole as i32).into(),
            Element::U32 => (whole as u32).into(),
            _ => whole,
        })
    }

    /// Whether a cast loses no more than the fraction.
    pub(crate) fn fits(self, to: Element) -> bool {
        match (self, to.range()) {
            (Self::Int(number), Some((low, high))) => (low..=high).contains(&number),
            (Self::Float(number), Some((low, high))) => number.trunc() >= low as f64 && number < high as f64 + 1.0,
            (_, None) => to != Element::F32 || !self.float().is_finite() || self.float().abs() <= f32::MAX.into(),
        }
    }

    /// A number at the start of a text, which may go on with a unit. An empty text is zero.
    pub(crate) fn parse(text: &[u8], to: Element) -> Option<Self> {
        if text.is_empty() {
            return Some(Self::Int(0).cast(to));
        }
        let Some((low, high)) = to.range() else {
            return parse_float(text).map(|(number, _)| Self::Float(number).cast(to));
        };
        let whole = parse_integer(text);
        if to == Element::U32 && whole.is_none_or(|(_, rest)| matches!(rest.first(), Some(b'.' | b'e' | b'E'))) {
            let number = Self::Float(parse_float(text)?.0);
            return if number.fits(to) { Some(number.cast(to)) } else { Some(Self::Int(whole?.0 as i64).cast(to)) };
        }
        let high = if to == Element::U64 { u64::MAX.into() } else { i128::from(high) };
        // Unsigned types take negative numbers too, as C does.
        let low = if low == 0 { -high - 1 } else { low.into() };
        whole.filter(|(number, _)| (low..=high).contains(number)).map(|(number, _)| Self::Int(number as i64).cast(to))
    }

    pub(crate) fn text(self, precision: i16, single: bool) -> Text {
        let text = match self {
            Self::Int(number) => number.to_string(),
            Self::Float(number) => fixed(number, precision as u16 as usize, single),
        };
        Text::from_slice(text.as_bytes())
    }
}

impl From<Number> for Value {
    #[inline]
    fn from(number: Number) -> Self {
        match number {
            Number::Int(number) => Self::Int(number),
            Number::Float(number) => Self::Float(number),
        }
    }
}

/// Keeps finite numbers finite and others than zero from becoming zero.
fn narrow(number: f64) -> f32 {
    match number == 0.0 || !number.is_finite() {
        true => number as f32,
        false => number.abs().clamp(f32::MIN_POSITIVE.into(), f32::MAX.into()).copysign(number) as f32,
    }
}

#[inline]
pub(crate) fn element_number(array: &Array, index: usize, to: Element) -> Option<Number> {
    match array {
        Array::Text(items) => Number::parse(items.get(index)?, to),
        Array::U64(items) if to.range().is_none() => Some(Number::Float(*items.get(index)? as f64).cast(to)),
        _ => Some(Number::of(&array.get(index)?)?.cast(to)),
    }
}

pub(crate) fn element_text(array: &Array, index: usize, precision: i16) -> Option<Text> {
    match (array, array.get(index)?) {
        (_, Value::Text(text)) => Some(text),
        (Array::U64(items), _) => Some(Text::from_slice(items[index].to_string().as_bytes())),
        (_, other) => Some(Number::of(&other)?.text(precision, array.element() == Element::F32)),
    }
}

fn sign(text: &[u8]) -> (bool, &[u8]) {
    match text.trim_ascii_start() {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] | rest => (false, rest),
    }
}

/// As C's `strtol` with base 0; also gives what follows.
pub(crate) fn parse_integer(text: &[u8]) -> Option<(i128, &[u8])> {
    let (negative, text) = sign(text);
    let (radix, text) = match text {
        [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => (16, &text[2..]),
        [b'0', ..] => (8, text),
        _ => (10, text),
    };
    let (digits, rest) = text.split_at(text.iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count());
    let number = i128::from(u64::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?);
    Some((if negative { -number } else { number }, rest.trim_ascii_start()))
}

/// As C's `strtod`; also gives what follows.
pub(crate) fn parse_float(text: &[u8]) -> Option<(f64, &[u8])> {
    let (negative, text) = sign(text);
    let word = |word: &str| text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()));
    let digits = |from: usize| from + text[from..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (number, rest) = if word("0x") {
        parse_integer(text).map(|(number, rest)| (number as f64, rest))?
    } else if let Some(name) = ["infinity", "inf", "nan"].into_iter().find(|name| word(name)) {
        (name.parse().ok()?, &text[name.len()..])
    } else {
        let mut end = digits(0);
        if text.get(end) == Some(&b'.') {
            end = digits(end + 1);
        }
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] = text[end..] {
            end = digits(end + 2);
        }
        (str::from_utf8(&text[..end]).ok()?.parse().ok().filter(|number: &f64| number.is_finite())?, &text[end..])
    };
    Some((if negative { -number } else { number }, rest.trim_ascii_start()))
}

/// A whole text as a number.
pub(crate) fn parse_exact(text: &[u8]) -> Option<f64> {
    parse_float(text).filter(|(_, rest)| rest.is_empty()).map(|(number, _)| number)
}

/// As C's `%e`.
pub fn exponential(number: f64, precision: usize) -> String {
    let text = format!("{number:.precision$e}");
    let Some((mantissa, exponent)) = text.split_once('e') else { return text.to_lowercase() };
    format!("{mantissa}e{:+03}", exponent.parse::<i32>().unwrap_or(0))
}

fn fixed(number: f64, precision: usize, single: bool) -> String {
    let size = number.abs();
    if precision > 8 || size > 1e16 || (single && size >= 1e8) {
        let precision = precision.min(if single { 12 } else { 17 });
        return format!("{:>1$}", exponential(number, precision), precision + 7 - usize::from(single));
    }
    if number.is_nan() || size > 1e7 {
        return format!("{number:.0$}", precision.min(3)).to_lowercase();
    }
    // Halves round away from zero, judged by one more digit.
    let scale = 10_i64.pow(precision as u32);
    let finer = if single {
        (size.fract() as f32 * scale as f32 * 10.0) as i64
    } else {
        (size.fract() * scale as f64 * 10.0) as i64
    };
    let units = size as i64 * scale + (finer + 5) / 10;
    let sign = if number < 0.0 { "-" } else { "" };
    match precision {
        0 => format!("{sign}{units}"),
        _ => format!("{sign}{}.{:0precision$}", units / scale, units % scale),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn texts_become_numbers_as_in_c() {
        let parse = |text: &str, to| Number::parse(text.as_bytes(), to);
        assert_eq!(parse(" 0x1F V", Element::I32), Some(Number::Int(31)));
        assert_eq!(parse("010", Element::I32), Some(Number::Int(8)));
        assert_eq!(parse("1e3", Element::U32), Some(Number::Int(1000)));
        assert_eq!(parse("-.5e+1x", Element::F64), Some(Number::Float(-5.0)));
        assert_eq!((parse("128", Element::I8), parse("x", Element::F64), parse(".", Element::F64)), (None, None, None));
    }

    #[test]
    fn numbers_become_texts_as_in_base() {
        let text =
            |number, precision| String::from_utf8(Number::Float(number).text(precision, false).to_vec()).unwrap();
        assert_eq!(
            [text(2.5, 0), text(-0.996, 2), text(1e8, 6), text(1e20, 2)],
            ["3", "-1.00", "100000000.000", " 1.00e+20"]
        );
    }
}
