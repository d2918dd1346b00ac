//! The CALC language, compiled once into a tree.

use crate::number::{parse_float, parse_integer, truncate_i32, truncate_i64};

/// `A` to `U`.
pub(crate) const INPUTS: usize = 21;
/// The size of the field in EPICS base. It bounds the depth of the tree too.
pub(crate) const MAX_LENGTH: usize = 159;

type Unary = fn(f64) -> f64;
type Binary = fn(f64, f64) -> f64;

enum Node {
    Constant(f64),
    Input(usize),
    Value,
    Random,
    Unary(Unary, Box<Node>),
    Binary(Binary, Box<[Node; 2]>),
    Choice(Box<[Node; 3]>),
}

#[derive(Clone, Copy)]
enum Operand {
    Constant(f64),
    Value,
    Random,
    Unary(Unary),
    Pair(Binary),
    /// Takes any number of arguments: maps each, then folds them.
    Fold(Unary, Binary),
}

fn truth(flag: bool) -> f64 {
    u8::from(flag).into()
}

/// Numbers up to 2^32 keep their bits.
fn word(number: f64) -> i32 {
    if number < 0.0 { truncate_i32(number) } else { truncate_i64(number) as i32 }
}

const OPERANDS: &[(&str, Operand)] = {
    use Operand::{Constant, Fold, Pair, Unary};
    use std::f64::consts::PI;
    &[
        ("VAL", Operand::Value),
        ("RNDM", Operand::Random),
        ("PI", Constant(PI)),
        ("D2R", Constant(PI / 180.0)),
        ("R2D", Constant(180.0 / PI)),
        ("INF", Constant(f64::INFINITY)),
        ("INFINITY", Constant(f64::INFINITY)),
        ("NAN", Constant(f64::NAN)),
        ("-", Unary(|a| -a)),
        ("!", Unary(|a| truth(a == 0.0))),
        ("~", Unary(|a| (!word(a)).into())),
        ("NOT", Unary(|a| (!word(a)).into())),
        ("ABS", Unary(f64::abs)),
        ("SQR", Unary(f64::sqrt)),
        ("SQRT", Unary(f64::sqrt)),
        ("EXP", Unary(f64::exp)),
        ("LOG", Unary(f64::log10)),
        ("LN", Unary(f64::ln)),
        ("LOGE", Unary(f64::ln)),
        ("CEIL", Unary(f64::ceil)),
        ("FLOOR", Unary(f64::floor)),
        ("NINT", Unary(|a| truncate_i32(if a >= 0.0 { a + 0.5 } else { a - 0.5 }).into())),
        ("SIN", Unary(f64::sin)),
        ("COS", Unary(f64::cos)),
        ("TAN", Unary(f64::tan)),
        ("ASIN", Unary(f64::asin)),
        ("ACOS", Unary(f64::acos)),
        ("ATAN", Unary(f64::atan)),
        ("SINH", Unary(f64::sinh)),
        ("COSH", Unary(f64::cosh)),
        ("TANH", Unary(f64::tanh)),
        ("ISINF", Unary(|a| if a.is_infinite() { a.signum() } else { 0.0 })),
        // EPICS has the arguments the other way round than C.
        ("ATAN2", Pair(|a, b| b.atan2(a))),
        ("FMOD", Pair(|a, b| a % b)),
        ("MAX", Fold(|a| a, |a, b| if a < b || b.is_nan() { b } else { a })),
        ("MIN", Fold(|a| a, |a, b| if a > b || b.is_nan() { b } else { a })),
        ("FINITE", Fold(|a| truth(a.is_finite()), f64::min)),
        ("ISNAN", Fold(|a| truth(a.is_nan()), f64::max)),
    ]
};

