//! `%{OFF|ON}` and `%#{back=-1|stop|ahead|other=?}`.

use asynd_port::{Format, Value};

use super::{Converter, Cursor, Spec, Symbol, Use, c_integer, whole};

pub struct Choice {
    choices: Vec<(i64, Vec<Symbol>)>,
    /// Printed for a value that has no text of its own.
    fallback: Option<Vec<Symbol>>,
}

impl Choice {
    pub fn parse(spec: Spec, cursor: &mut Cursor) -> Result<Self, String> {
        let spec = spec.refuse_flags("-+ 0")?;
        let (mut choices, mut fallback, mut number) = (Vec::new(), None, 0i64);
        for entry in cursor.until(b'}')?.split(|&symbol| symbol == Symbol::Plain(b'|')) {
            if fallback.is_some() {
                return Err("the choice with `=?` must be the last".into());
            }
            let equals = entry.iter().position(|&symbol| spec.flags.alternate && symbol == Symbol::Plain(b'='));
            let (text, assigned) = entry.split_at(equals.unwrap_or(entry.len()));
            match assigned.iter().map(|symbol| symbol.byte()).collect::<Vec<_>>().as_slice() {
                b"=?" if spec.usage == Use::Scan => return Err("a choice with `=?` is for output only".into()),
                b"=?" => {
                    fallback = Some(text.to_vec());
                    continue;
                }
                [_, digits @ ..] => number = c_integer(digits).ok_or("an integer must follow the `=` in a choice")?,
                [] => {}
            }
            choices.push((number, text.to_vec()));
            number = number.wrapping_add(1);
        }
        Ok(Self { choices, fallback })
    }
}

impl Converter for Choice {
    fn class(&self) -> Format {
        Format::Enum
    }

    fn print(&self, value: &Value, output: &mut Vec<u8>) -> Result<(), String> {
        let number = whole(value)?;
        let text = self.choices.iter().find(|(choice, _)| *choice == number).map(|(_, text)| text);
        let text = text.or(self.fallback.as_ref()).ok_or_else(|| format!("{number} is none of the choices"))?;
        output.extend(text.iter().filter(|&&symbol| symbol != Symbol::Any).map(|symbol| symbol.byte()));
        Ok(())
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let fits = |(&symbol, &byte): (&Symbol, &u8)| symbol == Symbol::Any || symbol.byte() == byte;
        let (number, text) =
            self.choices.iter().find(|(_, text)| text.len() <= input.len() && text.iter().zip(input).all(fits))?;
        // A negative choice is no state's index; it can only be meant for a record that holds a number.
        Some((u32::try_from(*number).map_or(Value::Int(*number), Value::Enum), text.len()))
    }
}
