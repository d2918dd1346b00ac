//! The gateway's firmware: lines in, lines out. It shares no codec with the driver, and so none of its mistakes.

use std::time::Duration;

use super::bus::Bus;
use super::{Forms, Generation};

const MAX_COMMAND: usize = 139;
const MAX_ID: u32 = 0x1FFF_FFFF;
const FIRST_SUBSCRIPTION_MAILBOX: usize = 2;

#[derive(Clone, Copy)]
enum Error {
    UnknownCommand,
    TooLong,
    NotANumber,
    OutOfRange,
    TooMany,
    TooFew,
    BusOff(Duration),
    Timeout,
    MailboxesFull,
    NotFound,
    Exists,
}

/// What one command brought about.
#[derive(Default)]
pub struct Outcome {
    pub lines: Vec<String>,
    /// The lines are a node's answer, which can be late.
    pub is_answer: bool,
    /// A data frame went onto the bus.
    pub written: bool,
}

pub struct Gateway {
    generation: Generation,
    forms: Forms,
    bus: Bus,
    mailboxes: [Option<(u32, u32)>; 13],
    input: Vec<u8>,
    /// How long the present bus-off lasts in all.
    bus_off: Option<Duration>,
    bus_off_reported: bool,
}

impl Gateway {
    pub fn new(generation: Generation, forms: Option<Forms>) -> Self {
        let usual = if generation == Generation::First { Forms::Mailbox } else { Forms::Both };
        Self {
            generation,
            forms: forms.unwrap_or(usual),
            bus: Bus::new(),
            mailboxes: [None; 13],
            input: Vec::new(),
            bus_off: None,
            bus_off_reported: false,
        }
    }

    pub fn reboot(&mut self) {
        self.mailboxes.fill(None);
        self.input.clear();
    }

    pub fn set_bus_off(&mut self, lasting: Option<Duration>) {
        self.bus_off_reported &= lasting.is_some();
        self.bus_off = lasting;
    }

    /// Takes one byte from the line. At the end of a command, gives the command and its outcome.
    pub fn take(&mut self, byte: u8) -> Option<(String, Outcome)> {
        if !matches!(byte, b'\n' | b'\r') {
            if self.input.len() <= MAX_COMMAND {
                self.input.push(byte);
            }
            return None;
        }
        let input = std::mem::take(&mut self.input);
        let text = String::from_utf8_lossy(&input);
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let (keyword, arguments) = words.split_first()?;
        let command = words.join(" ");
        let result = if input.len() > MAX_COMMAND { Err(Error::TooLong) } else { self.execute(keyword, arguments) };
        let refusal = |error| Outcome { lines: vec![self.error_line(error, &command)], ..Outcome::default() };
        let outcome = result.unwrap_or_else(refusal);
        Some((command, outcome))
    }

    /// What the gateway prints when the sensor sends its frame.
    pub fn broadcast(&mut self) -> Vec<String> {
        let (id, data) = self.bus.broadcast();
        let mailbox = self.mailboxes.iter().position(|held| held.is_some_and(|(own, mask)| (own ^ id) & mask == 0));
        match mailbox.filter(|_| self.bus_off.is_none()) {
            Some(index) => self.frame_lines(FIRST_SUBSCRIPTION_MAILBOX + index, id, &data),
            None => Vec::new(),
        }
    }

