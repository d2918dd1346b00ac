//! A protocol file's words, strings and punctuation.

/// An error and its line.
pub type Problem = (u32, String);

const PUNCTUATION: &[u8] = b",;{}=()";

#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    /// With its escapes as they were written.
    Raw(Vec<u8>),
    Variable(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// In lower case.
    Word(String),
    /// With the quote that encloses it.
    Quoted(u8, Vec<Piece>),
    Variable(String),
    Mark(u8),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Token {
    pub kind: Kind,
    pub line: u32,
    /// White space or a comment comes before it.
    pub spaced: bool,
}

impl Token {
    /// The token as it was written, which is what it becomes inside quotes.
    pub fn pieces(&self) -> Vec<Piece> {
        match &self.kind {
            Kind::Word(word) => vec![Piece::Raw(word.clone().into_bytes())],
            Kind::Mark(mark) => vec![Piece::Raw(vec![*mark])],
            Kind::Variable(name) => vec![Piece::Variable(name.clone())],
            Kind::Quoted(quote, pieces) => {
                let quote = [Piece::Raw(vec![*quote])];
                [&quote, &pieces[..], &quote].concat()
            }
        }
    }

    pub fn text(&self) -> String {
        let text = |piece: &Piece| match piece {
            Piece::Raw(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            Piece::Variable(name) => format!("${name}"),
        };
        self.pieces().iter().map(text).collect()
    }

    /// About how many bytes it holds.
    pub fn size(&self) -> usize {
        match &self.kind {
            Kind::Word(text) | Kind::Variable(text) => text.len() + 1,
            Kind::Quoted(_, pieces) => pieces.iter().map(Piece::size).sum::<usize>() + 1,
            Kind::Mark(_) => 1,
        }
    }
}

impl Piece {
    pub fn size(&self) -> usize {
        match self {
            Self::Raw(bytes) => bytes.len() + 1,
            Self::Variable(name) => name.len() + 1,
        }
    }
}

pub fn tokenize(text: &[u8]) -> Result<Vec<Token>, Problem> {
    let mut lexer = Lexer { rest: text };
    let (mut tokens, mut line, mut spaced) = (Vec::new(), 1, false);
    while let Some(&byte) = lexer.rest.first() {
        if byte == b'#' {
            lexer.take_until(|byte| byte == b'\n');
        } else if is_space(byte) {
            lexer.take();
            line += u32::from(byte == b'\n');
            spaced = true;
        } else {
            let kind = lexer.token(byte).map_err(|message| (line, message.to_owned()))?;
            tokens.push(Token { kind, line, spaced: std::mem::take(&mut spaced) });
        }
    }
    Ok(tokens)
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0B
}

fn ends_word(byte: u8) -> bool {
    is_space(byte) || PUNCTUATION.contains(&byte) || b"#$'\"".contains(&byte)
}

struct Lexer<'a> {
    rest: &'a [u8],
}

impl<'a> Lexer<'a> {
    fn take(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn take_until(&mut self, end: impl Fn(u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(self.rest.iter().position(|&byte| end(byte)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn word(&mut self, end: impl Fn(u8) -> bool) -> String {
        String::from_utf8_lossy(self.take_until(end)).to_ascii_lowercase()
    }

    fn token(&mut self, first: u8) -> Result<Kind, &'static str> {
        if !ends_word(first) {
            return Ok(Kind::Word(self.word(ends_word)));
        }
        self.take();
        Ok(match first {
            b'$' => Kind::Variable(self.variable()?),
            b'"' | b'\'' => Kind::Quoted(first, self.quoted(first)?),
            mark => Kind::Mark(mark),
        })
    }

    /// The name after a `$`.
    fn variable(&mut self) -> Result<String, &'static str> {
        let name = match self.rest.first() {
            Some(&digit @ b'0'..=b'9') => {
                self.take();
                char::from(digit).to_string()
            }
            Some(b'{') => {
                self.take();
                let name = self.word(ends_word);
                self.take().filter(|&byte| byte == b'}').map(|_| name).ok_or("`${` lacks its closing `}`")?
            }
            _ => self.word(|byte| ends_word(byte) || b"+-*/\\%".contains(&byte)),
        };
        if name.is_empty() {
            Err("a variable's name must follow `$`; a literal `$` in quotes has no `\\`")
        } else {
            Ok(name)
        }
    }

    fn quoted(&mut self, quote: u8) -> Result<Vec<Piece>, &'static str> {
        const UNCLOSED: &str = "the string lacks its closing quote on this line";
        let (mut pieces, mut raw) = (Vec::new(), Vec::new());
        loop {
            match self.take().filter(|&byte| byte != b'\n').ok_or(UNCLOSED)? {
                b'\\' => match self.take().filter(|&byte| byte != b'\n').ok_or(UNCLOSED)? {
                    b'$' => pieces.extend([Piece::Raw(std::mem::take(&mut raw)), Piece::Variable(self.variable()?)]),
                    escaped => raw.extend([b'\\', escaped]),
                },
                byte if byte == quote => break,
                byte => raw.push(byte),
            }
        }
        pieces.push(Piece::Raw(raw));
        Ok(pieces)
    }
}
