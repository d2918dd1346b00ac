//! A protocol file's structure: variables, protocols and handlers. Commands stay tokens until their arguments are known.

use std::collections::HashMap;
use std::iter::Peekable;
use std::path::Path;
use std::sync::Arc;

use asynd_syntax::{Diagnostic, Source};

use super::token::{Kind, Piece, Problem, Token, tokenize};

const MAX_FILE_BYTES: usize = 4 << 20;
/// Of one command or variable, with all variables in it replaced.
const MAX_VALUE_BYTES: usize = 1 << 16;
const MAX_VARIABLES: usize = 1000;
const MAX_PROTOCOLS: usize = 10_000;

/// `name tokens;` or `name = tokens;`.
pub struct Statement {
    pub name: String,
    pub line: u32,
    pub tokens: Vec<Token>,
}

pub struct Handler {
    pub line: u32,
    pub commands: Vec<Statement>,
}

/// What is in force at one place in the file.
#[derive(Clone, Default)]
pub struct Scope {
    pub variables: Arc<HashMap<String, Arc<Statement>>>,
    pub handlers: Arc<HashMap<String, Arc<Handler>>>,
}

pub struct Definition {
    pub line: u32,
    /// As at the protocol's end: a local variable holds for the commands before it too.
    pub scope: Scope,
    pub commands: Vec<Statement>,
}

pub struct File {
    pub(super) source: Source,
    pub(super) protocols: HashMap<String, Definition>,
    /// As at the file's end.
    pub(super) scope: Scope,
}

impl File {
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        let source = Source::read(path)?;
        // A `°` in a Latin-1 file is one byte on the wire, so such a file's strings must not become UTF-8.
        let latin = |bytes: &Vec<u8>| str::from_utf8(bytes).is_err() && !bytes.contains(&0);
        let original = (!source.text.is_ascii()).then(|| std::fs::read(path).ok()).flatten().filter(latin);
        let bytes = original.map_or_else(|| source.text.clone().into_bytes(), |bytes| with_line_feeds(&bytes));
        Self::parse(source, &bytes)
    }

    pub fn from_source(source: Source) -> Result<Self, Diagnostic> {
        let bytes = source.text.clone().into_bytes();
        Self::parse(source, &bytes)
    }

    fn parse(source: Source, bytes: &[u8]) -> Result<Self, Diagnostic> {
        let parse = || {
            if bytes.len() > MAX_FILE_BYTES {
                return Err((0, format!("a protocol file has at most {} MiB", MAX_FILE_BYTES >> 20)));
            }
            let mut parser = Parser { tokens: tokenize(bytes)?.into_iter().peekable(), protocols: HashMap::new() };
            let mut scope = Scope::default();
            parser.block(Level::File, 0, &mut scope)?;
            Ok((parser.protocols, scope))
        };
        match parse() {
            Ok((protocols, scope)) => Ok(Self { source, protocols, scope }),
            Err((line, message)) => Err(Diagnostic::error(message).at(source.line(line))),
        }
    }
}

fn with_line_feeds(bytes: &[u8]) -> Vec<u8> {
    let bytes = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    let kept = bytes.iter().enumerate().filter(|&(index, _)| !bytes[index..].starts_with(b"\r\n"));
    kept.map(|(_, &byte)| if byte == b'\r' { b'\n' } else { byte }).collect()
}

pub fn argument_number(name: &str) -> Option<usize> {
    name.bytes().next().filter(u8::is_ascii_digit).map(|digit| usize::from(digit - b'0'))
}

impl Scope {
    /// Replaces user variables and leaves the arguments.
    pub fn expand(&self, tokens: &[Token]) -> Result<Vec<Token>, Problem> {
        let (mut expanded, mut size) = (Vec::new(), 0);
        for token in tokens {
            let mut look_up = |name: &str| {
                let value = self.variables.get(name).ok_or((token.line, format!("`${name}` is not defined")))?;
                size += value.tokens.iter().map(Token::size).sum::<usize>();
                if size > MAX_VALUE_BYTES {
                    return Err((token.line, format!("variables expand to more than {MAX_VALUE_BYTES} bytes here")));
                }
                Ok(&value.tokens)
            };
            match &token.kind {
                Kind::Variable(name) if argument_number(name).is_none() => {
                    expanded.extend(look_up(name)?.iter().enumerate().map(|(index, inner)| Token {
                        spaced: if index == 0 { token.spaced } else { inner.spaced },
                        ..inner.clone()
                    }));
                }
                Kind::Quoted(quote, pieces) => {
                    let mut replaced = Vec::new();
                    for piece in pieces {
                        match piece {
                            Piece::Variable(name) if argument_number(name).is_none() => {
                                replaced.extend(as_written(look_up(name)?));
                            }
                            other => replaced.push(other.clone()),
                        }
                    }
                    expanded.push(Token { kind: Kind::Quoted(*quote, replaced), ..*token });
                }
                _ => expanded.push(token.clone()),
            }
        }
        Ok(expanded)
    }
}

