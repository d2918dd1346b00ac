//! A device's error codes: those that last now, and a ring of the latest.

/// `EQMERROR` always has this many words.
pub const EQMERROR_WORDS: usize = 348;
const RING: usize = 128;

/// The numbers appear in `EQMERROR` and `INFOSTAT`; the manual lists them. The lowest is the gravest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Emergency = 1,
    Timeout = 2,
    Interlock = 3,
    Unprotected = 4,
    NotOn = 5,
    NotOff = 6,
    HighVoltageNotOn = 7,
    HighVoltageNotOff = 8,
    SavedValue = 9,
    OutOfLimits = 10,
    Refused = 11,
}

impl Error {
    /// Follows the device's name.
    pub fn text(self) -> &'static str {
        match self {
            Self::Emergency => "is held at zero by an emergency",
            Self::Timeout => "doesn't answer",
            Self::Interlock => "has an interlock",
            Self::Unprotected => "is not protected",
            Self::NotOn => "did not switch on",
            Self::NotOff => "did not switch off",
            Self::HighVoltageNotOn => "did not switch POWERHV on",
            Self::HighVoltageNotOff => "did not switch POWERHV off",
            Self::SavedValue => "starts at zero: its saved value is outside its limits",
            Self::OutOfLimits => "refused a value outside its limits",
            Self::Refused => "refused a request",
        }
    }
}

/// One place for each kind of error that can last at the same time, the gravest first.
type Lasting = [Option<Error>; 5];

pub struct ErrorLog {
    lasting: Lasting,
    ring: [u8; RING],
    entries: usize,
    free: usize,
}

impl Default for ErrorLog {
    fn default() -> Self {
        Self { lasting: Lasting::default(), ring: [0; RING], entries: 0, free: 0 }
    }
}

impl ErrorLog {
    pub fn log(&mut self, error: Error) {
        self.ring[self.free] = error as u8;
        self.free = (self.free + 1) % RING;
        self.entries = (self.entries + 1).min(RING);
    }

    /// Logs each error once, when it begins.
    pub fn update(&mut self, lasting: Lasting) {
        let before = std::mem::replace(&mut self.lasting, lasting);
        lasting.into_iter().flatten().filter(|error| !before.contains(&Some(*error))).for_each(|error| self.log(error));
    }

    pub fn lasting(&self) -> impl Iterator<Item = Error> + '_ {
        self.lasting.iter().flatten().copied()
    }

    /// The count of master errors (there are no slave errors), the errors, then the ring behind its three figures.
    pub fn eqmerror(&self) -> Vec<u32> {
        let mut words = Vec::with_capacity(EQMERROR_WORDS);
        words.push(self.lasting().count() as u32);
        words.extend(self.lasting().map(|error| error as u32));
        words.extend([RING, self.entries, self.free].map(|figure| figure as u32));
        words.extend(self.ring.map(u32::from));
        words.resize(EQMERROR_WORDS, 0);
        words
    }
}
