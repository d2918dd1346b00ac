//! `%[a-z_]` and `%[^,]`.

use asynd_port::{Format, Value};

use super::{Converter, Cursor, Spec, Symbol, run_of};

pub struct Charset {
    spec: Spec,
    members: [bool; 256],
}

impl Charset {
    pub fn parse(spec: Spec, cursor: &mut Cursor) -> Result<Self, String> {
        let spec = spec.refuse_printing()?.refuse_flags("-+ 0#")?.refuse_scanned_precision()?;
        let listed = !cursor.eat(b'^');
        let mut members = [!listed; 256];
        if cursor.eat(b']') {
            members[usize::from(b']')] = listed;
        }
        let mut rest = cursor.until(b']')?;
        while let Some(first) = rest.first() {
            let (last, length) = match rest {
                [_, Symbol::Plain(b'-'), last, ..] => (last, 3),
                _ => (first, 1),
            };
            let (first, last) = (usize::from(first.byte()), usize::from(last.byte()));
            members[first.min(last)..=first.max(last)].fill(listed);
            rest = &rest[length..];
        }
        members[0] = false;
        Ok(Self { spec, members })
    }
}

impl Converter for Charset {
    fn class(&self) -> Format {
        Format::Text
    }

    fn scan(&self, input: &[u8]) -> Option<(Value, usize)> {
        let length = run_of(self.spec.window(input), |byte| self.members[usize::from(byte)]);
        Some((Value::text(&input[..length]), length))
    }
}
