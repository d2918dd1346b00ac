//! Channel Access 4.13: codec, server and client.
//!
//! Internal to asynd; its interface may change in any release.

mod client;
mod dbr;
mod network;
mod server;
mod wire;

pub use client::{Client, Connected, Links};
pub use dbr::{Basic, Class, Dbr, Reply};
pub use network::Network;
pub use server::{Limits, Server, Sockets, Statistics};

/// Feeds bytes to the decoders of messages and values.
#[doc(hidden)]
pub fn fuzz(mut data: &[u8]) {
    while let Some((header, payload)) = wire::take_message(&mut data) {
        let _ = (wire::text(payload), Dbr::from_code(header.kind).map(|dbr| dbr.decode(header.count, payload)));
    }
}

#[doc(hidden)]
pub use server::fuzz_session;
