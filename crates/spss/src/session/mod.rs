//! The protocol's rules: frames and the time go in, verdicts and blocks come out. No I/O.

mod commands;
mod config;
mod events;
mod states;

pub use commands::Commands;
pub use config::{ConfigBlock, SEND_SPACING};
pub use events::EventCounter;
pub use states::{States, Verdict};
