//! Turns one definition and its arguments into steps.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use asynd_syntax::{Diagnostic, Level, did_you_mean};

use super::arguments::{self, Arguments};
use super::file::{Definition, File, Scope, Statement};
use super::token::{Problem, Token};
use super::{Protocol, Redirection, Section, Settings, Step, strings};
use crate::format::{Symbol, Use};
use crate::message::{Message, Rules};
use crate::wire::Framing;

const COMMANDS: [&str; 5] = ["out", "in", "wait", "connect", "disconnect"];
/// Of one protocol, with its handlers and all that it refers to.
const MAX_COMMANDS: usize = 4096;
const MAX_NESTING: usize = 32;

/// What the port supplies where a protocol is silent.
#[derive(Clone, Debug)]
pub struct Defaults {
    pub reply_timeout: Duration,
    pub input_eos: Vec<u8>,
    pub output_eos: Vec<u8>,
}

impl Default for Defaults {
    fn default() -> Self {
        Self { reply_timeout: Duration::from_secs(1), input_eos: Vec::new(), output_eos: Vec::new() }
    }
}

impl File {
    /// The protocol that a link calls for, such as `get(1,2)`.
    pub fn compile(&self, call: &str, defaults: &Defaults) -> Result<Protocol, Diagnostic> {
        let arguments = arguments::split(call);
        let name = &arguments[0];
        let definition = self.protocols.get(name).ok_or_else(|| {
            Diagnostic::error(format!("{} has no protocol `{name}`", self.source.name))
                .help(did_you_mean(name, self.names()))
        })?;
        let mut compiler = Compiler::new(self, &definition.scope, Arguments(Some(&arguments)));
        let protocol = compiler.protocol(&definition.commands, defaults);
        compiler.problems.into_iter().next().map_or(Ok(protocol), |problem| Err(self.diagnostic(problem)))
    }

    /// Every fault in every protocol, as far as it can be found without the arguments. StreamDevice judges only the
    /// protocols that records use, so while the file has a sound one the faults of the others are warnings.
    pub fn check(&self) -> Vec<Diagnostic> {
        let check = |scope, commands| {
            let mut compiler = Compiler::new(self, scope, Arguments(None));
            compiler.protocol(commands, &Defaults::default());
            compiler
        };
        let mut checked: Vec<_> =
            self.protocols.iter().map(|(name, found)| (Some(name), check(&found.scope, &found.commands))).collect();
        if checked.is_empty() {
            checked.push((None, check(&self.scope, &[])));
        }
        let usable = checked.iter().any(|(_, compiler)| compiler.problems.is_empty());
        let referred: HashSet<_> = checked.iter().flat_map(|(_, compiler)| compiler.referred.iter().copied()).collect();
        let mut problems = BTreeSet::new();
        for (name, Compiler { problems: own, undefined, .. }) in &checked {
            // A protocol that others refer to may count on their variables.
            let excused = |problem| name.is_some_and(|name| referred.contains(name)) && undefined.contains(problem);
            problems.extend(own.iter().filter(|problem| !excused(*problem)).cloned());
        }
        let judge = |finding: Diagnostic| match usable {
            true => Diagnostic { level: Level::Warning, ..finding }.help("a record that uses this protocol won't load"),
            false => finding,
        };
        problems.into_iter().map(|problem| judge(self.diagnostic(problem))).collect()
    }

    pub fn names(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.protocols.keys().map(String::as_str).collect();
        names.sort_unstable();
        names
    }

    fn diagnostic(&self, (line, message): Problem) -> Diagnostic {
        Diagnostic::error(message).at(self.source.line(line))
    }
}

struct Compiler<'a> {
    file: &'a File,
    scope: &'a Scope,
    arguments: Arguments<'a>,
    redirections: Vec<Redirection>,
    commands: usize,
    problems: Vec<Problem>,
    /// Those of the problems that come from replacing variables.
    undefined: Vec<Problem>,
    referred: Vec<&'a String>,
}

