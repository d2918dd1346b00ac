//! The contract between records and drivers, and what all drivers share.
//!
//! A driver implements [`Driver`]. At load it turns each record's link into a point; at run time it takes
//! [`Command`]s from its [`Context`] and sends [`Update`]s to the records. A [`Port`] supervises it.
//!
//! Internal to asynd; its interface may change in any release.

mod alarm;
mod common;
mod context;
mod driver;
pub mod duration;
mod health;
mod lane;
mod link;
mod outside;
mod record;
pub mod sim;
mod supervisor;
pub mod testing;
mod time;
mod trace;
mod transport;
mod value;
mod wire_type;

pub use alarm::{Alarm, Severity, Status};
pub use asynd_syntax::Diagnostic;
pub use context::{Backoff, Command, Context, Request};
pub use driver::{Bind, Bound, Driver, Lane, Points};
pub use futures_util::future::BoxFuture;
pub use health::{Health, HealthReport};
pub use lane::ProtectionLane;
pub use link::{Link, Options, parse_integer};
pub use outside::{Done, Field, Pvs, Reading, Records, Store};
pub use record::{Binding, Direction, Format, Interface, Record, Update};
pub use supervisor::{Attachment, Plan, Port, Services};
pub use time::Timestamp;
pub use trace::{Trace, TraceEvent};
pub use transport::{Connection, Endpoint, Parity, Serial};
pub use value::{Array, Element, Text, Value};
pub use wire_type::WireType;