/// With how tightly each binds. All group from the left.
const OPERATORS: &[(&str, (u8, Binary))] = &[
    ("||", (1, |a, b| truth(a != 0.0 || b != 0.0))),
    ("|", (1, |a, b| (word(a) | word(b)).into())),
    ("OR", (1, |a, b| (word(a) | word(b)).into())),
    ("XOR", (1, |a, b| (word(a) ^ word(b)).into())),
    ("&&", (2, |a, b| truth(a != 0.0 && b != 0.0))),
    ("&", (2, |a, b| (word(a) & word(b)).into())),
    ("AND", (2, |a, b| (word(a) & word(b)).into())),
    ("<<", (2, |a, b| (word(a) << (word(b) & 31)).into())),
    (">>", (2, |a, b| (word(a) >> (word(b) & 31)).into())),
    (">>>", (2, |a, b| (word(a) as u32 >> (word(b) & 31)).into())),
    ("=", (3, |a, b| truth(a == b))),
    ("==", (3, |a, b| truth(a == b))),
    ("#", (3, |a, b| truth(a != b))),
    ("!=", (3, |a, b| truth(a != b))),
    ("<", (3, |a, b| truth(a < b))),
    ("<=", (3, |a, b| truth(a <= b))),
    (">", (3, |a, b| truth(a > b))),
    (">=", (3, |a, b| truth(a >= b))),
    ("+", (4, |a, b| a + b)),
    ("-", (4, |a, b| a - b)),
    ("*", (5, |a, b| a * b)),
    ("/", (5, |a, b| a / b)),
    (
        "%",
        (5, |a, b| if truncate_i32(b) == 0 { f64::NAN } else { truncate_i32(a).wrapping_rem(truncate_i32(b)).into() }),
    ),
    ("^", (6, f64::powf)),
    ("**", (6, f64::powf)),
];

pub(crate) struct Program {
    /// Each with the input that it assigns; one has none and gives the result.
    statements: Vec<(Option<usize>, Node)>,
    /// Bit sets of inputs.
    pub reads: u32,
    pub writes: u32,
}

impl Program {
    pub fn compile(text: &[u8]) -> Result<Self, String> {
        if text.len() > MAX_LENGTH {
            return Err(format!("it is longer than the limit of {MAX_LENGTH} characters"));
        }
        let mut parser = Parser { rest: text, reads: 0 };
        let (mut statements, mut writes) = (Vec::new(), 0);
        loop {
            let before = parser.rest;
            let target = parser.input().filter(|_| parser.take(":="));
            match target {
                Some(index) => writes |= 1 << index,
                None => parser.rest = before,
            }
            statements.push((target, parser.expression()?));
            if !parser.take(";") {
                break;
            }
        }
        if !parser.rest.trim_ascii().is_empty() {
            return Err(parser.expected("an operator"));
        }
        match statements.iter().filter(|(target, _)| target.is_none()).count() {
            1 => Ok(Self { statements, reads: parser.reads, writes }),
            _ => Err("exactly one part must give the result, and the others assign with `:=`".into()),
        }
    }

    #[inline]
    pub fn run(&self, inputs: &mut [f64; INPUTS], value: f64) -> f64 {
        let mut result = value;
        for (target, node) in &self.statements {
            let number = node.evaluate(inputs, value);
            *target.map_or(&mut result, |index| &mut inputs[index]) = number;
        }
        result
    }
}

impl Node {
    fn evaluate(&self, inputs: &[f64; INPUTS], value: f64) -> f64 {
        let of = |node: &Self| node.evaluate(inputs, value);
        match self {
            Self::Constant(number) => *number,
            Self::Input(index) => inputs[*index],
            Self::Value => value,
            Self::Random => fastrand::f64(),
            Self::Unary(function, operand) => function(of(operand)),
            Self::Binary(function, operands) => function(of(&operands[0]), of(&operands[1])),
            Self::Choice(parts) => of(&parts[if of(&parts[0]) == 0.0 { 2 } else { 1 }]),
        }
    }
}

struct Parser<'a> {
    rest: &'a [u8],
    reads: u32,
}

