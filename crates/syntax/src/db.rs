//! Record files, read as a stream of items so that a large one needs no tree in memory.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::lexer::{Lexer, Token};
use crate::{Diagnostic, File, Macros, Place, Source, did_you_mean, substitutions, unescape};

const MAX_INCLUDE_DEPTH: usize = 32;
/// For one file with all that it includes, so that files which include each other twice end soon.
const MAX_INCLUDES: usize = 10_000;
/// Past this many, a file is hardly a record file.
const MAX_SYNTAX_ERRORS: usize = 100;
const STATEMENTS: [&str; 8] = ["record", "grecord", "alias", "include", "path", "addpath", "field", "info"];
const DEFINITIONS: [&str; 10] =
    ["menu", "recordtype", "device", "driver", "link", "registrar", "function", "variable", "breaktable", "substitute"];

#[derive(Debug, PartialEq)]
pub enum Item<'a> {
    /// Opens a record; fields, info and aliases with no record name belong to it.
    Record {
        kind: &'a str,
        name: &'a str,
    },
    Field {
        name: &'a str,
        value: &'a [u8],
    },
    Info {
        name: &'a str,
        value: &'a [u8],
    },
    Alias {
        record: Option<&'a str>,
        alias: &'a str,
    },
}

pub type Sink<'s> = dyn FnMut(Item, &Place) + 's;

#[derive(Default)]
pub struct Reader {
    /// Searched after the folder of the file that names another.
    pub include_path: Vec<PathBuf>,
    /// For the names of files.
    pub environment: Macros,
    /// With a set here, undefined macros are collected in it, and stay in the text as `$(NAME)`.
    pub needed_macros: Option<BTreeSet<String>>,
    pub diagnostics: Vec<Diagnostic>,
    templates: HashMap<PathBuf, Arc<File>>,
    includes: usize,
}

impl Reader {
    /// Reads a record or substitution file, as its name or else its first word says.
    pub fn read(&mut self, path: &Path, macros: &Macros, sink: &mut Sink) {
        match Source::read(path) {
            Ok(source) => self.read_source(source, macros, sink),
            Err(error) => self.diagnostics.push(error),
        }
    }

    pub fn read_source(&mut self, source: Source, macros: &Macros, sink: &mut Sink) {
        let file = File::new(source);
        if !substitutions::recognise(&file) {
            self.includes = 0;
            return self.records(&file, macros, 0, sink);
        }
        let (instances, error) = substitutions::parse(&file, macros);
        for instance in instances {
            self.includes = 0;
            let known = self.diagnostics.len();
            match self.open(&instance.template, &instance.macros, &instance.place) {
                Ok(template) => self.records(&template, &instance.macros, 1, sink),
                Err(error) => self.diagnostics.push(error),
            }
            for error in self.diagnostics[known..].iter_mut().filter(|error| error.message.starts_with("macro ")) {
                error.message += &format!(" (used from {}:{})", file.source.name, instance.row);
            }
        }
        self.diagnostics.extend(error);
    }

    fn open(&mut self, name: &str, macros: &Macros, place: &Place) -> Result<Arc<File>, Diagnostic> {
        let name = match name.contains('$') {
            true => {
                let mut known = self.environment.clone();
                known.extend(macros);
                known.expand(name).map_err(|error| error.at(place.location()))?
            }
            false => name.to_owned(),
        };
        let beside = Path::new(&*place.file.source.name).parent().unwrap_or(Path::new(""));
        let folders = [beside].into_iter().chain(self.include_path.iter().map(PathBuf::as_path));
        // Files often name their templates from the top of the application that they lie in.
        let mut paths =
            folders.chain(beside.ancestors().skip(1).filter(|_| name.contains('/'))).map(|at| at.join(&name));
        let Some(path) = paths.find(|path| self.templates.contains_key(path) || path.is_file()) else {
            return Err(place.error(format!("cannot find `{name}`")).help("add its folder to the include path"));
        };
        if let Some(file) = self.templates.get(&path) {
            return Ok(file.clone());
        }
        let file = File::new(Source::read(&path).map_err(|error| error.at(place.location()))?);
        self.templates.insert(path, file.clone());
        Ok(file)
    }

