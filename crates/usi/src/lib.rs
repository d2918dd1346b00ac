//! The `usi` driver: the interlock texts of a GSI ACU power-converter controller, at register FSP233 of its MFU.
//!
//! Internal to asynd; its interface may change in any release.

pub mod cli;
mod config;
mod driver;
mod form;
mod line;
mod prefix;
mod session;
pub mod sim;
mod table;
#[cfg(test)]
mod tests;
mod wire;

use std::path::Path;

use asynd_port::{Diagnostic, Endpoint, Port};

pub use config::Config;

/// Opens no device. `dir` is the folder of the configuration file.
pub fn port(name: &str, mut config: Config, dir: &Path) -> Result<Port, Vec<Diagnostic>> {
    config.validate()?;
    if let Endpoint::Serial(path) = &mut config.endpoint {
        *path = dir.join(&*path);
    }
    Ok(Port::new(name, driver::Usi(config)))
}

/// Feeds the bytes to every parser and decoder, and panics if a table doesn't survive one of the forms.
#[doc(hidden)]
pub fn fuzz(data: &[u8]) {
    use clap::ValueEnum;
    use form::{BadChecksum, Form};

    let checksum = wire::Checksum::Xor;
    for &form in Form::value_variants() {
        let _ = form::parse_data(form, "fuzz", data);
    }
    let (mut session, _) = session::Session::write(checksum, &table::Table::default());
    session.sent();
    for chunk in data.chunks(7) {
        session.received(chunk);
    }
    session::Session::read(checksum).0.received(data);
    let name = String::from_utf8_lossy(data).parse::<prefix::ModuleName>();
    let Ok(mut parsed) = form::parse("fuzz", data, BadChecksum::Warn) else { return };
    for &form in Form::value_variants() {
        let again = form::parse("fuzz", &form::render(&parsed.table, form, checksum), BadChecksum::Refuse);
        assert_eq!(again.map(|again| again.table).as_ref(), Ok(&parsed.table), "{form}");
    }
    prefix::strip(&mut parsed.table);
    let _ = prefix::add(&mut parsed, "fuzz", name.ok().as_slice());
}
