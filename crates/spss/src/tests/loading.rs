//! What the configuration and the records' links may say.

use std::path::Path;

use asynd_port::{Diagnostic, Element};

use super::*;

fn stand(changes: &str) -> toml::Table {
    keys(&stand_keys([2000, 2001, 2002], 64), changes)
}

fn only_finding(changes: &str, records: impl IntoIterator<Item = Binding>) -> Diagnostic {
    let findings = bench(stand(changes)).load(records);
    assert_eq!(findings.len(), 1, "{findings:?}");
    findings[0].clone()
}

#[test]
fn the_example_installations_are_valid_ports() {
    for text in [include_str!("../../../../config/spss.toml"), include_str!("../../../../config/spss-cubicles.toml")] {
        let file: toml::Table = text.parse().unwrap();
        let (name, keys) = file["ports"].as_table().unwrap().iter().next().unwrap();
        let mut keys = keys.as_table().unwrap().clone();
        assert_eq!(keys.remove("driver").unwrap().as_str(), Some("spss"));
        let port = crate::port(name, keys.try_into().unwrap(), Path::new(".")).unwrap();
        assert_eq!(port.link_ports, ["", "_cfg", "_cmd", "_evt"].map(|suffix| format!("{name}{suffix}")));
    }
}

#[test]
fn all_mistakes_of_a_configuration_are_reported_together() {
    let changes = format!(
        "host = 'plc:2000'\nversion = '{}'\nstates = {{ port = 2001, size = 61 }}\ntimeout = '0s'\nlink_port = 'P0_cmd'",
        "v".repeat(41)
    );
    let errors = stand(&changes).try_into::<Config>().unwrap().check("P0").unwrap_err();
    let named: Vec<_> = errors.iter().map(|error| error.message.split('`').nth(1).unwrap()).collect();
    assert_eq!(named, ["host", "version", "states.size", "commands.port", "timeout", "link_port"]);
}

#[test]
fn unknown_keys_and_durations_without_a_unit_are_refused() {
    for changes in ["timout = '2s'", "config = { size = 2, port = 1 }", "max_clock_skew = 'never'", "timeout = 2"] {
        assert!(stand(changes).try_into::<Config>().is_err(), "{changes}");
    }
}

#[test]
fn link_port_renames_states_and_config_even_to_the_name_of_the_port() {
    for (link, names) in [("PLC", &["P0", "PLC", "P0_cmd", "P0_evt"][..]), ("P0", &["P0", "P0_cmd", "P0_evt"])] {
        let bench = bench(stand(&format!("link_port = '{link}'")));
        assert_eq!(bench.port.link_ports, names);
        let (data, config) = (format!("@asyn({link} 58)INT16"), format!("@asyn({link} 0)INT16"));
        assert_eq!(bench.load([input("a", &data), output("b", &config), input("c", "@asyn(P0)ALIVE")]), []);
    }
}

#[test]
fn a_wrong_link_is_an_error_that_says_what_is_wrong() {
    let array = |capacity| Binding {
        interface: Interface::Array,
        element: Some(Element::I16),
        capacity,
        ..input("r", "@asyn(P0_cfg 58)INT16")
    };
    let cases = [
        (input("r", "@asyn(P0_cfg 63)INT16"), "offset 63 is past the frame"),
        (input("r", "@asyn(P0_cfg 0xFFFFFFFF)INT16"), "past the frame"),
        (input("r", "@asyn(P0_cfg 58)STRING len=5"), "past the frame"),
        (array(4), "past the frame"),
        (array(usize::MAX), "past the frame"),
        (output("r", "@asyn(P0_cfg 1)INT16"), "`config` has 2 bytes"),
        (output("r", "@asyn(P0_cmd 4)UINT8"), "`commands` has 4 bytes"),
        (input("r", "@asyn(P0_evt 24)UINT8"), "`events` has 24 bytes"),
        (input("r", "@asyn(P0_cfg)INT16"), "no byte offset"),
        (input("r", "@asyn(P0_cfg 58)INT61"), "did you mean `INT16`"),
        (input("r", "@asyn(P0_cfg 58)INT16 len=2"), "unknown link option"),
        (input("r", "@asyn(P0_cfg 6)STRING"), "needs a length"),
        (input("r", "@asyn(P0 58)INT16"), "P0_cfg"),
        (input("r", "@asyn(P0)ALIFE"), "did you mean `ALIVE`"),
        (output("r", "@asyn(P0)ALIVE"), "only be read"),
        (input("r", "@asyn(P0_cmd 0)UINT8"), "only be written"),
        (output("r", "@asyn(P0_evt 14)UINT8"), "only be read"),
        (output("r", "@asyn(P0_cmd 0)INT16"), "one byte"),
        (input("r", "@asynMask(P0_cfg 58 0x100)UINT8"), "doesn't fit UINT8"),
        (input("r", "@asynMask(P0_cfg 50 1)FLOAT32"), "no bits"),
    ];
    for (record, wanted) in cases {
        let finding = only_finding("", [record]);
        assert!(finding.is_error() && finding.to_string().contains(wanted), "{finding} lacks {wanted}");
    }
}

#[test]
fn a_link_to_a_missing_channel_names_the_key_to_add() {
    let finding = only_finding("config = { size = 0 }", [output("r", "@asyn(P0_cfg 0)INT16")]);
    assert_eq!(finding.help.unwrap(), "add `config = { size = ... }` to [ports.P0]");
}

#[test]
fn an_input_on_the_footer_is_a_warning() {
    for link in ["@asyn(P0_cfg 60)UINT8", "@asyn(P0_cfg 59)INT16", "@asyn(P0_evt 16)UINT8"] {
        let finding = only_finding("", [input("r", link)]);
        assert!(!finding.is_error() && finding.message.contains("overlaps the footer"), "{finding}");
    }
}

#[test]
fn two_outputs_may_share_a_byte_but_no_bit() {
    let low = || output("low", "@asynMask(P0_cfg 0 0x0001)UINT16");
    let apart = [low(), output("a", "@asyn(P0_cfg 0)UINT8"), output("b", "@asynMask(P0_cfg 1 0x02)UINT8")];
    assert_eq!(bench(stand("")).load(apart), []);
    let finding = only_finding("", [low(), output("b", "@asynMask(P0_cfg 1 0x03)UINT8")]);
    assert_eq!((finding.is_error(), finding.message.as_str()), (true, "b and low both write byte 1 of `config`"));
    assert!(only_finding("", ["a", "b"].map(|name| output(name, "@asyn(P0_cmd 1)UINT8"))).is_error());
}
