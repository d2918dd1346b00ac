//! Durations with a unit, for configuration files and flags.
//!
//! Use `#[serde(with = "asynd_port::duration")]` or `#[arg(value_parser = asynd_port::duration::parse)]`.

use std::time::Duration;

use serde::{Deserialize, Deserializer};

const UNITS: [(&str, f64); 7] =
    [("us", 1e-6), ("µs", 1e-6), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("min", 60.0), ("h", 3600.0)];
/// Keeps every deadline computed from a duration far from overflow.
const MAX_SECONDS: f64 = 366.0 * 86_400.0;

pub fn parse(text: &str) -> Result<Duration, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = UNITS.iter().find(|(name, _)| *name == unit.trim()).map(|(_, scale)| scale);
    match (number.trim().parse::<f64>(), scale) {
        (Ok(number), Some(scale)) if (0.0..=MAX_SECONDS).contains(&(number * scale)) => {
            Ok(Duration::from_nanos((number * scale * 1e9).round() as u64))
        }
        _ => {
            Err(format!("`{text}` is not a duration of up to a year with a unit, such as \"500ms\", \"2s\" or \"5m\""))
        }
    }
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a duration is a string with a unit, such as \"500ms\"")]
    enum Written {
        Text(String),
    }
    let Written::Text(text) = Written::deserialize(deserializer)?;
    parse(&text).map_err(serde::de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_needs_a_unit() {
        assert_eq!(parse("100ms"), Ok(Duration::from_millis(100)));
        assert_eq!(parse("1.5 m"), Ok(Duration::from_secs(90)));
        for wrong in ["5", "-1s", "s", "1e400s", "5 parsecs"] {
            assert!(parse(wrong).is_err(), "{wrong}");
        }
    }
}
