mod converters;
mod faults;
mod language;
mod records;
mod rig;
mod sharing;

use std::collections::HashMap;
use std::sync::Arc;

use asynd_port::{Format, Update, Value};
use asynd_syntax::Source;

use crate::interpreter::{Need, Run};
use crate::message::{Shape, Target, Values};
use crate::protocol::{Defaults, File, Protocol, Section};
use crate::session::Client;

/// Stands in for a record and the fields that its protocol redirects to.
#[derive(Default)]
struct Memory {
    own: Option<Value>,
    fields: HashMap<usize, Value>,
    elements: Option<usize>,
}

impl Values for Memory {
    fn get(&mut self, target: Target, _: Format) -> Result<Value, String> {
        match target {
            Target::Own => self.own.clone(),
            Target::Field(index) => self.fields.get(&index).cloned(),
        }
        .ok_or("no value".into())
    }

    fn shape(&self, _: Target, format: Format) -> Shape {
        self.elements.map_or(if format == Format::Text { Shape::Text(39) } else { Shape::One }, Shape::Many)
    }

    fn set(&mut self, target: Target, value: Value) -> Result<(), String> {
        match target {
            Target::Own => self.own = Some(value),
            Target::Field(index) => _ = self.fields.insert(index, value),
        }
        Ok(())
    }
}

impl Client for Memory {
    fn take_update(&mut self) -> Update {
        Update { value: self.own.take(), ..Update::ok() }
    }
}

fn file(text: &str) -> File {
    File::from_source(Source::new("t.proto", text)).unwrap_or_else(|error| panic!("{error}"))
}

fn compile(text: &str, call: &str) -> Arc<Protocol> {
    Arc::new(file(text).compile(call, &Defaults::default()).unwrap_or_else(|error| panic!("{error}")))
}

/// All that a protocol of `out` commands sends; nothing if it fails.
fn sent(text: &str, call: &str, value: impl Into<Value>) -> Option<Vec<u8>> {
    let (mut run, mut bytes) = (Run::new(compile(text, call), Section::Body), Vec::new());
    let mut memory = Memory { own: Some(value.into()), ..Memory::default() };
    while let Some(Need::Write(more)) = run.next(&mut memory) {
        bytes.extend(more);
    }
    run.failure().is_none().then_some(bytes)
}

/// Whether the first `in` of the protocol `p` matches.
fn matches(text: &str, input: &[u8], memory: &mut Memory) -> bool {
    let mut run = Run::new(compile(text, "p"), Section::Body);
    assert_eq!(run.next(memory), Some(Need::Read));
    run.accept(input, memory);
    run.failure().is_none()
}
