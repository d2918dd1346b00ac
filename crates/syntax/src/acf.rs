//! Access security files: `UAG`, `HAG`, `ASG` and `RULE`.

use crate::lexer::{Lexer, Token};
use crate::{Diagnostic, File, Macros, Place, Source, did_you_mean};

#[derive(Debug)]
pub struct Members {
    pub name: String,
    pub members: Vec<String>,
    pub place: Place,
}

#[derive(Debug)]
pub struct Group {
    pub name: String,
    /// Each input's index (A is 0) and channel.
    pub inputs: Vec<(usize, String)>,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Permission {
    None,
    Read,
    Write,
}

#[derive(Debug)]
pub struct Rule {
    pub level: u8,
    pub permission: Permission,
    /// Indices into the file's groups of users and of hosts; an empty list admits all.
    pub users: Vec<usize>,
    pub hosts: Vec<usize>,
    pub calc: Option<(String, Place)>,
}

#[derive(Debug, Default)]
pub struct Rules {
    pub users: Vec<Members>,
    pub hosts: Vec<Members>,
    pub groups: Vec<Group>,
}

/// With `needed`, undefined macros are collected there and are no error.
pub fn parse(source: Source, macros: &Macros, mut needed: Option<&mut Vec<String>>) -> Result<Rules, Vec<Diagnostic>> {
    let file = File::new(source);
    let mut errors = Vec::new();
    let text = macros.expand_file(&file, |name, line| match &mut needed {
        Some(needed) => needed.push(name),
        None => errors.push(macros.undefined(&name).at(file.at(line).location())),
    });
    let text = text.map_err(|error| vec![error])?;
    let mut parser = Parser { lexer: Lexer::new(&text, &file), rules: Rules::default(), errors };
    while parser.lexer.peek().is_some() && parser.errors.len() < 100 {
        if let Err(error) = parser.definition() {
            parser.errors.push(error);
            parser.lexer.recover(|word| word == "ASG");
            while parser.lexer.take(b'}') {
                parser.lexer.recover(|word| word == "ASG");
            }
        }
    }
    if parser.errors.is_empty() && parser.rules.groups.is_empty() {
        parser.errors.push(file.at(0).error("the file defines no ASG").help("add ASG(DEFAULT) { RULE(1, READ) }"));
    }
    if parser.errors.is_empty() { Ok(parser.rules) } else { Err(parser.errors) }
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    rules: Rules,
    errors: Vec<Diagnostic>,
}

impl<'a> Parser<'a> {
    fn arguments(&mut self) -> Result<Vec<&'a str>, Diagnostic> {
        self.lexer.expect(b'(')?;
        self.lexer.list(b')')
    }

    fn argument(&mut self) -> Result<String, Diagnostic> {
        match self.arguments()?[..] {
            [only] => Ok(only.into()),
            _ => Err(self.lexer.place.error("expected one value in the parentheses")),
        }
    }

    fn definition(&mut self) -> Result<(), Diagnostic> {
        let token = self.lexer.next();
        let Token::Word(word @ ("UAG" | "HAG" | "ASG")) = token else {
            return Err(self.lexer.unexpected(token, "`UAG`, `HAG` or `ASG`"));
        };
        let (name, place) = (self.argument()?, self.lexer.place.clone());
        let body = self.lexer.take(b'{');
        let twice = place.error(format!("{word} `{name}` is defined twice"));
        if word == "ASG" {
            self.errors.extend(self.rules.groups.iter().any(|group| group.name == name).then_some(twice));
            let mut group = Group { name, inputs: Vec::new(), rules: Vec::new() };
            while body && !self.lexer.take(b'}') {
                self.group_item(&mut group)?;
            }
            self.rules.groups.push(group);
        } else {
            let members = if body { self.lexer.list(b'}')? } else { Vec::new() };
            let known = if word == "UAG" { &mut self.rules.users } else { &mut self.rules.hosts };
            self.errors.extend(known.iter().any(|group| group.name == name).then_some(twice));
            known.push(Members { name, members: members.into_iter().map(Into::into).collect(), place });
        }
        Ok(())
    }

