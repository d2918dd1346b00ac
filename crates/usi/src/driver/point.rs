//! The parameters of a `usi` port, and their values.

use asynd_port::{Alarm, Array, Bind, Binding, Diagnostic, Direction, Element, Interface, Value};
use asynd_syntax::did_you_mean;

use crate::form::{self, BadChecksum};
use crate::table::{MAX_TEXTS, Module, TEXT_BYTES, Table};

const PARAMETERS: [&str; 5] = ["TEXTS", "TEXT", "COUNT", "BUSY", "PROGRESS"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Texts,
    Text(Module, usize),
    /// Of one module, or of the whole table.
    Count(Option<Module>),
    Busy,
    Progress,
}

pub fn bind(binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
    let (name, options) = (binding.link.parameter.as_str(), &binding.link.options);
    let refuse = |message: String, help: &str| Err(Diagnostic::error(message).help(help));
    if binding.interface == Interface::Stream {
        return refuse("a usi port runs no StreamDevice protocol".into(), "use an asyn DTYP and an @asyn link");
    }
    let module = || match (options.number("usi")?, options.number("module")?) {
        (Some(usi), Some(module)) => Module::new(usi, module).map(Some).map_err(Diagnostic::error),
        (None, None) => Ok(None),
        _ => Err(Diagnostic::error("usi= and module= go together").help("write usi=1 module=1")),
    };
    let point = match name {
        "TEXTS" => options.allow(&[]).map(|()| Point::Texts)?,
        "BUSY" => options.allow(&[]).map(|()| Point::Busy)?,
        "PROGRESS" => options.allow(&[]).map(|()| Point::Progress)?,
        "COUNT" => Point::Count(options.allow(&["usi", "module"]).and_then(|()| module())?),
        "TEXT" => {
            options.allow(&["usi", "module", "number"])?;
            match (module()?, options.number("number")?.map(|number| number as usize)) {
                (Some(module), Some(number @ 1..=MAX_TEXTS)) => Point::Text(module, number),
                (Some(_), Some(number)) => return refuse(format!("number {number} is not from 1 to {MAX_TEXTS}"), ""),
                _ => return refuse("TEXT must say which text".into(), "write TEXT usi=1 module=1 number=3"),
            }
        }
        _ => return refuse(format!("a usi port has no parameter `{name}`"), &did_you_mean(name, PARAMETERS)),
    };
    let holds_text = matches!(
        (binding.interface, binding.element),
        (Interface::Octet, _) | (Interface::Array, Some(Element::I8 | Element::U8))
    );
    match point {
        _ if binding.link.address.is_some_and(|address| address != 0) => {
            refuse("a usi port has no addresses".into(), "leave the address out")
        }
        _ if binding.direction == Direction::Output && point != Point::Texts => {
            refuse(format!("{name} can only be read"), "use an input record; only the whole table, TEXTS, is written")
        }
        Point::Texts | Point::Text(..) if !holds_text => {
            refuse(format!("{name} is a text"), "use DTYP \"asynOctetRead\" or \"asynOctetWrite\", and FTVL \"CHAR\"")
        }
        Point::Count(_) | Point::Busy | Point::Progress
            if matches!(binding.interface, Interface::Octet | Interface::Array) =>
        {
            refuse(format!("{name} is a number"), "use DTYP \"asynInt32\"")
        }
        Point::Texts | Point::Text(..) if binding.capacity <= TEXT_BYTES => {
            let message = format!("the record holds {} bytes, and one text may have {TEXT_BYTES}", binding.capacity);
            let help = "what doesn't fit raises an alarm; 101 bytes hold any text, and 2400000 any table";
            Ok(Bind { warning: Some(Diagnostic::warning(message).help(help)), ..Bind::new(point) })
        }
        _ => Ok(Bind::new(point)),
    }
}

/// A text as the record takes it, or an alarm: nothing is cut short.
pub fn text_value(binding: &Binding, text: &str) -> Result<Value, Alarm> {
    // A string ends in a zero.
    let needed = text.len() + usize::from(binding.interface == Interface::Octet);
    match (binding.interface, binding.element) {
        _ if needed > binding.capacity => {
            Err(Alarm::read(format!("needs {needed} bytes; record has {}", binding.capacity)))
        }
        (Interface::Array, Some(Element::I8)) => Ok(Array::I8(text.bytes().map(u8::cast_signed).collect()).into()),
        (Interface::Array, _) => Ok(Array::U8(text.into()).into()),
        _ => Ok(Value::text(text)),
    }
}

/// The table that an output record wants written.
pub fn written_table(binding: &Binding, value: &Value) -> Result<Table, Alarm> {
    let bytes = value.to_bytes().ok_or_else(|| Alarm::write("the value is not a text"))?;
    // A table that was cut in its last text, or between two sections, would still be legal.
    if bytes.len() + 1 >= binding.capacity {
        return Err(Alarm::write("table fills the record and may be cut: raise NELM"));
    }
    let parsed = form::parse(&binding.record, &bytes, BadChecksum::Refuse).map_err(|findings| {
        let described =
            findings.iter().take(5).map(|finding| match finding.location.as_ref().map(|place| place.line) {
                Some(line @ 1..) => format!("line {line}: {}", finding.message),
                _ => finding.message.clone(),
            });
        Alarm::write(described.collect::<Vec<_>>().join("; "))
    })?;
    // An output that processes before anyone has filled it must not wipe the unit.
    if parsed.table.sections.is_empty() { Err(Alarm::write("an empty table is not written")) } else { Ok(parsed.table) }
}
