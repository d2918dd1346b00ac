//! CAN_API: lines of text to typed messages, and commands to text.

use std::fmt;
use std::time::Duration;

/// Longer lines are dropped. The gateway's own buffer holds 140 bytes.
pub const MAX_LINE: usize = 256;
pub const MAX_DATA: usize = 8;
/// Of the controller's 15 mailboxes, two serve `SEND`.
pub const MAILBOXES: usize = 13;

const STANDARD_BITS: u32 = 0x7FF;
const EXTENDED_BITS: u32 = 0x1FFF_FFFF;

/// The gateway takes an id above 0x7FF as extended, and any other as standard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CanId(u32);

impl CanId {
    pub fn new(id: u32) -> Option<Self> {
        (id <= EXTENDED_BITS).then_some(Self(id))
    }

    /// The mask that compares every bit of an id of this kind.
    pub fn all_bits(self) -> u32 {
        if self.0 > STANDARD_BITS { EXTENDED_BITS } else { STANDARD_BITS }
    }
}

impl fmt::Display for CanId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#X}", self.0)
    }
}

/// The ids that one subscription forwards. Equal sets of ids give equal filters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    id: u32,
    mask: u32,
}

impl Filter {
    /// Nothing if the gateway would take the subscription for the other kind of id.
    pub fn new(id: CanId, mask: u32) -> Option<Self> {
        (CanId::new(mask)?.all_bits() == id.all_bits()).then_some(Self { id: id.0 & mask, mask })
    }

    pub fn passes(self, id: CanId) -> bool {
        id.0 & self.mask == self.id && id.all_bits() == CanId(self.mask).all_bits()
    }

    pub fn passes_several(self) -> bool {
        self.mask != CanId(self.mask).all_bits()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub id: CanId,
    length: usize,
    bytes: [u8; MAX_DATA],
}

impl Frame {
    /// Nothing for more than eight bytes.
    pub fn new(id: CanId, data: &[u8]) -> Option<Self> {
        let mut bytes = [0; MAX_DATA];
        bytes.get_mut(..data.len())?.copy_from_slice(data);
        Some(Self { id, length: data.len(), bytes })
    }

    pub fn data(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub fn data_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.length]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// A remote transmission request.
    Request {
        id: CanId,
        length: usize,
    },
    Send(Frame),
    Subscribe(Filter),
    Unsubscribe(Filter),
}

impl Command {
    /// Whether an error's quotation names this command.
    pub fn is_quoted_by(&self, quotation: &str) -> bool {
        let same = |(ours, theirs): (&str, &str)| {
            ours.eq_ignore_ascii_case(theirs) || hex(ours).is_some_and(|number| hex(theirs) == Some(number))
        };
        let text = self.to_string();
        let (ours, theirs) = (text.split(' '), quotation.split_ascii_whitespace());
        ours.clone().count() == theirs.clone().count() && ours.zip(theirs).all(same)
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Request { id, length } => format!("request {length} bytes of {id}"),
            Self::Send(frame) => format!("send {} {:02X?}", frame.id, frame.data()),
            Self::Subscribe(Filter { id, mask }) => format!("subscribe to {id:#X} with mask {mask:#X}"),
            Self::Unsubscribe(Filter { id, mask }) => format!("unsubscribe from {id:#X} with mask {mask:#X}"),
        }
    }
}

/// The line without its end.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Request { id, length } => write!(f, "SEND {:X} 0 1 {length:X}", id.0),
            Self::Send(frame) => {
                write!(f, "SEND {:X} 0 0 {:X}", frame.id.0, frame.length)?;
                frame.data().iter().try_for_each(|byte| write!(f, " {byte:X}"))
            }
            Self::Subscribe(Filter { id, mask }) => write!(f, "SUBS {id:X} {mask:X}"),
            Self::Unsubscribe(Filter { id, mask }) => write!(f, "USUB {id:X} {mask:X}"),
        }
    }
}

/// The two ways in which the gateway prints a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Mailbox,
    Canr,
}

/// What an error means to the driver. The generations number their errors differently, so the words decide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    AlreadySubscribed,
    NotSubscribed,
    /// Any other `ERRM`.
    Mailbox,
    /// The controller neither sends nor receives, and from now on the gateway drops frames in silence.
    BusOff,
    /// As `BusOff`, but the controller still receives.
    ErrorPassive,
    /// Any other `ERRC`.
    Bus,
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayError {
    pub kind: ErrorKind,
    /// Decimal, unlike every other number. -1 for an error that has none.
    pub number: i32,
    pub text: String,
    pub quotation: Option<String>,
}

impl GatewayError {
    /// Never fails: a damaged error line still means that something went wrong.
    fn parse(class: u8, rest: &str) -> Self {
        let rest = rest.trim();
        let (quotation, rest) = match rest.strip_prefix('"').and_then(|rest| rest.split_once('"')) {
            Some((quotation, rest)) => (Some(quotation.to_owned()), rest.trim_start()),
            None => (None, rest),
        };
        let rest = rest.strip_prefix("---").unwrap_or(rest).trim_start();
        let (first, after) = rest.split_once(' ').unwrap_or((rest, ""));
        let (number, text) = first.parse().map_or((-1, rest), |number| (number, after.trim_start()));
        let lower = text.to_ascii_lowercase().replace('-', " ");
        let says = |words: &str| lower.contains(words);
        let kind = match class {
            b'M' if says("already exist") => ErrorKind::AlreadySubscribed,
            b'M' if says("not found") => ErrorKind::NotSubscribed,
            b'M' => ErrorKind::Mailbox,
            b'C' if says("bus off") || says("controller disabled") => ErrorKind::BusOff,
            b'C' if says("error passive") => ErrorKind::ErrorPassive,
            b'C' => ErrorKind::Bus,
            _ => ErrorKind::Other,
        };
        let text = if text.is_empty() { format!("gateway error {number}") } else { text.to_owned() };
        Self { kind, number, text, quotation }
    }

