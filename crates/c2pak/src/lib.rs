//! The ramp generators of the HOLEC magnet supplies at ELSA, reached over C2pak, and the compiler for their ramps.
//!
//! Internal to asynd; its interface may change in any release.

pub mod cli;
mod codes;
mod config;
mod driver;
mod point;
mod ramp;
mod session;
pub mod sim;
#[cfg(test)]
mod tests;
mod units;
mod wire;

use std::path::Path;

use asynd_port::{Diagnostic, Port};
use asynd_syntax::Source;

pub use config::Config;

/// Checks the configuration and reads the codes file, which is relative to `dir`. Opens no socket.
pub fn port(name: &str, config: Config, dir: &Path) -> Result<Port, Vec<Diagnostic>> {
    Ok(Port::new(name, driver::C2pak::new(config.check(name, dir)?)))
}

/// Feeds the bytes to every parser and decoder.
#[doc(hidden)]
pub fn fuzz(data: &[u8]) {
    let codes = codes::Codes::simulator();
    let source = Source::new("fuzz", asynd_syntax::decode(data.to_vec()));
    let _ = codes::Codes::parse(&source);
    let _ = toml::from_str::<Config>(&source.text);

    let numbers: Vec<f64> = data.as_chunks().0.iter().map(|&bytes| f32::from_be_bytes(bytes).into()).collect();
    let table = ramp::csv::read(&source, None).map(|table| table.points);
    let supply = config::Supply { full_scale: 3100.0, standby: 100.0, slew_rate: 7000.0 };
    for points in [table.ok(), ramp::pairs(&numbers).ok()].into_iter().flatten() {
        for kind in [config::Kind::Holec(supply), config::Kind::BridgeSelect] {
            let target = config::Target { kind, max_points: Some(20_000), step: 10, max_data_size: 1024 };
            let _ = ramp::compile(&points, &target);
        }
    }

    // Random bytes almost never carry a right checksum, so they are also wrapped in a packet that does.
    let mut datagrams = vec![data.to_vec()];
    if let [channel, address, command, kdata, data @ ..] = data {
        let data = data[..data.len().min(1024)].to_vec();
        let packet =
            wire::Packet { channel: *channel, address: *address, id: 1, command: *command, kdata: *kdata, data };
        datagrams.push(packet.encode());
    }
    let now = std::time::Instant::now();
    let mut rack = sim::Rack::new(codes, &sim::Options { configured: true, ..sim::Options::default() }, now);
    for datagram in datagrams {
        let _ = wire::Packet::decode(&datagram).and_then(|packet| wire::Reply::decode(&packet, &codes));
        rack.receive(&datagram, now);
    }
}