    fn group_item(&mut self, group: &mut Group) -> Result<(), Diagnostic> {
        let token = self.lexer.next();
        match if let Token::Word(word) = token { word.as_bytes() } else { b"" } {
            b"RULE" => group.rules.push(self.rule()?),
            [b'I', b'N', b'P', letter @ b'A'..=b'U'] => group.inputs.push(((letter - b'A').into(), self.argument()?)),
            _ => return Err(self.lexer.unexpected(token, "`RULE`, `INPA` to `INPU`, or `}`")),
        }
        Ok(())
    }

    fn rule(&mut self) -> Result<Rule, Diagnostic> {
        let arguments = self.arguments()?;
        let malformed = || self.lexer.place.error("malformed rule").help("write RULE(0 or 1, NONE, READ or WRITE)");
        let ([level, permission] | [level, permission, "TRAPWRITE" | "NOTRAPWRITE"]) = arguments[..] else {
            return Err(malformed());
        };
        let permission = match permission {
            "NONE" => Permission::None,
            "READ" => Permission::Read,
            "WRITE" => Permission::Write,
            _ => return Err(malformed()),
        };
        let level = level.parse().map_err(|_| malformed())?;
        let mut rule = Rule { level, permission, users: Vec::new(), hosts: Vec::new(), calc: None };
        let body = self.lexer.take(b'{');
        while body && !self.lexer.take(b'}') {
            match self.lexer.next() {
                Token::Word("CALC") if rule.calc.is_none() => {
                    rule.calc = Some((self.argument()?, self.lexer.place.clone()))
                }
                Token::Word("UAG") => rule.users.extend(self.references("UAG")?),
                Token::Word("HAG") => rule.hosts.extend(self.references("HAG")?),
                Token::Word(word @ ("METHOD" | "AUTHORITY" | "PROTOCOL")) => {
                    return Err(self.lexer.place.error(format!("`{word}` is unsupported")));
                }
                other => return Err(self.lexer.unexpected(other, "`UAG`, `HAG`, one `CALC`, or `}`")),
            }
        }
        Ok(rule)
    }

    fn references(&mut self, word: &str) -> Result<Vec<usize>, Diagnostic> {
        let names = self.arguments()?;
        if names.is_empty() {
            return Err(self.lexer.place.error(format!("{word}() names no group")));
        }
        let known = if word == "UAG" { &self.rules.users } else { &self.rules.hosts };
        let mut indices = Vec::new();
        for name in names {
            match known.iter().position(|group| group.name == name) {
                Some(index) => indices.push(index),
                None => self.errors.push(
                    (self.lexer.place.error(format!("{word} `{name}` is not defined above")))
                        .help(did_you_mean(name, known.iter().map(|group| group.name.as_str()))),
                ),
            }
        }
        Ok(indices)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Rules, Vec<Diagnostic>> {
        parse(Source::new("t.acf", text), &Macros::default(), None)
    }

    #[test]
    fn groups_and_rules_are_read() {
        let text = "UAG(ops) {ann, \"b c\"} HAG(room) {10.0.0.1}\nASG(HV) { INPB(KEY) RULE(1,READ)\n\
                    RULE(0,WRITE,TRAPWRITE) { UAG(ops) HAG(room) CALC(\"B=1\") } }";
        let rules = read(text).unwrap();
        assert_eq!(rules.users[0].members, ["ann", "b c"]);
        assert_eq!(rules.groups[0].inputs, [(1, "KEY".to_owned())]);
        let rule = &rules.groups[0].rules[1];
        assert_eq!(
            (rule.level, rule.permission, &rule.users[..], &rule.hosts[..]),
            (0, Permission::Write, &[0][..], &[0][..])
        );
    }

    #[test]
    fn a_rule_that_could_admit_too_many_is_refused() {
        for body in ["UAG()", "UAG(nobody)", "METHOD(x509)", "CALC(\"A\") CALC(\"B\")", "UAG(", "USER(x)"] {
            assert!(read(&format!("ASG(DEFAULT) {{ RULE(1,WRITE) {{ {body} }} }}")).is_err(), "{body}");
        }
        assert!(read("# nothing").is_err());
    }
}
