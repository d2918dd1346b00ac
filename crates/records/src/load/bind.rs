//! Binding records to the ports that their links name.

use std::sync::Arc;

use asynd_port::{Binding, Diagnostic, Direction, Element, Interface, Link, Plan, Port};
use asynd_syntax::did_you_mean;

use super::{Loader, Needs};
use crate::Shape;
use crate::engine::{Device, Handle};
use crate::field::*;
use crate::link::Content;
use crate::record::{Record, RecordId};
use crate::scan::{INTERRUPT, PASSIVE};
use crate::schema::Type;

fn interface(device_type: &str) -> Option<Interface> {
    Some(match device_type {
        "asynInt32" => Interface::Int32,
        "asynInt64" => Interface::Int64,
        "asynFloat64" => Interface::Float64,
        "asynUInt32Digital" => Interface::UInt32Digital,
        "asynOctetRead" | "asynOctetWrite" => Interface::Octet,
        "stream" => Interface::Stream,
        _ if device_type.contains("Array") => Interface::Array,
        _ => return None,
    })
}

fn check_elements(record: &Record, device_type: &str) -> Result<(), Diagnostic> {
    let element = record.element(VAL);
    let kind = if element.range().is_some() { "Int" } else { "Float" };
    let fits = match device_type {
        "stream" => true,
        "asynOctetRead" | "asynOctetWrite" => Shape::of(record, VAL, false).holds_characters(),
        _ => element != Element::Text && device_type.starts_with(&format!("asyn{kind}{}Array", element.size() * 8)),
    };
    match fits {
        true => Ok(()),
        false => Err(Diagnostic::error(format!("FTVL does not match DTYP `{device_type}`"))
            .help("give FTVL the same type and size")),
    }
}

struct Ports<'a> {
    ports: &'a [Port],
    plans: Vec<Box<dyn Plan>>,
}

