use std::path::Path;

use asynd_port::{Array, Binding, Interface, Status, Value};

use super::{bench, input, listener, output};
use crate::point::Point;
use crate::wire::{Command, Message};

fn sent(binding: &Binding, value: impl Into<Value>) -> Result<String, Status> {
    let frame = Point::bind(binding).unwrap().point.signal().unwrap().encode(&value.into());
    frame.map(|frame| Command::Send(frame).to_string()).map_err(|alarm| alarm.status)
}

fn decoded(binding: &Binding, line: &str) -> Result<Value, Status> {
    let Message::Frame(_, frame) = Message::parse(line.as_bytes()) else { panic!("{line}") };
    Point::bind(binding).unwrap().point.signal().unwrap().decode(&frame).map_err(|alarm| alarm.status)
}

fn with(interface: Interface, capacity: usize, binding: Binding) -> Binding {
    Binding { interface, capacity, ..binding }
}

#[test]
fn an_output_puts_its_value_among_the_data() {
    let cases = [
        ("@asyn(CAN 0x84)UINT8", 1, "SEND 84 0 0 1 1"),
        ("@asyn(CAN 0x84)UINT8 offset=1 data=80,00", 0x2a, "SEND 84 0 0 2 80 2A"),
        ("@asyn(CAN 0x84)UINT8 offset=1 data=80,00,55", 3, "SEND 84 0 0 3 80 3 55"),
        ("@asyn(CAN 0x1ABCDEF)INT16_LE offset=1 len=4", -2, "SEND 1ABCDEF 0 0 4 0 FE FF 0"),
    ];
    for (link, value, line) in cases {
        assert_eq!(sent(&output("r", link), Value::Int(value)).as_deref(), Ok(line));
    }
    let bits = with(Interface::UInt32Digital, 1, output("r", "@asynMask(CAN 0x84 0x02)UINT8 data=1"));
    assert_eq!(sent(&bits, 2).as_deref(), Ok("SEND 84 0 0 1 3"));
    let float = with(Interface::Float64, 1, output("r", "@asyn(CAN 1)FLOAT32"));
    assert_eq!(sent(&float, 21.5).as_deref(), Ok("SEND 1 0 0 4 41 AC 0 0"));
}

#[test]
fn a_value_that_does_not_fit_is_refused() {
    for value in [Value::Int(256), Value::Int(-1), Value::Float(f64::NAN), Value::Array(Array::U8(vec![]))] {
        assert_eq!(sent(&output("r", "@asyn(CAN 0x84)UINT8"), value), Err(Status::Write));
    }
}

#[test]
fn an_input_takes_its_place_in_the_frame() {
    let line = "RECV 2 10 4 1 fe ff 37";
    assert_eq!(decoded(&input("r", "@asyn(CAN 0x10)INT16_LE offset=1"), line), Ok(Value::Int(-2)));
    let bits = with(Interface::UInt32Digital, 1, input("r", "@asynMask(CAN 0x10 0xF0)UINT8 offset=3"));
    assert_eq!(decoded(&bits, line), Ok(Value::Int(0x30)));
    let array = with(Interface::Array, 2, input("r", "@asyn(CAN 0x10)UINT16"));
    assert_eq!(decoded(&array, line), Ok(Array::U16(vec![0x01fe, 0xff37]).into()));
    assert_eq!(decoded(&input("r", "@asyn(CAN 0x10)UINT16 offset=3"), line), Err(Status::Read));
}

#[test]
fn a_wrong_link_is_a_load_error_that_says_what_to_do() {
    let cases = [
        (input("r", "@asyn(CAN)UINT8"), "no CAN id"),
        (input("r", "@asyn(CAN 0x20000000)UINT8"), "no CAN id"),
        (input("r", "@asyn(CAN 1)UINT8 ofset=1"), "`offset`?"),
        (input("r", "@asyn(CAN)ERROR_NUMBR"), "`ERROR_NUMBER`?"),
        (input("r", "@asyn(CAN 1)INT32 offset=5"), "bytes 5 to 8"),
        (input("r", "@asyn(CAN 1)UINT8 len=0xFFFFFFFF"), "too long"),
        (input("r", "@asyn(CAN 1)UINT8 data=1"), "no `data`"),
        (input("r", "@asyn(CAN 0x10)UINT8 mask=0xFF7"), "up to 0x7FF"),
        (input("r", "@asyn(CAN)ERROR_TEXT"), "asynOctetRead"),
        (input("r", "@asynMask(CAN 1 1)UINT8"), "asynUInt32Digital"),
        (output("r", "@asyn(CAN 1)UINT8 offset=8"), "bytes 8 to 8"),
        (output("r", "@asyn(CAN 1)UINT8 data=100"), "hex bytes"),
        (output("r", "@asyn(CAN 1)UINT8 len=1 data=1,2"), "has 2 bytes"),
        (output("r", "@asyn(CAN)ERROR_NUMBER"), "only be read"),
        (with(Interface::Array, 5, input("r", "@asyn(CAN 1)INT16")), "NELM"),
        (with(Interface::UInt32Digital, 1, input("r", "@asynMask(CAN 1 0x100)UINT8")), "doesn't fit UINT8"),
    ];
    for (binding, words) in cases {
        let error = Point::bind(&binding).err().expect(words);
        assert!(error.to_string().contains(words) && error.help.is_some(), "{error}");
    }
}

#[test]
fn more_than_13_subscriptions_is_a_load_error_that_a_mask_cures() {
    let load = |count: u32, options: &str| {
        let records = (0..count).map(|id| listener(&format!("r{id}"), &format!("@asyn(CAN {id})UINT8 {options}")));
        bench("127.0.0.1:1", "", []).load(records)
    };
    assert_eq!(load(13, ""), []);
    assert!(matches!(&load(14, "")[..], [error] if error.is_error() && error.to_string().contains("mask=")));
    assert_eq!(load(14, "mask=0x7F0"), []);
    assert!(matches!(&load(1, "mask=0x7F0")[..], [warning] if !warning.is_error()));
    assert_eq!(load(1, "mask=0x7F0 ids=all"), []);
}

#[test]
fn every_error_of_a_configuration_is_reported() {
    let config = toml::from_str("endpoint = \"127.0.0.1:1 UDP\"\nack_window = \"0ms\"").unwrap();
    assert_eq!(crate::port("CAN", config, Path::new(".")).err().unwrap().len(), 2);
    assert!(toml::from_str::<crate::Config>("endpoint = \"127.0.0.1:1\"\nack = \"1s\"").is_err());
}

#[test]
fn the_example_configuration_is_valid() {
    let mut file: toml::Table = toml::from_str(include_str!("../../../../config/can.toml")).unwrap();
    let keys = file["ports"]["HadConCAN"].as_table_mut().unwrap();
    assert_eq!(keys.remove("driver"), Some("can".into()));
    assert_eq!(crate::port("HadConCAN", keys.clone().try_into().unwrap(), Path::new(".")).unwrap().kind, "can");
}
