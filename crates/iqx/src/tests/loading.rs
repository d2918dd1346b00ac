//! What a load accepts and refuses.

use asynd_port::testing::binding;
use asynd_port::{Binding, Direction, Element, Interface, Lane};

use super::bench::{bench, input, output};
use super::rig::SOURCE;
use crate::Config;
use crate::session::{Property, Shape};

fn errors(text: &str) -> String {
    match toml::from_str::<Config>(text).map(|config| config.validate("UL3")) {
        Ok(result) => result.unwrap_err().iter().map(|error| format!("{error}\n")).collect(),
        Err(error) => error.message().to_owned(),
    }
}

#[test]
fn each_mistake_in_the_configuration_names_its_key() {
    for (right, wrong, words) in [
        ("0x12", "0x11", "devices.B.address: A has card 0x11 too"),
        ("0x12", "0x100", "u8"),
        ("nominal = 2000,", "", "devices.B.nominal:"),
        ("nominal = 2000", "nominal = nan", "devices.B.nominal:"),
        ("nominal_second = 2,", "nominal_second = 0,", "devices.B.nominal_second:"),
        ("1800", "2001", "devices.B.limits:"),
        ("1800", "nan", "devices.B.limits:"),
        ("[1, 2, 3]", "[]", "devices.E.pressure_polynomial:"),
        ("\"switch\"", "\"switch\", comparator = true", "devices.F.comparator:"),
        ("\"switch\"", "\"switch\", wiring = \"X:\"", "devices.F.wiring:"),
        ("lowers = \"A\"", "lowers = \"E\"", "protection.lowers: `E` is no supply"),
        (":60368", "", "bus.etherbone:"),
        ("0x9000", "0xFFFFFFFC", "bus.base:"),
        ("base", "bass", "unknown field `bass`"),
        ("power_rack", "powerrack", "unknown field `powerrack`"),
        ("[devices]", "idle_period = \"10ms\"\n[devices]", "UL3.idle_period:"),
    ] {
        let errors = errors(&SOURCE.replace(right, wrong));
        assert!(errors.contains(words), "{wrong}: {errors}");
    }
    assert!(errors("bus = \"mil\"").contains("\"records\" or"));
    let unwired = SOURCE.replace("{ etherbone = \"127.0.0.1:60368\", base = 0x9000 }", "\"records\"");
    assert_eq!(errors(&unwired).matches("wiring:").count(), 6, "all errors come in one run");
}

fn fitting(card: u8, property: Property) -> Binding {
    let (interface, element) = match property.shape() {
        Shape::Integer => (Interface::Int32, None),
        Shape::Real => (Interface::Float64, None),
        Shape::Text | Shape::Bytes(_) => (Interface::Octet, None),
        Shape::Words(_) => (Interface::Array, Some(Element::I32)),
    };
    let side = if property.readable() { input } else { output };
    Binding { element, capacity: 348, ..side(&format!("{card}){}", property.name()), interface) }
}

#[test]
pub fn each_kind_has_its_own_properties_and_no_others() {
    let common = "INIT RESET STATUS POWER VERSION INFOSTAT ACTIV EQMERROR COPYSET STATE ONLINE";
    let bench = bench(SOURCE);
    assert_eq!(bench.port.lane, Lane::Protection);
    for (card, own) in [
        (0x11, "CURRCTRL VOLTAGES VOLTAGEI CURRENTI REGELUNG"),
        (0x12, "THRSHOLD VOLTAGES VOLTAGEI CURRENTI"),
        (0x13, "POWERHV VOLTAGES VOLTAGEI CURRENTI"),
        (0x14, "POWERHV VOLTAGES"),
        (0x15, "VOLTAGEI PRESSURS PRESSURI"),
        (0x16, ""),
    ] {
        let loads = Property::ALL.iter().filter(|property| bench.load([fitting(card, **property)]).is_empty());
        let (shared, rest): (Vec<_>, Vec<_>) =
            loads.map(|property| property.name()).partition(|name| common.split(' ').any(|known| known == *name));
        assert_eq!((shared.join(" ").as_str(), rest.join(" ").as_str()), (common, own));
    }
}

