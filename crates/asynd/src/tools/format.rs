//! Values as `caget` and `camonitor` print them, or as JSON.

use asynd_ca::{Basic, Class, Connected, Dbr, Reply};
use asynd_port::{Severity, Status, Value};
use asynd_records::exponential;
use serde_json::json;

use crate::output;

#[derive(Clone, Default, clap::Args)]
pub struct Format {
    /// Print a state's number, not its name
    #[arg(short = 'n')]
    pub numbered: bool,
    /// Print an array of characters as a string
    #[arg(short = 'S')]
    pub long_string: bool,
    /// Let the server turn numbers into text, with the record's precision
    #[arg(short = 's')]
    as_text: bool,
    /// Print floating-point numbers as %e does, with this many digits
    #[arg(short, value_name = "DIGITS", group = "float")]
    e: Option<u8>,
    /// The same for %f
    #[arg(short, value_name = "DIGITS", group = "float")]
    f: Option<u8>,
    /// The same for %g, which is the default
    #[arg(short, value_name = "DIGITS", group = "float")]
    g: Option<u8>,
    /// Print this many elements of an array
    #[arg(short = '#', value_name = "COUNT")]
    count: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Terse,
    Plain,
    Wide,
    Json,
}

/// As C's `%g`.
fn general(number: f64, digits: usize) -> String {
    let scientific = exponential(number, digits.max(1) - 1);
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return scientific };
    let trim = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text.into() }
    };
    match exponent.parse::<i32>().unwrap_or(0) {
        power if (-4..digits.max(1) as i32).contains(&power) => {
            trim(&format!("{number:.0$}", (digits.max(1) as i32 - 1 - power) as usize))
        }
        _ => format!("{}e{exponent}", trim(mantissa)),
    }
}

impl Format {
    /// The type and count to ask for.
    pub fn request(&self, channel: &Connected) -> (Dbr, usize) {
        let basic = match channel.native {
            Basic::Enum if self.numbered => Basic::Short,
            Basic::Enum => Basic::String,
            Basic::Float | Basic::Double if self.as_text => Basic::String,
            native => native,
        };
        (Dbr { basic, class: Class::Time }, self.count.unwrap_or(0))
    }

    fn element(&self, value: &Value) -> String {
        match (value, self.e, self.f) {
            (Value::Float(number), Some(digits), _) => exponential(*number, digits.into()),
            (Value::Float(number), _, Some(digits)) => format!("{number:.0$}", digits.into()).to_lowercase(),
            (Value::Float(number), ..) => general(*number, self.g.unwrap_or(6).into()),
            _ => output::printable(&asynd_records::display(value)),
        }
    }

    /// `capacity` tells an array with one element from a scalar.
    pub fn line(&self, layout: Layout, name: &str, capacity: usize, reply: &Reply) -> String {
        let string = Value::Array(reply.values.clone()).to_bytes().filter(|_| self.long_string && capacity > 1);
        let string = string.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let is_array = capacity > 1 || self.count.is_some();
        if layout == Layout::Json {
            let mut items = reply.values.iter().map(|item| match item {
                Value::Int(number) => json!(number),
                Value::Float(number) if number.is_finite() => json!(number),
                other => json!(asynd_records::display(&other)),
            });
            let value = string
                .map(Into::into)
                .unwrap_or_else(|| if is_array { items.collect() } else { items.next().unwrap_or_default() });
            let time = Some(reply.time.unix()).filter(|_| reply.time != Default::default());
            return json!({ "name": name, "value": value, "time": time, "status": reply.status.name(), "severity": reply.severity.name() }).to_string();
        }
        let items = is_array
            .then(|| reply.values.len().to_string())
            .into_iter()
            .chain(reply.values.iter().map(|item| self.element(&item)));
        let value = string.map_or_else(|| items.collect::<Vec<_>>().join(" "), |string| output::printable(&string));
        let name = if capacity > 1 { name.to_owned() } else { format!("{name:30}") };
        let quiet = (reply.status, reply.severity) == (Status::None, Severity::None);
        let alarm = if quiet { " ".into() } else { format!("{} {}", reply.status.name(), reply.severity.name()) };
        match layout {
            Layout::Terse => value,
            Layout::Wide => format!("{name} {} {value} {alarm}", output::time(reply.time, 6)),
            _ => format!("{name} {value}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::general;

    #[test]
    fn numbers_are_printed_as_by_percent_g() {
        let printed =
            [0.0, 100.0, 1234567.0, 0.0001234, 0.00001234, 999999.5, -2.5, f64::NAN].map(|number| general(number, 6));
        assert_eq!(printed, ["0", "100", "1.23457e+06", "0.0001234", "1.234e-05", "1e+06", "-2.5", "nan"]);
    }
}
