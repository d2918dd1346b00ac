//! Substitution files: which templates to load, with which macros.

use std::sync::Arc;

use crate::lexer::{Lexer, Token};
use crate::{Diagnostic, File, Macros, Place};

const MAX_MACROS: usize = 1000;

pub(crate) struct Instance {
    pub template: String,
    pub macros: Macros,
    /// Where the template is named.
    pub place: Place,
    pub row: u32,
}

pub(crate) fn recognise(file: &Arc<File>) -> bool {
    let first = Lexer::new(&file.source.text, file).next();
    file.source.name.ends_with(".substitutions") || matches!(first, Token::Word("file" | "global"))
}

/// The instances up to the first error.
pub(crate) fn parse(file: &Arc<File>, outer: &Macros) -> (Vec<Instance>, Option<Diagnostic>) {
    let mut parser =
        Parser { lexer: Lexer::new(&file.source.text, file), globals: outer.clone(), instances: Vec::new() };
    let error = parser.file().err();
    (parser.instances, error)
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    globals: Macros,
    instances: Vec<Instance>,
}

impl Parser<'_> {
    fn file(&mut self) -> Result<(), Diagnostic> {
        loop {
            match self.lexer.next() {
                Token::End => return Ok(()),
                Token::Word("global") => self.global()?,
                Token::Word("file") => self.template()?,
                other => return Err(self.lexer.unexpected(other, "`file` or `global`")),
            }
        }
    }

    fn global(&mut self) -> Result<(), Diagnostic> {
        self.lexer.expect(b'{')?;
        self.globals = self.row(None)?;
        Ok(())
    }

    fn template(&mut self) -> Result<(), Diagnostic> {
        let template = self.lexer.string("a file name")?;
        let place = self.lexer.place.clone();
        self.lexer.expect(b'{')?;
        let mut pattern = None;
        loop {
            match self.lexer.next() {
                Token::Mark(b'}') => return Ok(()),
                Token::Word("global") => self.global()?,
                Token::Word("pattern") => {
                    self.lexer.expect(b'{')?;
                    pattern = Some(self.lexer.list(b'}')?);
                }
                Token::Mark(b'{') => {
                    let row = self.lexer.place.line;
                    let macros = self.row(pattern.as_deref())?;
                    self.instances.push(Instance { template: template.into(), macros, place: place.clone(), row });
                }
                // Old files put a word before each row, and some a comma after it.
                Token::Word(_) if self.lexer.peek() == Some(b'{') => {}
                Token::Mark(b',') => {}
                other => return Err(self.lexer.unexpected(other, "`pattern`, `{` or `}`")),
            }
        }
    }

    fn row(&mut self, pattern: Option<&[&str]>) -> Result<Macros, Diagnostic> {
        let mut macros = self.globals.clone();
        let mut names = pattern.map(<[_]>::iter);
        while !self.lexer.take(b'}') {
            if self.lexer.take(b',') {
                continue;
            }
            let name = match &mut names {
                Some(names) => names.next().ok_or_else(|| {
                    self.lexer
                        .place
                        .error("this row has more values than the pattern has names")
                        .help("quote a value that holds spaces")
                })?,
                None => {
                    let name = self.lexer.string("a macro name")?;
                    self.lexer.expect(b'=')?;
                    name
                }
            };
            let quote = self.lexer.peek();
            let value = if matches!(quote, Some(b',' | b'}')) { "" } else { self.lexer.string("a value")? };
            match quote {
                Some(b'"') => macros.define(name, &format!("\"{value}\"")),
                Some(b'\'') => macros.define(name, &format!("'{value}'")),
                _ => macros.define(name, value),
            }
            if macros.len() > MAX_MACROS {
                return Err(self.lexer.place.error(format!("more than the limit of {MAX_MACROS} macros")));
            }
        }
        Ok(macros)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Source;

    #[test]
    fn both_styles_and_globals_give_their_macros() {
        let text = "global { G=1 }\nfile \"a.db\" { pattern { A, B } { x \"it's, y\" } global { G=2 } { z } }\n\
                    file b.db { { A=$(G)$(O), B=\"\" } }";
        let (instances, error) = parse(&File::new(Source::new("t", text)), &Macros::parse("O=o").unwrap());
        assert_eq!(error, None);
        let shown =
            instances.iter().map(|one| one.macros.expand(&format!("{} $(G) $(A) $(B=-)", one.template)).unwrap());
        assert_eq!(shown.collect::<Vec<_>>(), ["a.db 1 x it's, y", "a.db 2 z -", "b.db 2 2o "]);
    }
}