impl<'a> Compiler<'a> {
    fn new(file: &'a File, scope: &'a Scope, arguments: Arguments<'a>) -> Self {
        let (redirections, problems, undefined, referred) = Default::default();
        Self { file, scope, arguments, redirections, commands: 0, problems, undefined, referred }
    }

    fn protocol(&mut self, commands: &'a [Statement], defaults: &Defaults) -> Protocol {
        let settings = self.settings(defaults);
        let mut sections: [Vec<Step>; 6] = Default::default();
        self.steps(commands, &mut Vec::new(), &mut sections[Section::Body as usize]);
        for (name, handler) in self.scope.handlers.iter() {
            match Section::HANDLERS.iter().find(|(known, _)| known == name) {
                Some(&(_, section)) => self.steps(&handler.commands, &mut Vec::new(), &mut sections[section as usize]),
                None => {
                    let hint = did_you_mean(name, Section::HANDLERS.map(|(known, _)| known));
                    self.problems.push((handler.line, format!("there is no handler `{name}`; {hint}")));
                }
            }
        }
        self.problems.sort();
        Protocol { settings, redirections: std::mem::take(&mut self.redirections), sections }
    }

    /// A system variable, if it is set and well-formed.
    fn variable<T>(&mut self, name: &str, read: impl Fn(&[Token], Arguments) -> Result<T, String>) -> Option<T> {
        let Statement { line, tokens, .. } = &**self.scope.variables.get(name)?;
        read(tokens, self.arguments).map_err(|message| self.problems.push((*line, message))).ok()
    }

    fn settings(&mut self, defaults: &Defaults) -> Settings {
        let mut time = |name, default| self.variable(name, milliseconds).unwrap_or(default);
        let reply_timeout = time("replytimeout", defaults.reply_timeout);
        let read_timeout = time("readtimeout", Duration::from_millis(100));
        let write_timeout = time("writetimeout", Duration::from_millis(100));
        let lock_timeout = Some(time("locktimeout", Duration::from_secs(5))).filter(|time| !time.is_zero());
        let poll_period = time("pollperiod", reply_timeout);
        let either = self.variable("terminator", terminator);
        let in_terminator = self.variable("interminator", terminator).or_else(|| either.clone());
        let out_terminator = self.variable("outterminator", terminator).or(either);
        let max_input = self.variable("maxinput", strings::number).filter(|&bytes| bytes > 0);
        let framing = Framing {
            // As in StreamDevice, silence ends a message even where the port has a terminator of its own.
            silence_ends: max_input.is_none() && in_terminator.as_ref().is_none_or(Vec::is_empty),
            terminator: in_terminator.unwrap_or_else(|| defaults.input_eos.clone()),
            max_input: max_input.map(|bytes| bytes as usize),
            read_timeout,
        };
        let rules = Rules {
            separator: self.variable("separator", separator).unwrap_or_default(),
            ignore_extra_input: self.variable("extrainput", ignores).unwrap_or(false),
        };
        let out_terminator = out_terminator.unwrap_or_else(|| defaults.output_eos.clone());
        Settings { lock_timeout, write_timeout, reply_timeout, poll_period, out_terminator, framing, rules }
    }

    /// `path` holds the protocols whose commands are being copied in.
    fn steps(&mut self, commands: &'a [Statement], path: &mut Vec<&'a String>, steps: &mut Vec<Step>) {
        for command in commands {
            let Statement { name, line, .. } = command;
            self.commands += 1;
            if self.commands > MAX_COMMANDS {
                return self.problems.push((*line, format!("a protocol has at most {MAX_COMMANDS} commands")));
            }
            match self.reference(command, path) {
                Some(_) if path.contains(&name) || path.len() == MAX_NESTING => {
                    self.problems.push((*line, format!("`{name}` refers to itself, or is nested too deeply")));
                }
                Some(definition) => {
                    self.referred.push(name);
                    path.push(name);
                    self.steps(&definition.commands, path, steps);
                    path.pop();
                }
                None => match self.step(command) {
                    Ok(step) => steps.push(step),
                    Err(problem) => self.problems.push(problem),
                },
            }
        }
    }

