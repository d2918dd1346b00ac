//! The keys of a `stream` port.

use std::path::{Path, PathBuf};
use std::time::Duration;

use asynd_port::{Endpoint, Serial, duration};
use serde::{Deserialize, Deserializer};

use crate::protocol::Defaults;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub endpoint: Endpoint,
    #[serde(default)]
    pub serial: Serial,
    /// `ReplyTimeout` for protocols that set none.
    #[serde(default = "default_timeout", with = "duration")]
    pub timeout: Duration,
    /// Empty: `STREAM_PROTOCOL_PATH`, else the configuration's folder.
    #[serde(default, deserialize_with = "folders")]
    pub protocol_path: Vec<PathBuf>,
    /// asyn's terminators, for protocols that set none.
    #[serde(default)]
    pub input_eos: String,
    #[serde(default)]
    pub output_eos: String,
    /// How long the line rests after a reply has failed to come. Absent: that protocol's `ReplyTimeout`.
    #[serde(default, deserialize_with = "some_duration")]
    pub late_reply: Option<Duration>,
    /// Bytes; a longer message is dropped.
    #[serde(default = "default_max_line")]
    pub max_line: usize,
}

impl Config {
    pub(crate) fn folders(&self, dir: &Path, variable: Option<&str>) -> Vec<PathBuf> {
        if self.protocol_path.is_empty() {
            variable.unwrap_or("").split([':', ';']).map(|folder| dir.join(folder)).collect()
        } else {
            self.protocol_path.iter().map(|folder| dir.join(folder)).collect()
        }
    }
}

fn default_timeout() -> Duration {
    Defaults::default().reply_timeout
}

fn default_max_line() -> usize {
    1 << 20
}

fn some_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration::deserialize(deserializer).map(Some)
}

fn folders<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<PathBuf>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "protocol_path is a folder or a list of folders")]
    enum Written {
        One(PathBuf),
        Many(Vec<PathBuf>),
    }
    Ok(match Written::deserialize(deserializer)? {
        Written::One(folder) => vec![folder],
        Written::Many(folders) => folders,
    })
}
