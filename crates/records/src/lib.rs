//! The record engine: record types, links, CALC, scans, monitors, access rules and saved state.
//!
//! A [`Loader`] builds records from files, a [`Database`] runs them, and servers reach them through [`Channel`]s.
//!
//! Internal to asynd; its interface may change in any release.

mod access;
mod batches;
mod calc;
mod database;
mod engine;
mod field;
mod kinds;
mod layout;
mod lending;
mod link;
mod load;
mod metadata;
mod mirror;
mod names;
mod number;
mod record;
mod scan;
mod schema;
mod state;
mod view;
mod wiring;
mod worker;

pub use access::{Access, Rights};
pub use database::Database;
pub use engine::{Waiter, Watcher, event};
pub use load::{Changes, Dump, Installed, Loaded, Loader, Needs, Surroundings};
pub use metadata::Metadata;
pub use mirror::{Mirror, Remote, RemoteChannel, Sample};
pub use number::{Number, exponential};
pub use scan::ScanReport;
pub use state::State;
pub use view::{Channel, Readable, Shape, View, display};

/// Feeds a text to the readers of CALC expressions, links and the state file.
#[doc(hidden)]
pub fn fuzz(data: &[u8]) {
    if let Ok(program) = calc::Program::compile(data) {
        program.run(&mut [1.5; calc::INPUTS], 0.0);
    }
    let _ = link::Link::parse(field::INP, schema::Role::In, data);
    state::fuzz(&String::from_utf8_lossy(data));
}
