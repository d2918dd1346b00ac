//! A record's link, resolved to a place in a frame.

use std::ops::Range;

use asynd_port::{Alarm, Bind, Binding, Diagnostic, Direction, Interface, Link, Value, WireType};
use asynd_syntax::nearest;

use crate::wire::{CanId, Filter, Frame, MAILBOXES, MAX_DATA, hex};

pub enum Point {
    Signal(Signal),
    ErrorNumber,
    ErrorText,
}

/// Which of its subscription's frames a record takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ids {
    Own,
    All,
}

pub struct Signal {
    pub filter: Filter,
    /// The id, the length, and for an output the bytes around the value.
    pub template: Frame,
    ids: Option<Ids>,
    wire_type: WireType,
    place: Range<usize>,
    shape: Shape,
}

#[derive(Clone, Copy)]
enum Shape {
    Number,
    Bits(u32),
    Array,
}

fn refuse<T>(message: impl Into<String>, help: impl Into<String>) -> Result<T, Diagnostic> {
    Err(Diagnostic::error(message).help(help))
}

impl Point {
    pub fn bind(binding: &Binding) -> Result<Bind<Self>, Diagnostic> {
        match binding.link.parameter.as_str() {
            _ if binding.interface == Interface::Stream => refuse(
                "a `can` port runs no StreamDevice protocols",
                "give the port driver = \"stream\", or use an asyn DTYP and an @asyn link",
            ),
            "ERROR_NUMBER" => bind_error(binding, Self::ErrorNumber),
            "ERROR_TEXT" => bind_error(binding, Self::ErrorText),
            _ => Signal::bind(binding),
        }
    }

    pub fn signal(&self) -> Option<&Signal> {
        match self {
            Self::Signal(signal) => Some(signal),
            _ => None,
        }
    }
}

fn bind_error(binding: &Binding, point: Point) -> Result<Bind<Point>, Diagnostic> {
    let name = &binding.link.parameter;
    let is_text = matches!(point, Point::ErrorText);
    if binding.direction == Direction::Output {
        refuse(format!("{name} can only be read"), "use an input record")
    } else if binding.link.address.is_some_and(|address| address != 0) {
        refuse(format!("{name} belongs to the whole port"), "leave the address out")
    } else if is_text && binding.interface != Interface::Octet {
        refuse(format!("{name} is a text"), "use DTYP \"asynOctetRead\"")
    } else if !is_text && matches!(binding.interface, Interface::Octet | Interface::Array) {
        refuse(format!("{name} is a number"), "use DTYP \"asynInt32\"")
    } else {
        binding.link.options.allow(&[]).map(|()| Bind::new(point))
    }
}

impl Signal {
    fn bind(binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
        let link = &binding.link;
        let wire_type = WireType::parse(&link.parameter).map_err(|error| {
            let others = ["ERROR_NUMBER", "ERROR_TEXT", "CONNECTED", "FAULT", "ERRORS", "RECONNECTS"];
            error.help(
                nearest(&link.parameter, others).map(|name| format!("did you mean `{name}`?")).unwrap_or_default(),
            )
        })?;
        link.options.allow(&["offset", "len", "mask", "data", "ids"])?;
        let id = id_of(link)?;
        let shape = shape_of(binding, wire_type)?;
        let count = if matches!(shape, Shape::Array) { binding.capacity.max(1) } else { 1 };
        let offset = link.options.number("offset")?.unwrap_or(0) as usize;
        let place = offset..offset.saturating_add(count.saturating_mul(wire_type.size()));
        let template = template_of(binding, id, &place)?;
        let ids = match link.options.text("ids") {
            None => None,
            Some("own") => Some(Ids::Own),
            Some("all") => Some(Ids::All),
            Some(other) => return refuse(format!("`ids={other}` is unknown"), "write ids=own or ids=all"),
        };
        let never_listens = binding.direction == Direction::Output && !binding.readback;
        let warning = (never_listens && link.options.text("mask").is_some()).then(|| {
            Diagnostic::warning("`mask` chooses the ids of a subscription, and this output has none")
                .help("for bits of the value use @asynMask(PORT ID MASK)")
        });
        let signal = Self { filter: filter_of(link, id)?, template, ids, wire_type, place, shape };
        Ok(Bind { point: Point::Signal(signal), range: wire_type.element().range(), warning })
    }