    /// The text without the detail that follows `***`.
    pub fn summary(&self) -> &str {
        self.text.split_once(" ***").map_or(&self.text, |(summary, _)| summary)
    }

    /// How long the gateway says it will drop frames: `... for max. 60.0 s`.
    pub fn stated_pause(&self) -> Option<Duration> {
        let seconds: f64 = self.text.split_once("max. ")?.1.split(' ').next()?.parse().ok()?;
        Duration::try_from_secs_f64(seconds).ok().map(|pause| pause.min(Duration::from_secs(600)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Frame(Form, Frame),
    Acknowledged,
    Error(GatewayError),
    /// Blank lines, debug output and the replies of other subsystems.
    Chatter,
    /// Starts as a frame and isn't one, or holds bytes that the gateway never prints.
    Damaged,
    TooLong,
}

impl Message {
    pub fn parse(line: &[u8]) -> Self {
        // A reset of the board shows on the line as a break, which reads as zero bytes.
        let line = &line[line.iter().take_while(|&&byte| byte == 0).count()..];
        let line = line.trim_ascii();
        let printable = |byte: &u8| byte.is_ascii_graphic() || matches!(byte, b' ' | b'\t');
        if let [b'E', b'R', b'R', class, rest @ ..] = line
            && rest.first().is_none_or(|byte| !byte.is_ascii_alphabetic())
        {
            let rest: String = rest.iter().map(|byte| if printable(byte) { char::from(*byte) } else { '?' }).collect();
            return Self::Error(GatewayError::parse(*class, &rest));
        }
        let Some(text) = str::from_utf8(line).ok().filter(|_| line.iter().all(printable)) else { return Self::Damaged };
        let Some(rest) = text.strip_prefix("RECV") else { return Self::Chatter };
        if rest.contains("will be carried out") || rest.contains("will carried out") {
            return Self::Acknowledged;
        }
        let mut words = rest.split_ascii_whitespace();
        let form = match words.next() {
            Some("CANR") => Form::Canr,
            // Of longer words, `DAC` and `ADC` look like numbers and are subsystems.
            Some(word) if word.len() <= 2 && hex(word).is_some() => Form::Mailbox,
            Some(_) => return Self::Chatter,
            None => return Self::Damaged,
        };
        parse_frame(words).map_or(Self::Damaged, |frame| Self::Frame(form, frame))
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Frame(_, frame) => format!("frame {} {:02X?}", frame.id, frame.data()),
            Self::Acknowledged => "acknowledgement".into(),
            Self::Error(error) => format!("error {}: {}", error.number, error.text),
            Self::Chatter => "not about CAN; ignored".into(),
            Self::Damaged => "damaged line; dropped".into(),
            Self::TooLong => format!("line of more than {MAX_LINE} bytes; dropped"),
        }
    }
}

fn parse_frame<'a>(mut words: impl Iterator<Item = &'a str>) -> Option<Frame> {
    let id = CanId::new(hex(words.next()?)?)?;
    let length = hex(words.next()?)? as usize;
    let mut frame = Frame::new(id, &[])?;
    for word in words {
        *frame.bytes.get_mut(frame.length)? = hex(word)?.try_into().ok()?;
        frame.length += 1;
    }
    // HadCon2 formats its 32-bit id as a 16-bit number, which puts the id's upper half, zero, in the length's place.
    (length == frame.length || length == 0).then_some(frame)
}

/// Digits alone: the standard parser would also take a sign.
pub fn hex(word: &str) -> Option<u32> {
    u32::from_str_radix(word, 16).ok().filter(|_| !word.starts_with('+'))
}

/// Cuts a stream of bytes into messages, in bounded memory.
#[derive(Default)]
pub struct Lines {
    line: Vec<u8>,
    dropping: bool,
}

impl Lines {
    /// Calls `each` with every line that ends here, and once with the start of one that grows too long.
    pub fn feed(&mut self, bytes: &[u8], mut each: impl FnMut(&[u8], Message)) {
        for &byte in bytes {
            if byte == b'\n' {
                if !std::mem::take(&mut self.dropping) {
                    self.line.push(byte);
                    each(&self.line, Message::parse(&self.line));
                }
                self.line.clear();
            } else if self.line.len() == MAX_LINE {
                each(&self.line, Message::TooLong);
                self.line.clear();
                self.dropping = true;
            } else if !self.dropping {
                self.line.push(byte);
            }
        }
    }

    /// Whether the unfinished line starts as an error does.
    pub fn error_begun(&self) -> bool {
        let start = self.line.trim_ascii_start();
        !start.is_empty() && start.iter().zip(b"ERR").all(|(byte, wanted)| byte == wanted)
    }
}
