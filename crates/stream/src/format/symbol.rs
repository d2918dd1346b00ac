//! A protocol string after its escapes and variables are resolved, and before its formats are.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symbol {
    /// Written as itself, so it may be part of a format's syntax.
    Plain(u8),
    /// Written after a backslash, which only regular expressions give a meaning: `\d`.
    Escaped(u8),
    /// Written as a number or a name: `\x0d`, `\r`, `CR`.
    Code(u8),
    /// `\?` or `SKIP`.
    Any,
    /// `\_`.
    Space,
    /// A protocol argument, in a file that is checked without its records.
    Unknown,
}

impl Symbol {
    pub fn byte(self) -> u8 {
        match self {
            Self::Plain(byte) | Self::Escaped(byte) | Self::Code(byte) => byte,
            Self::Any | Self::Unknown => b'?',
            Self::Space => b' ',
        }
    }
}

pub struct Cursor<'a> {
    symbols: &'a [Symbol],
    position: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(symbols: &'a [Symbol]) -> Self {
        Self { symbols, position: 0 }
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn peek(&self) -> Option<Symbol> {
        self.symbols.get(self.position).copied()
    }

    pub fn take(&mut self) -> Option<Symbol> {
        self.peek().inspect(|_| self.position += 1)
    }

    /// Takes this plain character if it comes next.
    pub fn eat(&mut self, byte: u8) -> bool {
        self.peek() == Some(Symbol::Plain(byte)) && self.take().is_some()
    }

    /// Takes the digits that come next. A number too large is held at the largest.
    pub fn number(&mut self) -> Option<usize> {
        let mut number = None;
        while let Some(Symbol::Plain(digit @ b'0'..=b'9')) = self.peek() {
            number = Some(number.unwrap_or(0usize).saturating_mul(10).saturating_add((digit - b'0').into()));
            self.position += 1;
        }
        number
    }

    /// Takes everything up to and with this plain character, and gives what was before it.
    pub fn until(&mut self, end: u8) -> Result<&'a [Symbol], String> {
        let rest = &self.symbols[self.position..];
        let length = rest.iter().position(|&symbol| symbol == Symbol::Plain(end));
        self.position += length.map_or(rest.len(), |length| length + 1);
        length.map(|length| &rest[..length]).ok_or_else(|| format!("the format lacks its closing `{}`", end as char))
    }

    pub fn bytes_until(&mut self, end: u8) -> Result<Vec<u8>, String> {
        Ok(self.until(end)?.iter().map(|symbol| symbol.byte()).collect())
    }
}
