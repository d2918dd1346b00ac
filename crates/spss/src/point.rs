//! From a record's link to a place in one of the four channels.

use asynd_port::{Bind, Binding, Diagnostic, Direction, Element, Interface, WireType};
use asynd_syntax::{did_you_mean, nearest};

use crate::config::Setup;
use crate::place::{Place, Shape};
use crate::wire;

/// The longest S7 string.
const MAX_STRING: u32 = 254;

const PARAMETERS: [(&str, Point); 3] =
    [("ALIVE", Point::Alive), ("CLOCK_SKEW", Point::ClockSkew), ("EVENTS_LOST", Point::EventsLost)];
const COMMON_PARAMETERS: [&str; 4] = ["CONNECTED", "FAULT", "ERRORS", "RECONNECTS"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Data(Channel, Place),
    Alive,
    ClockSkew,
    EventsLost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    States,
    Config,
    Commands,
    Events,
}

impl Channel {
    pub const ALL: [Self; 4] = [Self::States, Self::Config, Self::Commands, Self::Events];

    /// The channel's key in the configuration.
    pub fn key(self) -> &'static str {
        match self {
            Self::States => "states",
            Self::Config => "config",
            Self::Commands => "commands",
            Self::Events => "events",
        }
    }

    fn size(self, setup: &Setup) -> usize {
        match self {
            Self::States => setup.states_size,
            Self::Config => setup.config_size,
            Self::Commands => setup.commands_size,
            Self::Events => setup.events_size,
        }
    }
}

impl Point {
    pub fn place(self) -> Option<Place> {
        match self {
            Self::Data(_, place) => Some(place),
            _ => None,
        }
    }

    /// The channel whose faults this point shares. The count of lost events is the daemon's own.
    pub fn channel(self) -> Option<Channel> {
        match self {
            Self::Data(channel, _) => Some(channel),
            Self::Alive | Self::ClockSkew => Some(Channel::States),
            Self::EventsLost => None,
        }
    }
}

fn refuse<T>(message: impl Into<String>, help: impl Into<String>) -> Result<T, Diagnostic> {
    Err(Diagnostic::error(message).help(help))
}

pub fn bind(setup: &Setup, binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
    let link = &binding.link;
    if binding.interface == Interface::Stream {
        return refuse(format!("{} is a PLC port and runs no protocol", link.port), "use an asyn device type");
    }
    if let Some((_, point)) = PARAMETERS.iter().find(|(name, _)| *name == link.parameter) {
        return check_parameter(binding).map(|()| Bind::new(*point));
    }
    let channel = channel(setup, binding)?;
    let shape = shape(binding)?;
    let Some(offset) = link.address else {
        let help = format!("write @asyn({} OFFSET){}, counting from the start of the frame", link.port, link.parameter);
        return refuse("the link has no byte offset", help);
    };
    let place = Place { offset: offset as usize, shape };
    let (end, size, key) = (place.range().end, channel.size(setup), channel.key());
    if end > size {
        return refuse(
            format!(
                "offset {offset} is past the frame: the value ends at byte {}, and `{key}` has {size} bytes",
                end - 1
            ),
            format!("offsets count from 0 and include any header; compare the PLC's data block with `{key}.size`"),
        );
    }
    let is_byte = matches!(shape, Shape::Number(wire) | Shape::Bits(wire, _) if wire.size() == 1);
    if channel == Channel::Commands && !is_byte {
        return refuse("a command is one byte", "use UINT8 with DTYP \"asynInt32\"");
    }
    let range = match shape {
        Shape::Number(wire) => wire.element().range(),
        _ => None,
    };
    Ok(Bind { point: Point::Data(channel, place), range, warning: doubt(binding, channel, place, size) })
}

fn check_parameter(binding: &Binding) -> Result<(), Diagnostic> {
    let name = &binding.link.parameter;
    if binding.direction == Direction::Output {
        refuse(format!("{name} can only be read"), "use an input record")
    } else if binding.link.address.is_some_and(|address| address != 0) {
        refuse(format!("{name} belongs to the whole port"), "leave the address out")
    } else if !matches!(binding.interface, Interface::Int32 | Interface::Int64 | Interface::Float64) {
        refuse(format!("{name} is a number"), "use DTYP \"asynInt32\" or \"asynFloat64\"")
    } else {
        binding.link.options.allow(&[])
    }
}

fn channel(setup: &Setup, binding: &Binding) -> Result<Channel, Diagnostic> {
    let Setup { name, states_link, commands_link, events_link, .. } = setup;
    let (port, parameter) = (&binding.link.port, &binding.link.parameter);
    let names = || PARAMETERS.iter().map(|(name, _)| *name).chain(COMMON_PARAMETERS);
    let is_type = parameter == "STRING" || WireType::parse(parameter).is_ok();
    if !is_type && binding.link.address.is_none() && (port == name || nearest(parameter, names()).is_some()) {
        return refuse(format!("port {name} has no parameter `{parameter}`"), did_you_mean(parameter, names()));
    }
    let channel = match binding.direction {
        Direction::Input if port == states_link => Channel::States,
        Direction::Output if port == states_link => Channel::Config,
        Direction::Output if port == commands_link => Channel::Commands,
        Direction::Input if port == events_link => Channel::Events,
        _ if port == commands_link => return refuse("commands can only be written", "use an output record"),
        _ if port == events_link => return refuse("events can only be read", "use an input record"),
        _ => {
            let help = format!("name the channel: {states_link}, {commands_link} or {events_link}");
            return refuse(format!("{name} itself holds no data"), help);
        }
    };
    if channel.size(setup) == 0 {
        let key = channel.key();
        let port = if channel == Channel::Config { "" } else { "port = ..., " };
        let help = format!("add `{key} = {{ {port}size = ... }}` to [ports.{name}]");
        return refuse(format!("port {name} has no `{key}` channel"), help);
    }
    Ok(channel)
}