fn as_written(tokens: &[Token]) -> impl Iterator<Item = Piece> {
    tokens.iter().enumerate().flat_map(|(index, token)| {
        (index > 0 && token.spaced).then(|| Piece::Raw(vec![b' '])).into_iter().chain(token.pieces())
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Level {
    File,
    Protocol,
    Handler,
}

struct Parser {
    tokens: Peekable<std::vec::IntoIter<Token>>,
    protocols: HashMap<String, Definition>,
}

impl Parser {
    fn eat(&mut self, mark: u8) -> bool {
        self.tokens.next_if(|token| token.kind == Kind::Mark(mark)).is_some()
    }

    /// Reads to the `}` of a block opened on this line, or to the end of the file, and gives its commands.
    fn block(&mut self, level: Level, opened: u32, scope: &mut Scope) -> Result<Vec<Statement>, Problem> {
        let mut commands = Vec::new();
        while let Some(token) = self.tokens.next() {
            let line = token.line;
            let name = match token.kind {
                Kind::Mark(b';') => continue,
                Kind::Mark(b'}') if level != Level::File => return Ok(commands),
                Kind::Word(name) if name.starts_with(|first: char| first == '@' || first.is_ascii_alphabetic()) => name,
                _ => return Err((line, format!("expected a name, found `{}`", token.text()))),
            };
            if self.eat(b'{') {
                self.definition(level, name, line, scope)?;
            } else if name.starts_with('@') {
                return Err((line, format!("`{{` must follow the handler `{name}`")));
            } else if self.eat(b'=') {
                self.assignment(level, name, line, scope)?;
            } else if level == Level::File {
                return Err((line, format!("`=` or `{{` must follow `{name}` outside a protocol")));
            } else {
                commands.push(Statement { name, line, tokens: self.value(line)? });
            }
        }
        if level == Level::File { Ok(commands) } else { Err((opened, "this `{` lacks its closing `}`".into())) }
    }

    fn assignment(&mut self, level: Level, name: String, line: u32, scope: &mut Scope) -> Result<(), Problem> {
        if level == Level::Handler {
            return Err((line, format!("a handler can't set `{name}`; set it in the protocol")));
        }
        let tokens = scope.expand(&self.value(line)?)?;
        Arc::make_mut(&mut scope.variables).insert(name.clone(), Arc::new(Statement { name, line, tokens }));
        scope.check_size(line)
    }

    fn definition(&mut self, level: Level, name: String, line: u32, scope: &mut Scope) -> Result<(), Problem> {
        if name.starts_with('@') && level != Level::Handler {
            let commands = self.block(Level::Handler, line, scope)?;
            Arc::make_mut(&mut scope.handlers).insert(name, Arc::new(Handler { line, commands }));
            return scope.check_size(line);
        }
        if level != Level::File {
            return Err((line, format!("`{name}` is defined inside another block; is a `}}` missing before it?")));
        }
        if let Some(earlier) = self.protocols.get(&name) {
            return Err((line, format!("the protocol `{name}` is already defined on line {}", earlier.line)));
        }
        if self.protocols.len() == MAX_PROTOCOLS {
            return Err((line, format!("a file has at most {MAX_PROTOCOLS} protocols")));
        }
        let mut scope = scope.clone();
        let commands = self.block(Level::Protocol, line, &mut scope)?;
        self.protocols.insert(name, Definition { line, scope, commands });
        Ok(())
    }

    /// The tokens up to a `;`, which may be left out before a `}`.
    fn value(&mut self, line: u32) -> Result<Vec<Token>, Problem> {
        let mut tokens = Vec::new();
        loop {
            match self.tokens.peek().map(|token| &token.kind) {
                Some(Kind::Mark(b';' | b'}')) => return Ok(tokens),
                Some(Kind::Mark(b'{' | b'=')) | None => return Err((line, "a `;` or a quote is missing here".into())),
                Some(_) => tokens.extend(self.tokens.next()),
            }
        }
    }
}

impl Scope {
    fn check_size(&self, line: u32) -> Result<(), Problem> {
        if self.variables.len() + self.handlers.len() > MAX_VARIABLES {
            return Err((line, format!("a protocol has at most {MAX_VARIABLES} variables")));
        }
        Ok(())
    }
}
