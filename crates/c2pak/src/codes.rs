//! The codes file: the numbers behind the protocol's names, which only a site's firmware headers give.

use std::path::Path;

use asynd_syntax::{Diagnostic, Location, Source, did_you_mean};
use toml::{Table, Value};

const SIMULATOR: &str = include_str!("../../../db/c2pak/simulator-codes.toml");
const FROM_HEADERS: &str = "take the value from the firmware's C2_pak.h or L2_bef.h; there are no defaults";
/// From one polynomial block to the most that a UDP datagram carries after the header.
pub const DATA_SIZES: std::ops::RangeInclusive<usize> = 28..=65_492;

/// What the codes of one group must be to each other.
#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Distinct,
    /// They are combined with OR.
    Bits,
}

macro_rules! codes {
    ($($group:ident: $name:ident($type:ty, $rule:ident) { $($code:ident),* })*) => {
        $(
            #[derive(Clone, Copy, Debug, PartialEq, Eq)]
            pub struct $name { $(pub $code: $type),* }
        )*

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Codes {
            $(pub $group: $name,)*
            pub max_data_size: usize,
        }

        impl Reader<'_> {
            fn codes(&mut self) -> Codes {
                self.only(&[$(stringify!($group),)* "max_data_size"]);
                Codes {
                    $($group: {
                        let names = [$(stringify!($code)),*];
                        let [$($code),*] = self.group(stringify!($group), names, <$type>::MAX.into(), Rule::$rule);
                        $name { $($code: $code as $type),* }
                    },)*
                    max_data_size: self.data_size(),
                }
            }
        }
    };
}

codes! {
    channel: Channels(u8, Distinct) { udp, spi, l3 }
    command: Commands(u8, Distinct) {
        ping, l2_reset, l3_reset, l2_control, status, holec_control, dac_adc, ramp, software_trigger
    }
    reply: Replies(u8, Distinct) { ack, pong, status, dac_adc, ramp }
    control: Controls(u8, Distinct) { aux_on, aux_off, mcb_on, mcb_off, reset_faults, release, standby }
    dac_adc: DacAdcBits(u8, Bits) { dac_set, adc_trigger, adc_read, dac_variable, adc_read_error }
    ramp_type: RampTypes(u8, Distinct) { constant, polynomial, direct }
    ramp_option: RampOptions(u8, Bits) { first_packet, active, single, periodic }
    flag: FlagBits(u16, Bits) {
        ramp_data, ramp_error, ramp_saturated, ramp_single, ramp_periodic, trigger_enable, triggered, ramp_active,
        dac_offset, fixed_dac, c2_failure, reset, adc_auto
    }
}

impl Codes {
    pub fn read(path: &Path) -> Result<Self, Vec<Diagnostic>> {
        let help = "`codes` names the file that holds this site's C2pak numbers";
        Self::parse(&Source::read(path).map_err(|error| vec![error.help(help)])?)
    }

    pub fn parse(source: &Source) -> Result<Self, Vec<Diagnostic>> {
        let table = source.text.parse::<Table>().map_err(|error| {
            vec![Diagnostic::error(error.message()).at(source.locate(error.span().map_or(0, |span| span.start)))]
        })?;
        let mut reader = Reader { source, table: &table, errors: Vec::new() };
        let codes = reader.codes();
        if reader.errors.is_empty() { Ok(codes) } else { Err(reader.errors) }
    }

    pub fn simulator() -> Self {
        Self::parse(&Source::new("simulator-codes.toml", SIMULATOR)).expect("the built-in file is valid")
    }
}

struct Reader<'a> {
    source: &'a Source,
    table: &'a Table,
    errors: Vec<Diagnostic>,
}

impl Reader<'_> {
    fn fail(&mut self, key: &str, message: String, help: &str) {
        let defines =
            |line: &str| line.trim_start_matches([' ', '\t', '[']).split([' ', '=', ']', '.']).next() == Some(key);
        let place = match self.source.text.lines().position(defines) {
            Some(index) => self.source.line(index as u32 + 1),
            None => Location::new(self.source.name.clone(), 0, ""),
        };
        self.errors.push(Diagnostic::error(message).at(place).help(help));
    }

    fn only(&mut self, known: &[&str]) {
        for key in self.table.keys().filter(|key| !known.contains(&key.as_str())) {
            self.fail(key, format!("unknown key `{key}`"), &did_you_mean(key, known.iter().copied()));
        }
    }

    fn group<const N: usize>(&mut self, group: &str, names: [&str; N], max: i64, rule: Rule) -> [i64; N] {
        let Some(table) = self.table.get(group).and_then(Value::as_table) else {
            self.fail(group, format!("the group `{group}` is missing; it holds {}", names.join(", ")), FROM_HEADERS);
            return [0; N];
        };
        for key in table.keys().filter(|key| !names.contains(&key.as_str())) {
            self.fail(group, format!("unknown code `{group}.{key}`"), &did_you_mean(key, names));
        }
        let mut seen: Vec<(&str, i64)> = Vec::new();
        names.map(|name| {
            let problem = match table.get(name).map(Value::as_integer) {
                None => "is missing".to_owned(),
                Some(Some(code)) if (0..=max).contains(&code) => {
                    // This one flag travels in answers and the rest of its group in commands, so they can't clash.
                    let twin = seen.iter().find(|(_, other)| *other == code && name != "adc_read_error");
                    match twin {
                        Some((twin, _)) => format!("and `{group}.{twin}` are both {code:#x}"),
                        None if rule == Rule::Bits && code.count_ones() != 1 => {
                            format!("is {code:#x}, not a mask of one bit")
                        }
                        None => {
                            seen.push((name, code));
                            return code;
                        }
                    }
                }
                Some(_) => format!("is not a number from 0 to {max:#x}"),
            };
            self.fail(group, format!("`{group}.{name}` {problem}"), FROM_HEADERS);
            0
        })
    }

    fn data_size(&mut self) -> usize {
        let size = self.table.get("max_data_size").and_then(Value::as_integer).and_then(|size| size.try_into().ok());
        size.filter(|size| DATA_SIZES.contains(size)).unwrap_or_else(|| {
            let (low, high) = DATA_SIZES.into_inner();
            self.fail("max_data_size", format!("`max_data_size` must be given, from {low} to {high}"), FROM_HEADERS);
            0
        })
    }
}