fn shape(binding: &Binding) -> Result<Shape, Diagnostic> {
    let link = &binding.link;
    if link.mask.is_some() && binding.interface != Interface::UInt32Digital {
        return refuse("a mask needs DTYP \"asynUInt32Digital\"", "change DTYP, or write @asyn with no mask");
    }
    if link.parameter == "STRING" {
        link.options.allow(&["len"])?;
        return match link.options.number("len")? {
            _ if binding.interface != Interface::Octet => {
                refuse("STRING is a text", "use DTYP \"asynOctetRead\" or \"asynOctetWrite\"")
            }
            Some(length @ 1..=MAX_STRING) => Ok(Shape::String { capacity: length as u8 }),
            _ => refuse(format!("STRING needs a length from 1 to {MAX_STRING}"), "for String[20] write STRING len=20"),
        };
    }
    if binding.interface == Interface::Octet {
        return refuse(format!("a text can't be read or written as `{}`", link.parameter), "write STRING len=N");
    }
    let wire = WireType::parse(&link.parameter)?;
    link.options.allow(&[])?;
    match binding.interface {
        Interface::Array if binding.element == Some(Element::Text) => {
            refuse("arrays of strings are not supported", "use one record with STRING len=N for each")
        }
        Interface::Array => Ok(Shape::Array(wire, binding.capacity.max(1))),
        Interface::UInt32Digital if wire.element().range().is_none() => {
            refuse(format!("{wire} has no bits to mask"), "use an integer type such as UINT8")
        }
        Interface::UInt32Digital => {
            let all = u32::MAX >> (32 - 8 * wire.size().min(4));
            match link.mask.unwrap_or(all) {
                mask if mask != 0 && mask & !all == 0 => Ok(Shape::Bits(wire, mask)),
                mask => refuse(format!("mask {mask:#x} doesn't fit {wire}"), format!("give 0x1 to {all:#x}")),
            }
        }
        _ => Ok(Shape::Number(wire)),
    }
}

/// What loads, but is probably not what the user meant.
fn doubt(binding: &Binding, channel: Channel, place: Place, size: usize) -> Option<Diagnostic> {
    let warn = |message: String, help: &str| Some(Diagnostic::warning(message).help(help));
    let (data, footer) = match channel {
        Channel::States => (wire::STATES_DATA, size - wire::FOOTER.len()),
        Channel::Events => (wire::EVENT_DATA, size - wire::EVENT_FOOTER),
        Channel::Config | Channel::Commands => (0, size),
    };
    match (place.shape, binding.interface) {
        _ if place.range().end > footer => warn(
            format!("offset {} overlaps the footer, which starts at byte {footer}", place.offset),
            &format!("the data starts at byte {data}; compare the PLC's data block with `{}.size`", channel.key()),
        ),
        _ if binding.readback && binding.direction == Direction::Output => warn(
            "asyn:READBACK has no effect: the PLC sends no output back".into(),
            "read the value from States with an input record",
        ),
        (Shape::Number(wire), Interface::Int32 | Interface::Int64) if wire.element().range().is_none() => {
            warn(format!("{wire} loses its fraction in an integer"), "use DTYP \"asynFloat64\"")
        }
        (Shape::Number(wire), Interface::Int32) if wire.element() == Element::I64 => {
            warn(format!("{wire} doesn't fit 32 bits"), "use DTYP \"asynInt64\"")
        }
        (Shape::String { capacity }, _) if usize::from(capacity) > binding.capacity => warn(
            format!("the record holds {} bytes, fewer than STRING len={capacity}", binding.capacity),
            "use lsi, lso or a waveform of characters",
        ),
        _ => None,
    }
}

/// Finds each output that shares a bit with an earlier one.
pub fn overlaps(setup: &Setup, points: &[(&Binding, &Point)]) -> Vec<(Option<usize>, Diagnostic)> {
    let mut found = Vec::new();
    for channel in [Channel::Config, Channel::Commands] {
        let mut owners = vec![[None::<&str>; 8]; channel.size(setup)];
        for (index, (binding, point)) in points.iter().enumerate() {
            let Some(place) = point.place().filter(|_| point.channel() == Some(channel)) else { continue };
            let mut clash = None;
            for (offset, mask) in place.bits() {
                for bit in (0..8).filter(|bit| mask >> bit & 1 == 1) {
                    clash = clash.or(owners[offset][bit].replace(&binding.record).map(|other| (other, offset)));
                }
            }
            if let Some((other, offset)) = clash {
                let message = format!("{} and {other} both write byte {offset} of `{}`", binding.record, channel.key());
                found.push((Some(index), Diagnostic::error(message).help("give each output bits of its own")));
            }
        }
    }
    found
}
