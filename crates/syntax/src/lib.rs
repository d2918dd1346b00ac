//! Text to data: decoding, macros and the EPICS file formats, with errors that name their place.
//!
//! Internal to asynd; its interface may change in any release.

pub mod acf;
pub mod db;
mod diagnostic;
mod escape;
mod lexer;
mod macros;
mod place;
pub mod script;
pub mod substitutions;
mod text;

pub use diagnostic::{Diagnostic, Level, Location, did_you_mean, nearest};
pub use escape::{quote, unescape};
pub use macros::Macros;
pub use place::{File, Place};
pub use text::{MAX_FILE_BYTES, Source, decode};
