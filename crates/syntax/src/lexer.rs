//! The tokens that record, substitution and access files share.

use std::sync::Arc;

use crate::{Diagnostic, File, Place};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Token<'a> {
    Word(&'a str),
    /// Without the quotes, with the escapes.
    Quoted(&'a str),
    Mark(u8),
    Unclosed,
    End,
}

#[derive(Clone)]
pub(crate) struct Lexer<'a> {
    text: &'a str,
    at: usize,
    /// Follows the token that was read or peeked at last.
    pub place: Place,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, file: &Arc<File>) -> Self {
        Self { text, at: 0, place: file.at(1) }
    }

    /// The first byte of the next token.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b'\n' => self.place.line += 1,
                b'#' => self.at += self.text[self.at..].find('\n').unwrap_or(self.text.len() - self.at) - 1,
                // Includes the end-of-file byte of DOS editors.
                0..=b' ' => {}
                byte => return Some(byte),
            }
            self.at += 1;
        }
    }

    #[inline]
    pub fn take(&mut self, mark: u8) -> bool {
        let found = self.peek() == Some(mark);
        self.at += usize::from(found);
        found
    }

    #[inline]
    pub fn next(&mut self) -> Token<'a> {
        let Some(first) = self.peek() else { return Token::End };
        let (bytes, start) = (self.text.as_bytes(), self.at);
        self.at += 1;
        match first {
            b'(' | b')' | b'{' | b'}' | b',' | b'=' => Token::Mark(first),
            b'"' | b'\'' => loop {
                self.at += bytes[self.at..]
                    .iter()
                    .take_while(|&&byte| byte != first && byte != b'\\' && byte != b'\n')
                    .count();
                match bytes.get(self.at) {
                    None | Some(b'\n') => break Token::Unclosed,
                    Some(b'\\') if bytes.get(self.at + 1).is_some_and(|&next| next != b'\n') => self.at += 2,
                    Some(&byte) => {
                        self.at += 1;
                        if byte == first {
                            break Token::Quoted(&self.text[start + 1..self.at - 1]);
                        }
                    }
                }
            },
            _ => {
                self.at += bytes[self.at..].iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
                // A macro that is still unexpanded belongs to the word.
                let mut open = 0;
                while let Some(&byte) = bytes.get(self.at) {
                    match byte {
                        b'(' | b'{' if bytes[self.at - 1] == b'$' => open += 1,
                        b')' | b'}' if open > 0 => open -= 1,
                        b'\n' => break,
                        0..=b' ' | b'(' | b')' | b'{' | b'}' | b',' | b'=' | b'"' | b'#' if open == 0 => break,
                        _ => {}
                    }
                    self.at += 1;
                }
                Token::Word(&self.text[start..self.at])
            }
        }
    }

    pub fn unexpected(&self, token: Token, wanted: &str) -> Diagnostic {
        let found = match token {
            Token::Word(text) | Token::Quoted(text) => format!("`{}`", text.chars().take(60).collect::<String>()),
            Token::Mark(mark) => format!("`{}`", char::from(mark)),
            Token::Unclosed => {
                return self.place.error("this string has no closing quote").help("close it on its line");
            }
            Token::End => "the end of the file".into(),
        };
        self.place.error(format!("expected {wanted}, found {found}"))
    }

    /// An error names the line where the mark is missing, and leaves the token in its place unread.
    #[inline]
    pub fn expect(&mut self, mark: u8) -> Result<(), Diagnostic> {
        let line = self.place.line;
        if self.take(mark) {
            return Ok(());
        }
        let mut ahead = self.clone();
        let token = ahead.next();
        ahead.place.line = line;
        Err(ahead.unexpected(token, &format!("`{}`", char::from(mark))))
    }

    /// A word or a quoted string.
    #[inline]
    pub fn string(&mut self, wanted: &str) -> Result<&'a str, Diagnostic> {
        match self.next() {
            Token::Word(text) | Token::Quoted(text) => Ok(text),
            other => Err(self.unexpected(other, wanted)),
        }
    }

    /// Strings up to the closing mark; commas between them are optional.
    pub fn list(&mut self, closer: u8) -> Result<Vec<&'a str>, Diagnostic> {
        let mut items = Vec::new();
        while !self.take(closer) {
            if !self.take(b',') {
                items.push(self.string(&format!("a value or `{}`", char::from(closer)))?);
            }
        }
        Ok(items)
    }

    /// A JSON object or array, without its white space and comments.
    pub fn json(&mut self) -> Result<String, Diagnostic> {
        let (start, mut json, mut depth) = (self.place.clone(), String::new(), 0);
        let unclosed = || start.error("this JSON value is not closed").help("add the missing `}` or `]`");
        loop {
            let first = self.peek().ok_or_else(unclosed)?;
            let from = self.at;
            match first {
                b'"' | b'\'' if self.next() == Token::Unclosed => return Err(unclosed()),
                b'"' | b'\'' => {}
                _ => self.at += self.text[from..].chars().next().map_or(1, char::len_utf8),
            }
            json.push_str(&self.text[from..self.at]);
            depth += i32::from(matches!(first, b'{' | b'[')) - i32::from(matches!(first, b'}' | b']'));
            if depth == 0 {
                return Ok(json);
            }
        }
    }

    /// After an error: goes on to the next word before a parenthesis that `resumes` accepts, or to a closing brace.
    pub fn recover(&mut self, resumes: fn(&str) -> bool) {
        loop {
            let before = (self.at, self.place.line);
            match self.next() {
                Token::Word(word) if !(resumes(word) && self.peek() == Some(b'(')) => {}
                Token::Word(_) | Token::Mark(b'}') | Token::End => return (self.at, self.place.line) = before,
                _ => {}
            }
        }
    }
}