    pub fn id(&self) -> CanId {
        self.template.id
    }

    /// Where the link doesn't say: a mask that joins several ids only saves mailboxes, and any other one is there
    /// to bring the record more frames.
    pub fn ids<'a>(&self, mut subscribers: impl Iterator<Item = &'a Signal>) -> Ids {
        match self.ids {
            Some(ids) => ids,
            None if !self.filter.passes_several() => Ids::Own,
            None if subscribers.any(|other| other.filter == self.filter && other.id() != self.id()) => Ids::Own,
            None => Ids::All,
        }
    }

    pub fn decode(&self, frame: &Frame) -> Result<Value, Alarm> {
        let Some(bytes) = frame.data().get(self.place.clone()) else {
            return Err(Alarm::read(format!(
                "frame {} has {} of {} bytes",
                frame.id,
                frame.data().len(),
                self.place.end
            )));
        };
        Ok(match self.shape {
            Shape::Number => self.wire_type.decode(bytes),
            Shape::Bits(mask) => Value::Int((self.wire_type.word(bytes) & u64::from(mask)) as i64),
            Shape::Array => self.wire_type.decode_array(bytes).into(),
        })
    }

    pub fn encode(&self, value: &Value) -> Result<Frame, Alarm> {
        let mut frame = self.template;
        let bytes = &mut frame.data_mut()[self.place.clone()];
        match (self.shape, value) {
            (_, Value::Array(array)) if array.is_empty() => return Err(Alarm::write("the array is empty")),
            (Shape::Bits(mask), _) => self.wire_type.encode_masked(value, mask, bytes)?,
            _ => self.wire_type.encode(value, bytes)?,
        }
        Ok(frame)
    }

    /// The value in a frame that this output could have sent. Other bytes around it mean another setting.
    pub fn read_back(&self, frame: &Frame) -> Option<Value> {
        let mut pairs = self.template.data().iter().zip(frame.data()).enumerate();
        let same = pairs.all(|(index, (ours, theirs))| ours == theirs || self.place.contains(&index));
        self.decode(frame).ok().filter(|_| same && frame.data().len() == self.template.data().len())
    }
}

fn id_of(link: &Link) -> Result<CanId, Diagnostic> {
    let Some(address) = link.address else {
        return refuse("the link has no CAN id", format!("write @asyn({} 0x304){}", link.port, link.parameter));
    };
    CanId::new(address).map_or_else(|| refuse(format!("{address:#X} is no CAN id"), "ids go up to 0x1FFFFFFF"), Ok)
}

fn filter_of(link: &Link, id: CanId) -> Result<Filter, Diagnostic> {
    let mask = link.options.number("mask")?.unwrap_or(id.all_bits());
    Filter::new(id, mask).ok_or_else(|| {
        Diagnostic::error(format!("mask {mask:#X} doesn't suit id {id}"))
            .help("a standard id takes a mask up to 0x7FF, an extended id one from 0x800 to 0x1FFFFFFF")
    })
}

fn shape_of(binding: &Binding, wire_type: WireType) -> Result<Shape, Diagnostic> {
    match (binding.interface, binding.link.mask) {
        (Interface::Octet, _) => refuse(format!("{wire_type} is a number"), "use a numeric DTYP such as \"asynInt32\""),
        (Interface::UInt32Digital, _) if wire_type.element().range().is_none() => {
            refuse(format!("{wire_type} has no bits to mask"), "use an integer type")
        }
        (Interface::UInt32Digital, Some(mask)) if mask == 0 || u128::from(mask) >> (8 * wire_type.size()) != 0 => {
            refuse(
                format!("bit mask {mask:#X} doesn't fit {wire_type}"),
                "set at least one bit, and none beyond the type",
            )
        }
        (Interface::UInt32Digital, Some(mask)) => Ok(Shape::Bits(mask)),
        (_, Some(_)) => refuse("@asynMask needs DTYP \"asynUInt32Digital\"", "change DTYP, or use an @asyn link"),
        (Interface::Array, None) => Ok(Shape::Array),
        (_, None) => Ok(Shape::Number),
    }
}

