//! The expanded records, as one record file.

use std::fmt::Write;

use asynd_syntax::db::Item;
use asynd_syntax::quote;

#[derive(Default)]
pub struct Dump {
    text: String,
    open: bool,
}

impl Dump {
    pub fn add(&mut self, item: &Item) {
        if matches!(item, Item::Record { .. } | Item::Alias { record: Some(_), .. }) {
            self.close();
        }
        let name = |name: &str| quote(name.as_bytes());
        let _ = match *item {
            Item::Record { kind, name: record } => {
                self.open = true;
                let kind = if matches!(kind, "*" | "#") { name(kind) } else { kind.into() };
                writeln!(self.text, "record({kind}, {}) {{", name(record))
            }
            Item::Field { name, value } => writeln!(self.text, "    field({name}, {})", quote(value)),
            Item::Info { name: info, value } => writeln!(self.text, "    info({}, {})", name(info), quote(value)),
            Item::Alias { record: None, alias } => writeln!(self.text, "    alias({})", name(alias)),
            Item::Alias { record: Some(record), alias } => {
                writeln!(self.text, "alias({}, {})", name(record), name(alias))
            }
        };
    }

    fn close(&mut self) {
        if std::mem::take(&mut self.open) {
            self.text += "}\n";
        }
    }

    pub fn finish(mut self) -> String {
        self.close();
        self.text
    }
}
