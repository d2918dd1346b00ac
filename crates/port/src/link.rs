//! The text of a device link: `@asyn(...)`, `@asynMask(...)` and StreamDevice's form.

use std::time::Duration;

use asynd_syntax::{Diagnostic, did_you_mean};

const FORMS: &str = "write @asyn(PORT [ADDR [TIMEOUT]])PARAMETER or @asynMask(PORT ADDR MASK [TIMEOUT])PARAMETER";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub port: String,
    /// Absent also where the link gives -1, asyn's "no address".
    pub address: Option<u32>,
    pub mask: Option<u32>,
    pub timeout: Option<Duration>,
    /// For a StreamDevice link, the protocol with its arguments: `get(1,2)`.
    pub parameter: String,
    pub options: Options,
    /// For a StreamDevice link only.
    pub protocol_file: Option<String>,
}

/// The `key=value` words after a link's parameter.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options(Vec<(String, String)>);

impl Options {
    /// Refuses every key but these.
    pub fn allow(&self, known: &[&str]) -> Result<(), Diagnostic> {
        match self.0.iter().find(|(key, _)| !known.contains(&key.as_str())) {
            Some((key, _)) => Err(Diagnostic::error(format!("unknown link option `{key}`"))
                .help("this parameter takes no options")
                .help(did_you_mean(key, known.iter().copied()))),
            None => Ok(()),
        }
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| name == key).map(|(_, value)| value.as_str())
    }

    pub fn number(&self, key: &str) -> Result<Option<u32>, Diagnostic> {
        self.text(key).map(|text| unsigned(key, text)).transpose()
    }
}

/// A decimal or `0x` hexadecimal integer.
pub fn parse_integer(text: &str) -> Option<i64> {
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16).ok().map(i64::from),
        None => text.parse().ok(),
    }
}

fn unsigned(what: &str, text: &str) -> Result<u32, Diagnostic> {
    parse_integer(text).and_then(|number| number.try_into().ok()).ok_or_else(|| {
        Diagnostic::error(format!("{what} `{text}` is not a number from 0 to 0xFFFFFFFF"))
            .help("numbers are decimal or 0x hexadecimal")
    })
}

fn address(word: Option<&str>) -> Result<Option<u32>, Diagnostic> {
    word.filter(|word| *word != "-1").map(|word| unsigned("address", word)).transpose()
}

impl Link {
    pub fn parse_asyn(text: &str) -> Result<Self, Diagnostic> {
        let malformed = || Diagnostic::error(format!("`{text}` is not an asyn link")).help(FORMS);
        let (head, rest) = text.trim().split_once('(').ok_or_else(malformed)?;
        let (arguments, rest) = rest.split_once(')').ok_or_else(malformed)?;
        let mut arguments = arguments.split([' ', '\t', ',']).filter(|word| !word.is_empty());
        let port = arguments.next().ok_or_else(malformed)?.to_owned();
        let address = address(arguments.next())?;
        let mask = match head.strip_prefix('@').map(str::trim) {
            Some("asyn") => None,
            Some("asynMask") => Some(unsigned("mask", arguments.next().ok_or_else(malformed)?)?),
            _ => return Err(malformed()),
        };
        let seconds = |word: &str| {
            let seconds = word.parse::<f64>().ok().filter(|seconds| seconds.abs() < 1e7).ok_or_else(malformed)?;
            Ok(Duration::try_from_secs_f64(seconds).ok().filter(|time| !time.is_zero()))
        };
        let timeout = arguments.next().map(seconds).transpose()?.flatten();
        if arguments.next().is_some() {
            return Err(malformed());
        }
        let mut words = rest.split_whitespace();
        let parameter = words.next().unwrap_or("").to_owned();
        let mut options = Options::default();
        for word in words {
            match word.split_once('=') {
                Some((key, value)) if options.text(key).is_none() => options.0.push((key.into(), value.into())),
                Some((key, _)) => return Err(Diagnostic::error(format!("link option `{key}` is given twice"))),
                None => return Err(Diagnostic::error(format!("link option `{word}` is not key=value"))),
            }
        }
        Ok(Self { port, address, mask, timeout, parameter, options, protocol_file: None })
    }

    /// `@FILE PROTOCOL[(ARGUMENTS)] PORT [ADDR]`. The arguments may hold spaces, nested and escaped parentheses.
    pub fn parse_stream(text: &str) -> Result<Self, Diagnostic> {
        let malformed = || {
            Diagnostic::error(format!("`{text}` is not a StreamDevice link"))
                .help("write @FILE PROTOCOL[(ARGUMENTS)] PORT [ADDR]")
        };
        let body = text.trim().strip_prefix('@').ok_or_else(malformed)?.trim_start();
        let (file, rest) = body.split_once(char::is_whitespace).ok_or_else(malformed)?;
        let rest = rest.trim_start();
        let (name, mut rest) = rest.split_at(rest.find([' ', '\t', '(']).ok_or_else(malformed)?);
        let mut parameter = name.to_owned();
        rest = rest.trim_start();
        if rest.starts_with('(') {
            let end = closing_parenthesis(rest).ok_or_else(malformed)?;
            parameter.push_str(&rest[..=end]);
            rest = &rest[end + 1..];
        }
        let mut words = rest.split_whitespace();
        let port = words.next().ok_or_else(malformed)?.to_owned();
        // StreamDevice passes a word that is no number on to the bus, which ignores it.
        let address = address(words.next()).unwrap_or(None);
        Ok(Self { port, address, parameter, protocol_file: Some(file.to_owned()), ..Self::default() })
    }
}

fn closing_parenthesis(text: &str) -> Option<usize> {
    let (mut depth, mut escaped) = (0, false);
    text.bytes().position(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'(' => depth += 1,
            b')' => depth -= 1,
            _ => {}
        }
        depth == 0
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spaces_or_commas_separate_the_arguments() {
        for text in ["@asynMask(P0_evt 14 0x02 1.5)UINT8 len=3", "@asynMask(P0_evt, 0xE,2, 1.5) UINT8  len=0x3"] {
            let link = Link::parse_asyn(text).unwrap();
            assert_eq!((link.port.as_str(), link.address, link.mask), ("P0_evt", Some(14), Some(2)));
            assert_eq!((link.parameter.as_str(), link.timeout), ("UINT8", Some(Duration::from_millis(1500))));
            assert_eq!(link.options.number("len"), Ok(Some(3)));
        }
    }

    #[test]
    fn malformed_asyn_links_are_refused() {
        for text in
            ["asyn(P)X", "@asyn()X", "@asyn(P", "@asynMask(P 1)X", "@asyn(P x)X", "@asyn(P 1 1 1)X", "@asyn(P)X y"]
        {
            assert!(Link::parse_asyn(text).is_err(), "{text}");
        }
    }

    #[test]
    fn stream_arguments_may_hold_spaces_and_parentheses() {
        let link = Link::parse_stream(r"@a.proto get (f(1, 2),\)) L0 7").unwrap();
        assert_eq!(link.protocol_file.as_deref(), Some("a.proto"));
        assert_eq!((link.parameter.as_str(), link.port.as_str(), link.address), (r"get(f(1, 2),\))", "L0", Some(7)));
    }
}
