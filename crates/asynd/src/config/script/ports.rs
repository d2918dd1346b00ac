//! The commands of a startup script that set up ports.

use asynd_port::parse_integer;
use asynd_syntax::{Diagnostic, Location, unescape};
use toml::{Table, Value};

use super::{Script, table, toml_key};

fn head(port: &str) -> String {
    format!("[ports.{}]", toml_key(port))
}

fn number(text: &str) -> Result<i64, Diagnostic> {
    parse_integer(text).ok_or_else(|| Diagnostic::error(format!("`{text}` is not a number")))
}

/// The key and value in `serial`; nothing for an option that is as asynd always has it.
fn serial_option(key: &str, value: &str) -> Result<Option<(&'static str, Value)>, Diagnostic> {
    let yes = value.eq_ignore_ascii_case("Y");
    Ok(Some(match key.to_ascii_lowercase().as_str() {
        "baud" => ("baud", number(value)?.into()),
        "bits" => ("bits", number(value)?.into()),
        "stop" => ("stop", number(value)?.into()),
        "parity" => ("parity", value.to_ascii_lowercase().into()),
        _ if !yes && !value.eq_ignore_ascii_case("N") => {
            return Err(Diagnostic::error(format!("the option `{key}` = `{value}` is unsupported")));
        }
        "crtscts" => ("rtscts", yes.into()),
        "ixon" | "ixoff" => ("xonxoff", yes.into()),
        "clocal" if yes => return Ok(None),
        "ixany" | "disconnectonreadtimeout" | "rs485_enable" if !yes => return Ok(None),
        _ => {
            return Err(
                Diagnostic::error(format!("the option `{key}` = `{value}` is unsupported")).help("remove the line")
            );
        }
    }))
}

impl Script {
    pub(super) fn port_command(
        &mut self,
        command: &str,
        arguments: &[&str],
        location: &Location,
    ) -> Result<(), Diagnostic> {
        match (command, arguments) {
            // Priority, automatic connection and terminator handling follow.
            ("drvAsynIPPortConfigure" | "drvAsynSerialPortConfigure", [port, endpoint, rest @ ..])
                if rest.len() <= 3 =>
            {
                if self.port(port).is_ok() {
                    return Err(Diagnostic::error(format!("port `{port}` is set up twice")));
                }
                if rest.get(1).is_some_and(|manual| *manual != "0") {
                    self.diagnostics.push(
                        Diagnostic::warning("noAutoConnect is unsupported: the port connects by itself")
                            .at(location.clone()),
                    );
                }
                self.add(&head(port), table([("driver", "stream".into()), ("endpoint", (*endpoint).into())]), location);
            }
            ("asynSetOption", [port, _, key, value]) => {
                let (option, keys) = (serial_option(key, value)?, self.port(port)?);
                if let (Some((key, value)), Value::Table(serial)) =
                    (option, keys.entry("serial").or_insert(Table::new().into()))
                {
                    serial.insert(key.into(), value);
                }
            }
            ("asynOctetSetInputEos" | "asynOctetSetOutputEos", [port, _, terminator]) => {
                let key = if command.contains("Input") { "input_eos" } else { "output_eos" };
                self.port(port)?.insert(
                    key.into(),
                    unescape(terminator).iter().copied().map(char::from).collect::<String>().into(),
                );
            }
            ("drvCodacHeaderConfigure", [link, carrier, states, config, receive, send, version]) => {
                let endpoint = self.port(carrier)?.get("endpoint").and_then(Value::as_str).unwrap_or("").to_owned();
                let address = endpoint.split(' ').next().and_then(|address| address.rsplit_once(':'));
                let (host, tcp_port) =
                    address.ok_or_else(|| Diagnostic::error(format!("port `{carrier}` has no host:port")))?;
                let name = link.strip_suffix("_cfg").unwrap_or(link);
                let keys = table([
                    ("driver", "spss".into()),
                    ("host", host.into()),
                    ("version", (*version).into()),
                    ("link_port", (*link).into()),
                    ("states", table([("port", number(tcp_port)?.into()), ("size", number(states)?.into())]).into()),
                    ("config", table([("size", number(config)?.into())]).into()),
                    ("timeout", format!("{}ms", number(receive)?).into()),
                    ("send_interval", format!("{}ms", number(send)?).into()),
                ]);
                self.sections.retain(|section| section.head != head(carrier));
                self.add(&head(name), keys, location);
            }
            _ => return Err(Diagnostic::error(format!("`{command}` does not take {} arguments", arguments.len()))),
        }
        Ok(())
    }

    fn port(&mut self, name: &str) -> Result<&mut Table, Diagnostic> {
        let section = self.sections.iter_mut().find(|section| section.head == head(name));
        section
            .map(|section| &mut section.keys)
            .ok_or_else(|| Diagnostic::error(format!("there is no port `{name}` yet")).help("set it up first"))
    }

    /// StreamDevice looks for its protocols at `iocInit`.
    pub(super) fn finish_ports(&mut self) {
        let from = self.started_in.as_ref().unwrap_or(&self.current);
        let folders = Some(self.folders("STREAM_PROTOCOL_PATH", from))
            .filter(|folders| !folders.is_empty())
            .unwrap_or(vec![from.clone()]);
        let path: Vec<_> = folders.iter().map(|folder| self.relative(folder)).collect();
        for section in self
            .sections
            .iter_mut()
            .filter(|section| section.head.starts_with("[ports.") && section.keys.contains_key("endpoint"))
        {
            section.keys.insert("protocol_path".into(), path.clone().into());
        }
    }
}