    /// A protocol with a command's name hides that command from what follows it.
    fn reference(&self, command: &Statement, path: &[&String]) -> Option<&'a Definition> {
        let definition = self.file.protocols.get(&command.name).filter(|_| command.tokens.is_empty())?;
        let inside = path.contains(&&command.name) || std::ptr::eq(&definition.scope, self.scope);
        let built_in = COMMANDS.contains(&command.name.as_str()) && (inside || definition.line > command.line);
        (!built_in).then_some(definition)
    }

    fn step(&mut self, Statement { name, line, tokens }: &Statement) -> Result<Step, Problem> {
        let tokens = self.scope.expand(tokens).inspect_err(|problem| self.undefined.push(problem.clone()))?;
        match name.as_str() {
            "out" => self.message(&tokens, Use::Print, *line).map(Step::Out),
            "in" => self.message(&tokens, Use::Scan, *line).map(Step::In),
            "wait" => milliseconds(&tokens, self.arguments).map(Step::Wait),
            "connect" => milliseconds(&tokens, self.arguments).map(Step::Connect),
            "disconnect" if tokens.is_empty() => Ok(Step::Disconnect),
            "exec" => Err("`exec` is unsupported: asynd has no IOC shell; redirect to a record instead".into()),
            "event" => Err("`event` is unsupported: serial, TCP and UDP lines have no events".into()),
            _ if name == "disconnect" || self.file.protocols.contains_key(name) => {
                Err(format!("`{name}` takes no arguments here; is a `;` missing after it?"))
            }
            _ => {
                let hint = did_you_mean(name, COMMANDS.into_iter().chain(self.file.names()));
                Err(format!("`{name}` is no command and no protocol; {hint}"))
            }
        }
        .map_err(|message| (*line, message))
    }

    fn message(&mut self, tokens: &[Token], usage: Use, line: u32) -> Result<Message, String> {
        Message::parse(&strings::symbols(tokens, self.arguments)?, usage, &mut |name| {
            self.redirections.iter().position(|known| known.name == name).unwrap_or_else(|| {
                self.redirections.push(Redirection { name, location: self.file.source.line(line) });
                self.redirections.len() - 1
            })
        })
    }
}

fn milliseconds(tokens: &[Token], arguments: Arguments) -> Result<Duration, String> {
    strings::number(tokens, arguments).map(|number| Duration::from_millis(number.into()))
}

fn terminator(tokens: &[Token], arguments: Arguments) -> Result<Vec<u8>, String> {
    let byte = |symbol| match symbol {
        Symbol::Any | Symbol::Space => Err("a terminator can't hold `\\?` or `\\_`".to_owned()),
        other => Ok(other.byte()),
    };
    strings::symbols(tokens, arguments)?.into_iter().map(byte).collect()
}

fn separator(tokens: &[Token], arguments: Arguments) -> Result<Vec<Symbol>, String> {
    let mut symbols = strings::symbols(tokens, arguments)?;
    if let [first @ Symbol::Plain(b' '), rest @ ..] = &mut symbols[..]
        && rest.first() != Some(&Symbol::Plain(b' '))
    {
        *first = Symbol::Space;
    }
    Ok(symbols)
}

fn ignores(tokens: &[Token], arguments: Arguments) -> Result<bool, String> {
    match strings::word(tokens, arguments)?.as_deref() {
        Some("ignore") => Ok(true),
        Some("error") | None => Ok(false),
        Some(other) => Err(format!("ExtraInput is `Error` or `Ignore`, not `{other}`")),
    }
}
