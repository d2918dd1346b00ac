//! Text to data: decoding, macros and the EPICS file formats, with errors that name their place.
//!
//! Internal to asynd; its interface may change in any release.

mod diagnostic;
mod text;

pub use diagnostic::{Diagnostic, Level, Location, did_you_mean, nearest};
pub use text::{MAX_FILE_BYTES, Source, decode};
