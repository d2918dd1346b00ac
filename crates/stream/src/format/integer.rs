//! `%d %i %u %o %x %X`.

use asynd_port::{Format, Value};

use super::{Converter, Spec, run_of, whole};

pub struct Integer(Spec);

impl Integer {
    pub fn new(spec: Spec) -> Result<Self, String> {
        spec.refuse_scanned_precision().map(Self)
    }

    fn signed(&self) -> bool {
        matches!(self.0.letter, b'd' | b'i')
    }
}

impl Converter for Integer {
    fn class(&self) -> Format {
        Format::Int
    }

    fn prints_bits(&self) -> bool {
        let signed_by_flag = matches!(self.0.letter, b'x' | b'o') && (self.0.flags.left || self.0.flags.sign);
        !self.signed() && !signed_by_flag
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let (spec, number) = (&self.0, whole(value)?);
        let mut bits = if self.signed() { number.unsigned_abs() } else { number as u64 };
        // Unlike `printf`, a hexadecimal format keeps only as many digits as its width.
        if matches!(spec.letter, b'x' | b'X') && (1..16).contains(&spec.width) {
            bits &= (1 << (4 * spec.width)) - 1;
        }
        let length = spec.precision.unwrap_or(1);
        let digits = match spec.letter {
            _ if bits == 0 && length == 0 => String::new(),
            b'o' => format!("{bits:0length$o}"),
            b'x' => format!("{bits:0length$x}"),
            b'X' => format!("{bits:0length$X}"),
            _ => format!("{bits:0length$}"),
        };
        let prefix = match spec.letter {
            _ if self.signed() => spec.sign(number < 0),
            b'o' if spec.flags.alternate && !digits.starts_with('0') => "0",
            b'x' if spec.flags.alternate && bits != 0 => "0x",
            b'X' if spec.flags.alternate && bits != 0 => "0X",
            _ => "",
        };
        spec.pad_number(prefix, &digits, spec.flags.zero && spec.precision.is_none(), output);
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let (spec, digits) = (&self.0, self.0.digits(input));
        if digits.negative && !self.signed() && (spec.letter == b'u' || !spec.flags.left) {
            return None;
        }
        let prefixed = matches!(digits.text, [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit());
        let (radix, prefix) = match spec.letter {
            b'x' | b'X' | b'i' if prefixed => (16, 2),
            b'x' | b'X' => (16, 0),
            b'o' => (8, 0),
            b'i' if digits.text.starts_with(b"0") => (8, 0),
            _ => (10, 0),
        };
        let text = &digits.text[prefix..];
        let text = &text[..run_of(text, |byte| (byte as char).is_digit(radix))];
        let size = u64::from_str_radix(str::from_utf8(text).ok()?, radix).ok()?;
        let number = match digits.negative {
            true => 0i64.checked_sub_unsigned(size)?,
            false if self.signed() && radix == 10 => size.try_into().ok()?,
            false => size as i64,
        };
        Some((Value::Int(number), digits.offset + prefix + text.len()))
    }
}