#[test]
pub fn a_link_must_fit_its_property() {
    let short = Binding { capacity: 24, ..fitting(0x11, Property::InfoStat) };
    for (binding, words) in [
        (output("0x11)VOLTAGEI", Interface::Float64), "can only be read"),
        (output(")CYCLES", Interface::Int32), "can only be read"),
        (input("0x11)RESET", Interface::Int32), "can only be written"),
        (input("0x11)VOLTAGEI", Interface::Int32), "asynFloat64"),
        (input("0x11)THRESHOLD", Interface::Float64), "did you mean `THRSHOLD`"),
        (input("0x77)STATUS", Interface::Int32), "0x11 (A)"),
        (input(")STATUS", Interface::Int32), "needs a card address"),
        (input("0x11)STATUS fast=1", Interface::Int32), "unknown link option"),
        (output("0x11)EMERGENCY", Interface::Int32), "whole port"),
        (input("0x16)VOLTAGES", Interface::Float64), "F (switch) has no VOLTAGES"),
        (binding("r", Direction::Output, Interface::UInt32Digital, "@asynMask(UL3 0x11 2)POWER"), "mask"),
        (short, "25 elements"),
    ] {
        let findings = bench(SOURCE).load([binding]);
        assert!(findings[0].is_error() && findings[0].to_string().contains(words), "{}", findings[0]);
    }
}

/// The quoted text after this key, in a record's body.
fn field<'a>(body: &'a str, key: &str) -> Option<&'a str> {
    body.split_once(&format!("field({key}, \""))?.1.split('"').next()
}

/// The links to the port UL3 in one of our own substitution files, which keep to one row on a line.
fn shipped_bindings(set: &str) -> Vec<Binding> {
    let read = |name: &str| std::fs::read_to_string(format!("{}/../../db/iqx/{name}", env!("CARGO_MANIFEST_DIR")));
    let mut bindings = Vec::new();
    for block in read(&format!("{set}.substitutions")).unwrap().split("file \"").skip(1) {
        let template = read(block.split('"').next().unwrap()).unwrap();
        let mut rows = block.lines().skip(1).filter_map(|line| line.split_once('{')?.1.strip_suffix('}'));
        let keys = rows.next().unwrap();
        for row in rows {
            let macros = keys.split(',').zip(row.split(',')).map(|(key, value)| (key.trim(), value.trim()));
            let text = macros.fold(template.clone(), |text, (key, value)| text.replace(&format!("$({key})"), value));
            for body in text.split("record(").skip(1).filter(|body| body.contains("@asyn(UL3")) {
                let (interface, element) = match field(body, "DTYP").unwrap() {
                    "asynFloat64" => (Interface::Float64, None),
                    "asynOctetRead" => (Interface::Octet, None),
                    "asynInt8ArrayIn" => (Interface::Array, Some(Element::I8)),
                    "asynInt32ArrayIn" => (Interface::Array, Some(Element::I32)),
                    _ => (Interface::Int32, None),
                };
                let (direction, link) = match field(body, "OUT") {
                    Some(link) => (Direction::Output, link),
                    None => (Direction::Input, field(body, "INP").unwrap()),
                };
                let capacity = field(body, "NELM").map_or(1, |count| count.parse().unwrap());
                bindings.push(Binding { element, capacity, ..binding(link, direction, interface, link) });
            }
        }
    }
    bindings
}

#[test]
fn each_shipped_set_has_a_record_for_every_property_of_its_example() {
    use crate::sim::{Source, example_setup};
    let plc = example_setup(include_str!("../../../../config/iqx-plc.toml"));
    for (set, setup) in [
        ("pig", Source::Pig.setup()),
        ("chordis", Source::Chordis.setup()),
        ("mevva", Source::Mevva.setup()),
        ("plc", plc),
    ] {
        let bindings = shipped_bindings(set);
        let owned =
            |index| Property::ALL.iter().filter(|property| property.reserved_for(&setup, index).is_none()).count();
        let expected: usize = (0..setup.devices.len()).map(owned).sum();
        assert_eq!(bindings.iter().filter(|binding| binding.link.address.is_some()).count(), expected, "{set}");
        let mut plan = asynd_port::Port::new("UL3", crate::driver::Iqx::new(setup)).plan();
        for binding in bindings {
            plan.bind(binding, std::sync::Arc::new(asynd_port::testing::Probe::default())).unwrap();
        }
    }
}
