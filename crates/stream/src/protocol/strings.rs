//! The strings and numbers that tokens stand for, once user variables are replaced.

use super::arguments::Arguments;
use super::file::argument_number;
use super::token::{Kind, Piece, Token, tokenize};
use crate::format::{Symbol, c_integer};

/// ASCII's names for the bytes 0 to 31.
const CONTROLS: &str = "nul soh stx etx eot enq ack bel bs ht lf vt ff cr so si dle dc1 dc2 dc3 dc4 nak syn etb can em sub esc fs gs rs us";

fn argument<'a>(name: &str, arguments: Arguments<'a>) -> Result<Option<&'a str>, String> {
    arguments.get(argument_number(name).ok_or_else(|| format!("an argument can't use `${name}`"))?)
}

pub fn symbols(tokens: &[Token], arguments: Arguments) -> Result<Vec<Symbol>, String> {
    let (mut result, mut rest) = (Vec::new(), tokens);
    while let Some(token) = rest.split_off_first() {
        match (&token.kind, rest.first()) {
            (Kind::Mark(b','), _) => {}
            // `0x8$1` is one byte, with the argument as its last digit.
            (Kind::Word(word), Some(Token { kind: Kind::Variable(name), spaced: false, .. }))
                if word.starts_with("0x") && word.len() < 4 =>
            {
                let joined = argument(name, arguments)?.map(|digits| byte(&format!("{word}{digits}")));
                result.push(joined.transpose()?.unwrap_or(Symbol::Unknown));
                rest = &rest[1..];
            }
            (Kind::Word(word), _) => result.push(byte(word)?),
            (Kind::Variable(name), _) => match argument(name, arguments)? {
                Some(text) => {
                    let tokens = tokenize(text.as_bytes()).map_err(|(_, message)| message)?;
                    result.extend(symbols(&tokens, Arguments(Some(&[])))?);
                }
                None => result.push(Symbol::Unknown),
            },
            (Kind::Quoted(_, pieces), _) => {
                for piece in pieces {
                    match piece {
                        Piece::Raw(raw) => unescape(raw, &mut result)?,
                        Piece::Variable(name) => match argument(name, arguments)? {
                            Some(text) => unescape(text.as_bytes(), &mut result)?,
                            None => result.push(Symbol::Unknown),
                        },
                    }
                }
            }
            (Kind::Mark(_), _) => return Err(format!("`{}` can't stand in a string outside quotes", token.text())),
        }
    }
    Ok(result)
}

/// The one word that the tokens make; nothing if it depends on an unknown argument.
pub fn word(tokens: &[Token], arguments: Arguments) -> Result<Option<String>, String> {
    let mut text = String::new();
    for token in tokens {
        if token.spaced && !text.is_empty() {
            text.push(' ');
        }
        match &token.kind {
            Kind::Variable(name) => match argument(name, arguments)? {
                Some(value) => text += &value.to_ascii_lowercase(),
                None => return Ok(None),
            },
            _ => text += &token.text(),
        }
    }
    Ok(Some(text))
}

pub fn number(tokens: &[Token], arguments: Arguments) -> Result<u32, String> {
    let Some(text) = word(tokens, arguments)? else { return Ok(0) };
    let number = c_integer(text.as_bytes()).and_then(|number| number.try_into().ok());
    number.ok_or_else(|| format!("expected a whole number from 0 to {}, found `{text}`", u32::MAX))
}

fn byte(word: &str) -> Result<Symbol, String> {
    if let Some(number) = c_integer(word.as_bytes()) {
        let fits = (-128..=255).contains(&number);
        return fits.then_some(Symbol::Code(number as u8)).ok_or_else(|| format!("{word} does not fit in a byte"));
    }
    Ok(Symbol::Code(match word {
        "skip" | "?" => return Ok(Symbol::Any),
        "tab" => b'\t',
        "nl" => b'\n',
        "np" => 0x0C,
        "del" => 0x7F,
        _ => CONTROLS.split(' ').position(|name| name == word).ok_or_else(|| {
            format!("`{word}` is no byte's name or number; are quotes missing around it, or a `;` before it?")
        })? as u8,
    }))
}

fn unescape(mut raw: &[u8], result: &mut Vec<Symbol>) -> Result<(), String> {
    while let Some(&byte) = raw.split_off_first() {
        if byte != b'\\' {
            result.push(Symbol::Plain(byte));
            continue;
        }
        let (symbol, length) = match *raw.first().ok_or("a string can't end with a backslash")? {
            b'?' => (Symbol::Any, 1),
            b'_' => (Symbol::Space, 1),
            b'a' => (Symbol::Code(7), 1),
            b'b' => (Symbol::Code(8), 1),
            b't' => (Symbol::Code(b'\t'), 1),
            b'n' => (Symbol::Code(b'\n'), 1),
            b'r' => (Symbol::Code(b'\r'), 1),
            b'e' => (Symbol::Code(27), 1),
            b'x' => code(&raw[1..], 16, 2).map(|(symbol, digits)| (symbol, digits + 1))?,
            b'0' => code(raw, 8, 4)?,
            b'1'..=b'9' => code(raw, 10, 3)?,
            other => (Symbol::Escaped(other), 1),
        };
        result.push(symbol);
        raw = &raw[length..];
    }
    Ok(())
}

/// The byte that the first digits give, and their count.
fn code(text: &[u8], radix: u32, most: usize) -> Result<(Symbol, usize), String> {
    let digits = text.iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
    match digits.fold((0, 0), |(number, count), digit| (number * radix + digit, count + 1)) {
        (_, 0) => Err("a hexadecimal digit must follow `\\x`".into()),
        (number @ ..=255, count) => Ok((Symbol::Code(number as u8), count)),
        (_, count) => Err(format!("`\\{}` does not fit in a byte", text[..count].escape_ascii())),
    }
}