    fn records(&mut self, file: &Arc<File>, macros: &Macros, depth: usize, sink: &mut Sink) {
        let mut reported = BTreeSet::new();
        let text = macros.expand_file(file, |name, line| match &mut self.needed_macros {
            Some(needed) => _ = needed.insert(name),
            None if reported.insert(name.clone()) => {
                self.diagnostics.push(macros.undefined(&name).at(file.at(line).location()))
            }
            None => {}
        });
        let text = match text {
            Ok(text) => text,
            Err(error) => return self.diagnostics.push(error),
        };
        let mut parser = Parser { lexer: Lexer::new(&text, file), open: None, macros, depth };
        let mut errors = 0;
        while parser.lexer.peek().is_some() && self.includes <= MAX_INCLUDES {
            if let Err(error) = parser.statement(self, sink) {
                self.diagnostics.push(error);
                parser.lexer.recover(|_| true);
                errors += 1;
            }
            if errors == MAX_SYNTAX_ERRORS {
                return self
                    .diagnostics
                    .push(parser.lexer.place.error("too many errors; the rest of the file is not read"));
            }
        }
        self.diagnostics.extend(parser.unclosed());
    }
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    /// The line of the record whose body is open.
    open: Option<u32>,
    macros: &'a Macros,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn unclosed(&mut self) -> Option<Diagnostic> {
        let place = self.lexer.place.file.at(self.open.take()?);
        Some(place.error("this record is not closed").help("add `}` after its last field"))
    }

    fn statement(&mut self, reader: &mut Reader, sink: &mut Sink) -> Result<(), Diagnostic> {
        let word = match self.lexer.next() {
            // A macro with no value may stand for a comment sign.
            Token::Word(word) if word.starts_with("$(") => word.rsplit(')').next().unwrap_or(""),
            Token::Word(word) => word,
            Token::Mark(b'}') if self.open.take().is_some() => return Ok(()),
            other => {
                return Err(self.lexer.unexpected(other, if self.open.is_some() { "`field`" } else { "`record`" }));
            }
        };
        match word {
            "" => {}
            "field" | "info" if self.open.is_some() => {
                self.lexer.expect(b'(')?;
                let name = self.lexer.string("a name")?;
                self.lexer.expect(b',')?;
                let value = &*self.value()?;
                self.lexer.expect(b')').map_err(|error| error.help("put the value in double quotes"))?;
                sink(
                    if word == "field" { Item::Field { name, value } } else { Item::Info { name, value } },
                    &self.lexer.place,
                );
            }
            "field" | "info" => return Err(self.lexer.place.error(format!("`{word}` stands outside a record"))),
            "record" | "grecord" => {
                reader.diagnostics.extend(self.unclosed());
                let line = self.lexer.place.line;
                let head = self.arguments();
                let (kind, name) = head.as_ref().map_or(("", ""), |&(kind, name)| (kind, name.unwrap_or("")));
                sink(Item::Record { kind, name }, &self.lexer.place);
                // After a broken head the body is still read, with no errors of its own for that.
                self.open = (self.lexer.take(b'{') || head.is_err()).then_some(line);
                if head?.1.is_none() {
                    return Err(self.lexer.place.file.at(line).error("a record needs a type and a name"));
                }
            }
            "alias" => match (self.arguments()?, self.open) {
                ((alias, None), Some(_)) => sink(Item::Alias { record: None, alias }, &self.lexer.place),
                ((record, Some(alias)), None) => sink(Item::Alias { record: Some(record), alias }, &self.lexer.place),
                _ => return Err(self.lexer.place.error("write alias(NAME) in a record, alias(RECORD, NAME) outside")),
            },
            "include" => self.include(reader, sink)?,
            "path" | "addpath" => reader.include_path.extend(std::env::split_paths(self.lexer.string("folders")?)),
            _ if DEFINITIONS.contains(&word) => {
                return Err(self
                    .lexer
                    .place
                    .error(format!("`{word}` is unsupported"))
                    .help("only records can be loaded"));
            }
            _ => {
                return Err(self
                    .lexer
                    .unexpected(Token::Word(word), "a statement")
                    .help(did_you_mean(word, STATEMENTS)));
            }
        }
        Ok(())
    }

    fn arguments(&mut self) -> Result<(&'a str, Option<&'a str>), Diagnostic> {
        self.lexer.expect(b'(')?;
        let first = self.lexer.string("a name")?;
        let second = self.lexer.take(b',').then(|| self.lexer.string("a name")).transpose()?;
        self.lexer.expect(b')')?;
        Ok((first, second))
    }

    fn value(&mut self) -> Result<Cow<'a, [u8]>, Diagnostic> {
        match self.lexer.peek() {
            Some(b'{' | b'[') => Ok(self.lexer.json()?.into_bytes().into()),
            _ => self.lexer.string("a value").map(unescape),
        }
    }

    fn include(&mut self, reader: &mut Reader, sink: &mut Sink) -> Result<(), Diagnostic> {
        let name = self.lexer.string("a file name")?;
        reader.includes += 1;
        if self.depth >= MAX_INCLUDE_DEPTH || reader.includes > MAX_INCLUDES {
            reader.includes = usize::MAX / 2;
            let message = format!("includes pass the limit of {MAX_INCLUDE_DEPTH} levels or {MAX_INCLUDES} files");
            return Err(self.lexer.place.error(message).help("look for a file that includes itself"));
        }
        let file = reader.open(name, self.macros, &self.lexer.place)?;
        reader.records(&file, self.macros, self.depth + 1, sink);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> (Vec<String>, Vec<(u32, String)>) {
        let (mut reader, mut items) = (Reader::default(), Vec::new());
        reader.read_source(Source::new("t.db", text), &Macros::parse("P=T:").unwrap(), &mut |item, _| {
            items.push(match item {
                Item::Record { kind, name } => format!("{kind} {name}"),
                Item::Field { name, value } | Item::Info { name, value } => format!("{name}={}", value.escape_ascii()),
                Item::Alias { record, alias } => format!("{}->{alias}", record.unwrap_or("")),
            });
        });
        (items, reader.diagnostics.into_iter().map(|error| (error.location.unwrap().line, error.message)).collect())
    }

    #[test]
    fn every_form_of_the_syntax_is_read() {
        let (items, errors) = read(
            "# $(UNSET)\ngrecord (ai, $(P)a) { field(EGU, mA) # it's $(UNSET)\n field(\"DESC\", \"a#\\tb\") alias(b)\n\
             info(x, {const: [1,\n 2]}) }\nrecord(ao,\"c\")\nalias(c, d)\n$(OFF=#)record(ai, $(UNSET))",
        );
        assert_eq!(errors, []);
        assert_eq!(items, ["ai T:a", "EGU=mA", "DESC=a#\\tb", "->b", "x={const:[1,2]}", "ao c", "c->d"]);
    }

    #[test]
    fn each_error_is_reported_with_its_line_and_reading_goes_on() {
        let (items, errors) =
            read("record(ai, a) {\n field(A \"1\")\n feild(B, 2)\n field(C, \"3)\n field(D, $(Q))\nrecord(ai, b)");
        assert_eq!(errors.iter().map(|error| error.0).collect::<Vec<_>>(), [5, 2, 3, 4, 1], "{errors:?}");
        assert_eq!(items.last().unwrap(), "ai b");
    }

    #[test]
    fn a_file_that_includes_itself_gives_one_error() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.db");
        std::fs::write(&path, "include \"a.db\"\ninclude \"a.db\"").unwrap();
        let mut reader = Reader::default();
        reader.read(&path, &Macros::default(), &mut |_, _| {});
        assert_eq!(reader.diagnostics.len(), 1);
        assert!(reader.diagnostics[0].message.contains("limit of 32"));
    }
}