impl Parser<'_> {
    fn sees(&mut self, word: &str) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
    }

    fn take(&mut self, word: &str) -> bool {
        let seen = self.sees(word);
        self.rest = &self.rest[if seen { word.len() } else { 0 }..];
        seen
    }

    fn longest<T: Copy>(&mut self, table: &[(&'static str, T)]) -> Option<(&'static str, T)> {
        table.iter().copied().filter(|(word, _)| self.sees(word)).max_by_key(|(word, _)| word.len())
    }

    fn expected(&self, what: &str) -> String {
        match self.rest.trim_ascii() {
            [] => format!("{what} is missing at the end"),
            rest => format!("expected {what} at `{}`", String::from_utf8_lossy(rest)),
        }
    }

    fn expect(&mut self, word: &str) -> Result<(), String> {
        if self.take(word) { Ok(()) } else { Err(self.expected(&format!("`{word}`"))) }
    }

    fn input(&mut self) -> Option<usize> {
        let (letter, rest) = self.rest.trim_ascii_start().split_first()?;
        let index = usize::from(letter.to_ascii_uppercase().wrapping_sub(b'A'));
        (index < INPUTS).then(|| self.rest = rest).map(|()| index)
    }

    fn expression(&mut self) -> Result<Node, String> {
        let condition = self.binary(1)?;
        if !self.take("?") {
            return Ok(condition);
        }
        let chosen = self.expression()?;
        self.expect(":")?;
        Ok(Node::Choice(Box::new([condition, chosen, self.expression()?])))
    }

    fn binary(&mut self, weakest: u8) -> Result<Node, String> {
        let mut left = self.operand()?;
        while let Some((word, (strength, function))) =
            self.longest(OPERATORS).filter(|(_, (strength, _))| *strength >= weakest)
        {
            self.take(word);
            left = Node::Binary(function, Box::new([left, self.binary(strength + 1)?]));
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<Node, String> {
        if self.take("(") {
            let inner = self.expression()?;
            return self.expect(")").map(|()| inner);
        }
        if let Some((word, operand)) = self.longest(OPERANDS) {
            self.take(word);
            return self.named(word, operand);
        }
        if let Some(index) = self.input() {
            self.reads |= 1 << index;
            return Ok(Node::Input(index));
        }
        let literal = match self.rest {
            [b'0', b'x' | b'X', ..] => parse_integer(self.rest)
                .and_then(|(number, rest)| Some((f64::from(u32::try_from(number).ok()? as i32), rest))),
            [b'0'..=b'9' | b'.', ..] => parse_float(self.rest),
            _ => None,
        };
        let (number, rest) = literal.ok_or_else(|| self.expected("a value"))?;
        self.rest = rest;
        Ok(Node::Constant(number))
    }

    fn named(&mut self, word: &str, operand: Operand) -> Result<Node, String> {
        Ok(match operand {
            Operand::Constant(number) => Node::Constant(number),
            Operand::Value => Node::Value,
            Operand::Random => Node::Random,
            Operand::Unary(function) => Node::Unary(function, Box::new(self.operand()?)),
            Operand::Pair(function) => {
                Node::Binary(function, self.arguments()?.try_into().map_err(|_| format!("{word} takes two values"))?)
            }
            Operand::Fold(map, fold) => {
                let mapped = self.arguments()?.into_iter().map(|argument| Node::Unary(map, Box::new(argument)));
                mapped.reduce(|left, right| Node::Binary(fold, Box::new([left, right]))).unwrap_or(Node::Constant(0.0))
            }
        })
    }

    fn arguments(&mut self) -> Result<Vec<Node>, String> {
        if !self.take("(") {
            return Ok(vec![self.operand()?]);
        }
        let mut arguments = vec![self.expression()?];
        while self.take(",") {
            arguments.push(self.expression()?);
        }
        self.expect(")").map(|()| arguments)
    }
}

/// The content of a `CALC` field. A client may put a text that doesn't compile.
pub(crate) struct Expression {
    pub text: Box<[u8]>,
    pub program: Result<Program, String>,
}

impl Expression {
    pub fn new(text: &[u8]) -> Self {
        Self { text: text.into(), program: Program::compile(text) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operators_bind_as_in_epics() {
        for (text, expected) in [
            ("-2**2", 4.0),
            ("2^3^2", 64.0),
            ("1|2&4", 1.0),
            ("1<<2>1", 2.0),
            ("a?0:b?5:6", 5.0),
            ("BANDC", 0.0),
            ("c:=c+1; max(a,c,1)*val; b:=9", 30.0),
            ("0xFFFFFFFF>>>28", 15.0),
            ("abs -b + 7%4", 4.0),
        ] {
            let mut inputs = std::array::from_fn(|index| index as f64);
            assert_eq!(Program::compile(text.as_bytes()).unwrap().run(&mut inputs, 10.0), expected, "{text}");
        }
    }

    #[test]
    fn malformed_expressions_are_refused() {
        for text in ["", "A+", "(A", "A)", "A?B", "A;B", "A:=1", "Z", "FMOD(1)", "1 2", "VAL:=1;2", &"1+".repeat(90)] {
            assert!(Program::compile(text.as_bytes()).is_err(), "{text}");
        }
    }
}