    fn execute(&mut self, keyword: &str, arguments: &[&str]) -> Result<Outcome, Error> {
        let keyword = keyword.to_ascii_uppercase();
        if !["SEND", "SUBS", "USUB"].contains(&keyword.as_str()) {
            return Err(Error::UnknownCommand);
        }
        let number = |word: &&str| match word.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            true => u32::from_str_radix(word, 16).map_err(|_| Error::OutOfRange),
            false => Err(Error::NotANumber),
        };
        let numbers: Vec<u32> = arguments.iter().map(number).collect::<Result<_, _>>()?;
        match (keyword.as_str(), numbers.as_slice()) {
            (_, &[id, mask, ..]) if id.max(mask) > MAX_ID => Err(Error::OutOfRange),
            ("SEND", &[id, _, rtr, length, ref data @ ..]) => self.send(id, rtr, length as usize, data),
            ("SUBS", &[id, mask]) => self.subscribe((id, mask)),
            ("USUB", &[id, mask]) => {
                *self.mailboxes.iter_mut().find(|held| **held == Some((id, mask))).ok_or(Error::NotFound)? = None;
                Ok(Outcome::default())
            }
            ("SUBS" | "USUB", [_, _, ..]) => Err(Error::TooMany),
            _ => Err(Error::TooFew),
        }
    }

    fn subscribe(&mut self, filter: (u32, u32)) -> Result<Outcome, Error> {
        if self.mailboxes.contains(&Some(filter)) {
            return Err(Error::Exists);
        }
        *self.mailboxes.iter_mut().find(|held| held.is_none()).ok_or(Error::MailboxesFull)? = Some(filter);
        Ok(Outcome::default())
    }

    fn send(&mut self, id: u32, rtr: u32, length: usize, data: &[u32]) -> Result<Outcome, Error> {
        let data: Vec<u8> =
            data.iter().map(|&byte| u8::try_from(byte)).collect::<Result<_, _>>().map_err(|_| Error::OutOfRange)?;
        match rtr {
            _ if rtr > 1 || length > 8 => return Err(Error::OutOfRange),
            _ if data.len() > length => return Err(Error::TooMany),
            0 if data.len() < length => return Err(Error::TooFew),
            _ => {}
        }
        if let Some(lasting) = self.bus_off {
            let reported = std::mem::replace(&mut self.bus_off_reported, true);
            return if reported { Ok(Outcome::default()) } else { Err(Error::BusOff(lasting)) };
        }
        if rtr == 1 {
            let answer = self.bus.request(id).ok_or(Error::Timeout)?;
            return Ok(Outcome { lines: self.frame_lines(0, id, &answer), is_answer: true, written: false });
        }
        self.bus.send(id, &data);
        let acknowledgement = (self.generation == Generation::First).then(|| "RECV command will be carried out".into());
        Ok(Outcome { lines: acknowledgement.into_iter().collect(), is_answer: false, written: true })
    }

    fn frame_lines(&self, mailbox: usize, id: u32, data: &[u8]) -> Vec<String> {
        let bytes: String = data.iter().map(|byte| format!(" {byte:x}")).collect();
        let line = |form: &str| format!("RECV {form} {id:x} {:x}{bytes}", data.len());
        let with_mailbox = (self.forms != Forms::Canr).then(|| line(&format!("{mailbox:x}")));
        with_mailbox.into_iter().chain((self.forms != Forms::Mailbox).then(|| line("CANR"))).collect()
    }

    /// Of the first board's errors only `ERRA 6` is documented; its other numbers are made up, from 0 to 9 as stated.
    fn error_line(&self, error: Error, command: &str) -> String {
        let (class, first, second, text) = match error {
            Error::UnknownCommand => ('A', 0, 100, "no valid command name"),
            Error::TooLong => ('A', 1, 101, "command is too long"),
            Error::NotANumber => ('A', 2, 102, "argument has invalid type"),
            Error::OutOfRange if self.generation == Generation::First => ('A', 6, 105, "Data is out of Range"),
            Error::OutOfRange => ('A', 6, 105, "argument(s) exceed(s) allowed boundary"),
            Error::TooMany => ('A', 7, 106, "too many arguments"),
            Error::TooFew => ('A', 8, 107, "too few arguments"),
            Error::BusOff(_) => ('C', 0, 200, "Bus Off Mode"),
            Error::Timeout => ('C', 9, 210, "CAN communication timeout"),
            Error::MailboxesFull => ('M', 0, 300, "all mailboxes already in use"),
            Error::NotFound => ('M', 1, 301, "message ID not found"),
            Error::Exists => ('M', 2, 302, "this message already exists"),
        };
        let detail = match error {
            Error::Timeout => " *** \"(5000 us)\"".to_owned(),
            Error::BusOff(time) => format!(" *** \"ignoring TX calls for max. {:.1} s\"", time.as_secs_f64()),
            _ => String::new(),
        };
        match (self.generation, error) {
            (Generation::First, _) => format!("ERR{class} {first} {text}"),
            (_, Error::TooLong | Error::MailboxesFull | Error::NotFound | Error::Exists) => {
                format!("ERR{class} {second} {text}")
            }
            _ => format!("ERR{class} \"{command}\" --- {second} {text}{detail}"),
        }
    }
}
