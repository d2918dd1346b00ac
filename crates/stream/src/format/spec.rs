//! What all formats share: flags, width and precision.

use super::{Cursor, Symbol, leading_space};

const MAX_SCANNED_WIDTH: usize = 1 << 30;
const MAX_PRINTED_WIDTH: usize = 65_535;
const MAX_PRECISION: usize = 32_767;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Print,
    Scan,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Flags {
    /// `-`
    pub left: bool,
    /// `+`
    pub sign: bool,
    /// A space.
    pub space: bool,
    /// `#`
    pub alternate: bool,
    /// `0`
    pub zero: bool,
    /// `*`
    pub skip: bool,
    /// `?`
    pub optional: bool,
    /// `=`
    pub compare: bool,
    /// `!`
    pub exact: bool,
}

impl Flags {
    fn flag(&mut self, character: u8) -> Option<&mut bool> {
        Some(match character {
            b'-' => &mut self.left,
            b'+' => &mut self.sign,
            b' ' => &mut self.space,
            b'#' => &mut self.alternate,
            b'0' => &mut self.zero,
            b'*' => &mut self.skip,
            b'?' => &mut self.optional,
            b'=' => &mut self.compare,
            b'!' => &mut self.exact,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub flags: Flags,
    /// Zero where none is given.
    pub width: usize,
    pub precision: Option<usize>,
    pub letter: u8,
    /// An input format with `=` prints.
    pub usage: Use,
}

/// A number's digits, found behind its white space and sign.
pub(super) struct Digits<'a> {
    pub negative: bool,
    pub offset: usize,
    /// The input from `offset`, as far as the width allows.
    pub text: &'a [u8],
}

impl Spec {
    pub(super) fn plain(letter: u8) -> Self {
        Self { flags: Flags::default(), width: 0, precision: None, letter, usage: Use::Scan }
    }

    pub fn parse(cursor: &mut Cursor, mut usage: Use) -> Result<Self, String> {
        let mut flags = Flags::default();
        while let Some(Symbol::Plain(character)) = cursor.peek()
            && let Some(flag) = flags.flag(character)
        {
            if usage == Use::Print && b"*?=!".contains(&character) {
                return Err(format!("the flag `{}` is for input formats only", character as char));
            }
            *flag = true;
            cursor.take();
        }
        if flags.compare {
            usage = Use::Print;
        }
        let width = cursor.number().unwrap_or(0);
        let precision = cursor.eat(b'.').then(|| cursor.number());
        let Some(Symbol::Plain(letter)) = cursor.take() else {
            return Err("the format lacks its converter; a literal percent sign is `%%`".into());
        };
        let precision = precision.map(|digits| digits.ok_or("a number must follow the `.` in a format")).transpose()?;
        let max_width = if usage == Use::Print { MAX_PRINTED_WIDTH } else { MAX_SCANNED_WIDTH };
        if width > max_width || precision > Some(MAX_PRECISION) {
            return Err(format!("a format's width is at most {max_width} and its precision {MAX_PRECISION}"));
        }
        Ok(Self { flags, width, precision, letter, usage })
    }

    pub(super) fn refuse_flags(mut self, refused: &str) -> Result<Self, String> {
        match refused.bytes().find(|&character| self.flags.flag(character).is_some_and(|flag| *flag)) {
            Some(flag) => Err(format!("%{} does not take the flag `{}`", self.letter as char, flag as char)),
            None => Ok(self),
        }
    }

    pub(super) fn refuse_scanned_precision(self) -> Result<Self, String> {
        if self.usage == Use::Scan && self.precision.is_some() {
            return Err(format!("%{} takes no precision in input", self.letter as char));
        }
        Ok(self)
    }

    pub(super) fn refuse_printing(self) -> Result<Self, String> {
        match self.usage {
            Use::Print => Err(format!("%{} is for input only", self.letter as char)),
            Use::Scan => Ok(self),
        }
    }

    /// As much of the input as the width allows.
    pub(super) fn window<'a>(&self, input: &'a [u8]) -> &'a [u8] {
        if self.width == 0 { input } else { &input[..self.width.min(input.len())] }
    }

    /// Leading white space counts to the width only with the space flag; `#` allows more of it after the sign.
    pub(super) fn digits<'a>(&self, input: &'a [u8]) -> Digits<'a> {
        let start = if self.flags.space { 0 } else { leading_space(input) };
        let field = self.window(&input[start..]);
        let mut used = leading_space(field);
        let negative = field.get(used) == Some(&b'-');
        used += usize::from(matches!(field.get(used), Some(b'+' | b'-')));
        if self.flags.alternate {
            used += leading_space(&field[used..]);
        }
        Digits { negative, offset: start + used, text: &field[used..] }
    }

    pub(super) fn sign(&self, negative: bool) -> &'static str {
        match self.flags {
            _ if negative => "-",
            Flags { sign: true, .. } => "+",
            Flags { space: true, .. } => " ",
            _ => "",
        }
    }

    /// Prints the text, filled up to the width on the side that `-` selects.
    pub(super) fn pad(&self, text: &[u8], filler: u8, output: &mut Vec<u8>) {
        let filling = std::iter::repeat_n(filler, self.width.saturating_sub(text.len()));
        if self.flags.left {
            output.extend(text.iter().copied().chain(filling));
        } else {
            output.extend(filling.chain(text.iter().copied()));
        }
    }

    /// As `printf` does it: zeros go between the prefix and the digits, spaces around both.
    pub(super) fn pad_number(&self, prefix: &str, digits: &str, zeros: bool, output: &mut Vec<u8>) {
        let length = if zeros && !self.flags.left { self.width.saturating_sub(prefix.len()) } else { 0 };
        self.pad(format!("{prefix}{digits:0>length$}").as_bytes(), b' ', output);
    }
}