impl Loader<'_> {
    pub(super) fn bind(&mut self, ports: Option<&[Port]>, ids: &[RecordId]) -> (Needs, Vec<Box<dyn Plan>>) {
        let mut needs = Needs::default();
        let mut ports = ports.map(|ports| Ports { ports, plans: ports.iter().map(Port::plan).collect() });
        for (index, &id) in (0..).zip(ids) {
            let record = &self.records[index as usize];
            let involved = record.scan == INTERRUPT
                || self.infos.contains_key(&index)
                || record.links().any(|link| matches!(link.content, Content::Device));
            if involved
                && !self.removed.contains(&index)
                && let Err((field, error)) = self.bind_record(index, id, ports.as_mut(), &mut needs)
            {
                self.report(index, field, error);
            }
        }
        let plans = ports.map_or(Vec::new(), |ports| ports.plans);
        let exists = |name: &str| self.exists(name.strip_suffix(".TIME").unwrap_or(name));
        for (record, finding) in plans.iter().flat_map(|plan| plan.check(&exists)).collect::<Vec<_>>() {
            match record.and_then(|name| self.names.find(&name)) {
                Some(id) => self.report(id.0, self.records[id.0 as usize].kind.device_link(), finding),
                None => self.diagnostics.push(finding),
            }
        }
        (needs, plans)
    }

    fn report(&mut self, index: u32, field: Field, finding: Diagnostic) {
        let place = self.places.get(&(index, field)).or(self.places.get(&(index, DTYP)));
        self.diagnostics.push(match place {
            Some(place) => finding.at(place.location()),
            None => finding,
        });
    }

    fn bind_record(
        &mut self,
        index: u32,
        id: RecordId,
        ports: Option<&mut Ports>,
        needs: &mut Needs,
    ) -> Result<(), (Field, Diagnostic)> {
        let record = &self.records[index as usize];
        let (kind, link_field) = (record.kind, record.kind.device_link());
        let info = self.infos.remove(&index).unwrap_or_default();
        if let Some(foreign) = info.foreign {
            if ports.is_none() && !foreign.contains("$(") {
                needs.unsupported.insert(foreign.clone());
                needs.device_types.insert(foreign.clone());
            }
            let error = Diagnostic::error(format!("device type `{foreign}` is unsupported for a {} record", kind.name));
            let error = error.help(did_you_mean(&foreign, kind.devices.iter().copied()));
            return if ports.is_none() || foreign.contains("$(") { Ok(()) } else { Err((DTYP, error)) };
        }
        let device_type = kind.devices.get(record.int(DTYP) as usize).copied().unwrap_or("");
        let interface = interface(device_type);
        let stray = |link: &&crate::link::Link| {
            matches!(link.content, Content::Device) && (interface.is_none() || link.field != link_field)
        };
        if let Some(link) = record.links().find(stray) {
            return Err((
                link.field,
                Diagnostic::error("this is the address of a device, and no DTYP goes with it")
                    .help("set DTYP, or link to a record"),
            ));
        }
        let Some(interface) = interface else {
            if record.scan == INTERRUPT {
                self.records[index as usize].scan = PASSIVE;
                self.report(index, SCAN, Diagnostic::warning("I/O Intr needs a device, so this record is passive"));
            }
            return Ok(());
        };
        needs.device_types.insert(device_type.into());
        let text = String::from_utf8_lossy(record.text(link_field));
        if text.contains("$(") {
            needs.ports.extend(port_of_unexpanded(&text, interface));
            return Ok(());
        }
        let at_link = |error| (link_field, error);
        let link = if interface == Interface::Stream { Link::parse_stream(&text) } else { Link::parse_asyn(&text) }
            .map_err(at_link)?;
        needs.ports.insert(link.port.clone());
        let Some(Ports { ports, plans }) = ports else { return Ok(()) };
        let Some(port) = ports.iter().position(|port| port.link_ports.contains(&link.port)) else {
            let known = ports.iter().flat_map(|port| &port.link_ports).map(String::as_str);
            let error =
                Diagnostic::error(format!("there is no port `{}`", link.port)).help("add it to the configuration");
            return Err(at_link(error.help(did_you_mean(&link.port, known))));
        };
        let array = kind.type_of(VAL) == Type::Array;
        if array {
            check_elements(record, device_type).map_err(|error| (DTYP, error))?;
        }
        let writes = kind.has(OUT) || device_type.ends_with("Out") || device_type.ends_with("Write");
        let binding = Binding {
            record: self.names.name(record.name).into(),
            record_type: kind.name,
            link,
            direction: if writes { Direction::Output } else { Direction::Input },
            interface,
            element: array.then(|| record.element(VAL)),
            capacity: if record.element(VAL) == Element::Text && !array {
                record.text_size(VAL)
            } else {
                record.capacity()
            },
            interrupt: record.scan == INTERRUPT,
            readback: info.readback || (writes && record.scan == INTERRUPT),
        };
        // An unchanged record keeps its handle, by which its port knows it again.
        let earlier = self
            .database
            .with(id, |cx, r| Some(cx[r].device().filter(|_| cx[r].fingerprint == record.fingerprint)?.handle.clone()));
        let handle =
            earlier.flatten().unwrap_or_else(|| Arc::new(Handle { database: self.database.me.clone(), record: id }));
        let (attachment, warning) = plans[port].bind(binding.clone(), handle.clone()).map_err(at_link)?;
        self.records[index as usize].extra().device =
            Some(Box::new(Device::new(handle, attachment, &binding, info.fifo)));
        warning.into_iter().for_each(|warning| self.report(index, link_field, warning));
        Ok(())
    }
}

/// The port's word in a link that still holds macros.
fn port_of_unexpanded(link: &str, interface: Interface) -> Option<String> {
    let link = link.replace("$(", "$<");
    let mut open = 0;
    let hidden: String = link
        .chars()
        .map(|character| match character {
            '<' => (open += 1, character).1,
            ')' if open > 0 => (open -= 1, '>').1,
            _ => character,
        })
        .collect();
    let link = if interface == Interface::Stream {
        Link::parse_stream(&hidden).ok()?.port
    } else {
        hidden.split(['(', ' ', ',', ')']).nth(1)?.into()
    };
    Some(link.replace("$<", "$(").replace('>', ")"))
}