fn template_of(binding: &Binding, id: CanId, place: &Range<usize>) -> Result<Frame, Diagnostic> {
    let options = &binding.link.options;
    let mut data = options.text("data").map(parse_data).transpose()?.unwrap_or_default();
    let length = match (options.number("len")?, binding.direction) {
        (_, Direction::Input) if !data.is_empty() => return refuse("an input sends no `data`", "leave the option out"),
        (Some(length), _) => length as usize,
        (None, Direction::Input) => MAX_DATA,
        (None, Direction::Output) => place.end.max(data.len()).min(MAX_DATA),
    };
    if place.end > length {
        let message = format!("the value needs bytes {} to {} of a frame of {length}", place.start, place.end - 1);
        return refuse(message, "check `offset`, `len`, the type and NELM; bytes count from 0");
    }
    if data.len() > length {
        return refuse(format!("`data` has {} bytes and the frame {length}", data.len()), "check `data` and `len`");
    }
    data.resize(length.min(MAX_DATA + 1), 0);
    Frame::new(id, &data).map_or_else(|| refuse(format!("`len={length}` is too long"), "a frame has up to 8 bytes"), Ok)
}

fn parse_data(text: &str) -> Result<Vec<u8>, Diagnostic> {
    let byte = |word: &str| hex(word.strip_prefix("0x").unwrap_or(word))?.try_into().ok();
    let bytes = text.split(',').map(byte).collect::<Option<_>>();
    bytes.map_or_else(|| refuse(format!("`data={text}` is not a list of hex bytes"), "write it like data=80,00"), Ok)
}

/// Judges the subscriptions of all records together.
pub fn check(points: &[(&Binding, &Point)]) -> Vec<(Option<usize>, Diagnostic)> {
    let subscribers: Vec<(usize, &Signal)> = (points.iter().enumerate())
        .filter(|(_, (binding, _))| match binding.direction {
            Direction::Input => binding.interrupt,
            Direction::Output => binding.readback,
        })
        .filter_map(|(index, (_, point))| Some((index, point.signal()?)))
        .collect();
    let mut findings = Vec::new();
    let mut seen = std::collections::HashSet::new();
    let mut first_too_many = None;
    for &(index, signal) in &subscribers {
        if seen.insert(signal.filter) && seen.len() > MAILBOXES {
            first_too_many.get_or_insert(index);
        }
        if signal.ids.is_none() && signal.ids(subscribers.iter().map(|(_, other)| *other)) == Ids::All {
            let message = format!("this record takes every id that its mask passes, not only {}", signal.id());
            findings.push((Some(index), Diagnostic::warning(message).help("confirm with ids=all, or write ids=own")));
        }
    }
    if first_too_many.is_some() {
        let message =
            format!("the records need {} subscriptions and the gateway has {MAILBOXES} mailboxes", seen.len());
        let help = "let neighbouring ids share one through a mask: `mask=0x7F0 ids=own` joins 16 of them";
        findings.push((first_too_many, Diagnostic::error(message).help(help)));
    }
    findings
}

pub fn fuzz(data: &[u8]) {
    let Ok(link) = Link::parse_asyn(&String::from_utf8_lossy(data)) else { return };
    for direction in [Direction::Input, Direction::Output] {
        for interface in [Interface::Int32, Interface::UInt32Digital, Interface::Array, Interface::Octet] {
            let binding = Binding {
                record: String::new(),
                record_type: "ai",
                link: link.clone(),
                direction,
                interface,
                element: None,
                capacity: data.len() % 10,
                interrupt: true,
                readback: true,
            };
            let Ok(Bind { point, .. }) = Point::bind(&binding) else { continue };
            check(&[(&binding, &point)]);
            if let Some(signal) = point.signal()
                && let Ok(frame) = signal.encode(&Value::Int(data.len() as i64))
            {
                assert!(signal.read_back(&frame).is_some());
            }
        }
    }
}
