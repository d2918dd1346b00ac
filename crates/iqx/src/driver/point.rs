//! From a record's link to a property, and from a property's value to the record's.

use asynd_port::{Array, Binding, Diagnostic, Direction, Element, Interface, Update, Value};
use asynd_syntax::did_you_mean;

use crate::config::Setup;
use crate::session::{Property, Shape};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// With the device's index.
    Device(usize, Property),
    Emergency,
    Cycles,
    CyclesMissed,
    CycleLate,
    CycleLateMax,
}

const PORT_PARAMETERS: [(&str, Point, Shape); 5] = [
    ("EMERGENCY", Point::Emergency, Shape::Integer),
    ("CYCLES", Point::Cycles, Shape::Integer),
    ("CYCLES_MISSED", Point::CyclesMissed, Shape::Integer),
    ("CYCLE_LATE", Point::CycleLate, Shape::Real),
    ("CYCLE_LATE_MAX", Point::CycleLateMax, Shape::Real),
];

fn refuse<T>(message: String, help: impl Into<String>) -> Result<T, Diagnostic> {
    Err(Diagnostic::error(message).help(help))
}

impl Point {
    pub fn bind(setup: &Setup, binding: &Binding) -> Result<Self, Diagnostic> {
        let (link, name) = (&binding.link, binding.link.parameter.as_str());
        if binding.interface == Interface::Stream {
            return refuse("an iqx port runs no StreamDevice protocol".into(), "use an asyn device type");
        }
        link.options.allow(&[])?;
        let (point, shape, readable, writable) = match PORT_PARAMETERS.iter().find(|(known, ..)| *known == name) {
            Some(_) if link.address.is_some_and(|address| address != 0) => {
                return refuse(format!("{name} belongs to the whole port"), "leave the address out");
            }
            Some(&(_, point, shape)) => (point, shape, true, point == Self::Emergency),
            None => {
                let (index, property) = device_property(setup, link.address, name)?;
                (Self::Device(index, property), property.shape(), property.readable(), property.writable())
            }
        };
        match binding.direction {
            Direction::Input if !readable => refuse(format!("{name} can only be written"), "use an output record"),
            Direction::Output if !writable => refuse(format!("{name} can only be read"), "use an input record"),
            Direction::Output if link.mask.is_some_and(|mask| mask & 1 == 0) => {
                refuse(format!("the mask leaves out the only bit of {name}"), "use the mask 1")
            }
            _ => check_shape(name, shape, binding).map(|()| point),
        }
    }
}

fn device_property(setup: &Setup, address: Option<u32>, name: &str) -> Result<(usize, Property), Diagnostic> {
    let Some(&property) = Property::ALL.iter().find(|property| property.name() == name) else {
        let known = Property::ALL.iter().map(|property| property.name()).chain(PORT_PARAMETERS.map(|(name, ..)| name));
        return refuse(format!("unknown IQX parameter `{name}`"), did_you_mean(name, known));
    };
    let Some(index) = setup.devices.iter().position(|spec| Some(spec.card.0.into()) == address) else {
        let cards: Vec<_> = setup.devices.iter().map(|spec| format!("{} ({})", spec.card, spec.name)).collect();
        let message = match address {
            Some(address) => format!("no device of this port has the card address {address:#04x}"),
            None => format!("{name} needs a card address"),
        };
        return refuse(message, format!("use one of: {}", cards.join(", ")));
    };
    match property.reserved_for(setup, index) {
        Some(owners) => {
            let spec = &setup.devices[index];
            refuse(format!("{} ({}) has no {name}", spec.name, spec.kind.name()), format!("only {owners} has it"))
        }
        None => Ok((index, property)),
    }
}

fn check_shape(name: &str, shape: Shape, binding: &Binding) -> Result<(), Diagnostic> {
    let interface = binding.interface;
    let array_of = |elements: &[Element]| {
        interface == Interface::Array && binding.element.is_some_and(|element| elements.contains(&element))
    };
    let (fits, what, help, length) = match shape {
        Shape::Integer => {
            (!matches!(interface, Interface::Octet | Interface::Array), "an integer", "use DTYP \"asynInt32\"", 0)
        }
        Shape::Real => (interface == Interface::Float64, "a real number", "use DTYP \"asynFloat64\"", 0),
        Shape::Text => (interface == Interface::Octet, "a text", "use DTYP \"asynOctetRead\"", 0),
        Shape::Bytes(length) => (
            interface == Interface::Octet || array_of(&[Element::I8, Element::U8]),
            "an array of characters",
            "use a waveform with FTVL \"CHAR\" and DTYP \"asynOctetRead\" or \"asynInt8ArrayIn\"",
            length,
        ),
        Shape::Words(length) => (
            array_of(&[Element::I32, Element::U32, Element::I64, Element::U64, Element::F64]),
            "an array of 32-bit words",
            "use a waveform with FTVL \"LONG\" and DTYP \"asynInt32ArrayIn\"",
            length,
        ),
    };
    if !fits {
        refuse(format!("{name} is {what}"), help)
    } else if binding.capacity < length {
        let message = format!("{name} has {length} elements, and the record holds {}", binding.capacity);
        refuse(message, format!("use a waveform with a NELM of {length} or more"))
    } else {
        Ok(())
    }
}

/// Applies the link's mask, and gives an array the record's type of element.
pub fn fit(mut update: Update, binding: &Binding) -> Update {
    let convert = |element, items: &mut dyn Iterator<Item = Value>| {
        let mut array = Array::new(element);
        items.for_each(|item| array.push(&item));
        Value::Array(array)
    };
    let element = binding.element.filter(|_| binding.interface == Interface::Array);
    update.value = update.value.map(|value| match (value, binding.link.mask, element) {
        (Value::Int(word), Some(mask), _) => Value::Int(word & i64::from(mask)),
        (Value::Array(words), _, Some(element)) => convert(element, &mut words.iter()),
        (Value::Text(text), _, Some(element)) => {
            convert(element, &mut text.iter().map(|&byte| Value::Int(byte.into())))
        }
        (value, ..) => value,
    });
    update
}
