//! C-style escapes in quoted strings.

use std::borrow::Cow;
use std::fmt::Write;

pub fn unescape(text: &str) -> Cow<'_, [u8]> {
    if !text.bytes().any(|byte| byte == b'\\') {
        return text.as_bytes().into();
    }
    let mut plain = Vec::with_capacity(text.len());
    let mut bytes = text.bytes().peekable();
    while let Some(byte) = bytes.next() {
        let Some(code) = bytes.next_if(|_| byte == b'\\') else {
            plain.push(byte);
            continue;
        };
        let mut digits = |first: u32, radix: u32| {
            let rest =
                std::iter::from_fn(|| char::from(bytes.next_if(|&b| char::from(b).is_digit(radix))?).to_digit(radix));
            rest.take(2).fold(first, |number, digit| number * radix + digit) as u8
        };
        plain.push(match code {
            b'a' => 7,
            b'b' => 8,
            b't' => 9,
            b'n' => 10,
            b'v' => 11,
            b'f' => 12,
            b'r' => 13,
            b'x' => digits(0, 16),
            b'0'..=b'7' => digits(u32::from(code - b'0'), 8),
            other => other,
        });
    }
    plain.into()
}

/// A quoted string that a record file reads back as these bytes.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let _ = match character {
                '"' | '\\' => write!(text, "\\{character}"),
                _ if character.is_ascii_control() => write!(text, "\\x{:02x}", character as u32),
                _ => write!(text, "{character}"),
            };
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_are_those_of_c() {
        assert_eq!(&*unescape(r#"a\r\n\x41B\101\0\"\\\q\"#), b"a\r\nABA\0\"\\q\\");
    }

    #[test]
    fn every_byte_survives_quoting() {
        let bytes: Vec<u8> = (0..=255).collect();
        let quoted = quote(&bytes);
        assert_eq!(&*unescape(&quoted[1..quoted.len() - 1]), bytes);
    }
}
