//! `[ports.NAME]`: one arm for each driver.

use std::path::Path;

use asynd_port::Port;
use asynd_syntax::{Diagnostic, did_you_mean};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Config;
use super::sections::Sections;

const DRIVERS: [&str; 6] = ["spss", "can", "c2pak", "usi", "stream", "iqx"];

/// Nothing if the keys have errors, which `sections` then holds.
fn build(
    name: &str,
    mut keys: Spanned<DeValue>,
    folder: &Path,
    sections: &mut Sections,
) -> Option<Result<Port, Vec<Diagnostic>>> {
    let driver = if let DeValue::Table(table) = keys.get_mut() { table.remove("driver") } else { None };
    Some(match driver.as_ref().and_then(|driver| driver.get_ref().as_str()) {
        Some("spss") => asynd_spss::port(name, sections.read(keys)?, folder),
        Some("can") => asynd_can::port(name, sections.read(keys)?, folder),
        Some("c2pak") => asynd_c2pak::port(name, sections.read(keys)?, folder),
        Some("usi") => asynd_usi::port(name, sections.read(keys)?, folder),
        Some("stream") => asynd_stream::port(name, sections.read(keys)?, folder),
        Some("iqx") => asynd_iqx::port(name, sections.read(keys)?, folder),
        Some(other) => {
            let place = (sections.locate)(driver.as_ref()?.span().start);
            Err(vec![
                Diagnostic::error(format!("unknown driver `{other}`")).help(did_you_mean(other, DRIVERS)).at(place),
            ])
        }
        None => Err(vec![
            Diagnostic::error(format!("port `{name}` needs the key `driver`")).help(did_you_mean("", DRIVERS)),
        ]),
    })
}

impl Config {
    pub(super) fn add_ports(&mut self, tables: &DeTable, folder: &Path, sections: &mut Sections) {
        let mut tables: Vec<_> = tables.iter().collect();
        tables.sort_by_key(|(name, _)| name.span().start);
        for (name, keys) in tables {
            let place = (sections.locate)(name.span().start);
            self.port_keys.extend(sections.read(keys.clone()).map(|keys| (name.get_ref().to_string(), keys)));
            let unique = |port: Port| match self
                .ports
                .iter()
                .flat_map(|known| &known.link_ports)
                .find(|known| port.link_ports.contains(known))
            {
                Some(taken) => Err(vec![
                    Diagnostic::error(format!("two ports have the name `{taken}` in links")).help("rename one"),
                ]),
                None => Ok(port),
            };
            match build(name.get_ref(), keys.clone(), folder, sections).map(|built| built.and_then(unique)) {
                Some(Ok(port)) => self.ports.push(port),
                Some(Err(errors)) => {
                    sections.diagnostics.extend(errors.into_iter().map(|error| error.at(place.clone())))
                }
                None => {}
            }
        }
    }
}
