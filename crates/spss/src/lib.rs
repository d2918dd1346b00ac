//! The driver for Siemens S7 PLCs that run ITER CODAC's standard PLC software structure (SPSS).
//!
//! Internal to asynd; its interface may change in any release.

mod config;
mod driver;
mod place;
mod point;
mod session;
pub mod sim;
#[cfg(test)]
mod tests;
mod wire;

use std::path::Path;

use asynd_port::{Diagnostic, Direction, Interface, Link, Port, Timestamp};

pub use config::Config;

/// Checks the configuration and makes the port. Opens no connection.
pub fn port(name: &str, config: Config, _dir: &Path) -> Result<Port, Vec<Diagnostic>> {
    Ok(Port::new(name, driver::Spss(config.check(name)?)))
}

/// Feeds the bytes to every parser and decoder of the crate.
#[doc(hidden)]
pub fn fuzz(data: &[u8]) {
    let now = tokio::time::Instant::now();
    let setup = config::Setup::reference_stand();
    let mut states = session::States::new(&setup);
    states.connected(now);
    let _ = data.chunks(setup.states_size).try_for_each(|frame| states.judge(frame, now, Timestamp::now()).map(drop));
    let _ = wire::states(data, data.len().max(wire::SMALLEST_STATES), &setup.version);
    let _ = wire::event(data, data.len().max(wire::SMALLEST_EVENT));
    if let Some(stamp) = data.first_chunk() {
        let _ = wire::time(stamp);
    }

    let text = String::from_utf8_lossy(data);
    let _ = text.parse::<sim::Order>();
    let Ok(link) = Link::parse_asyn(&text) else { return };
    let frame: Vec<u8> = data.iter().copied().cycle().take(setup.states_size).collect();
    for interface in [Interface::Int32, Interface::UInt32Digital, Interface::Octet, Interface::Array] {
        for direction in [Direction::Input, Direction::Output] {
            let mut binding = asynd_port::testing::binding("R", direction, interface, "@asyn(P0)ALIVE");
            binding.link = link.clone();
            if let Some(place) = point::bind(&setup, &binding).ok().and_then(|bind| bind.point.place())
                && let Ok(value) = place.read(&frame)
            {
                let _ = place.write(&value, &mut frame.clone());
            }
        }
    }
}
