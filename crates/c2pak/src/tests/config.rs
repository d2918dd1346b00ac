use asynd_syntax::Source;

use super::*;
use crate::codes::Codes;

fn code_errors(from: &str, to: &str) -> Vec<String> {
    let text = Source::read(&root().join("db/c2pak/simulator-codes.toml")).unwrap().text;
    assert!(text.contains(from));
    let errors = Codes::parse(&Source::new("codes.toml", text.replace(from, to))).unwrap_err();
    errors.iter().map(|error| error.to_string().lines().next().unwrap().to_owned()).collect()
}

#[test]
fn two_equal_codes_in_one_group_are_an_error() {
    let expected = "codes.toml:6: error: `control.mcb_off` and `control.mcb_on` are both 0x9";
    assert_eq!(code_errors("mcb_off = 0x5", "mcb_off = 0x9"), [expected]);
    assert_eq!(code_errors("adc_read = 0x04", "adc_read = 0x01").len(), 1);
}

#[test]
fn no_code_has_a_default() {
    assert_eq!(code_errors(", standby = 0x0", ""), ["codes.toml:6: error: `control.standby` is missing"]);
    assert!(code_errors("ramp_type =", "# ")[0].contains("the group `ramp_type` is missing"));
    assert!(code_errors("max_data_size = 1024", "")[0].contains("`max_data_size` must be given"));
    assert_eq!(Codes::parse(&Source::new("empty", "")).unwrap_err().len(), 9);
}

#[test]
fn a_code_must_fit_its_field_and_a_flag_be_one_bit() {
    assert!(code_errors("ack = 0x80", "ack = 0x180")[0].contains("not a number from 0 to 0xff"));
    assert!(code_errors("reset = 0x800", "reset = 11")[0].contains("not a mask of one bit"));
    assert!(code_errors("pong", "pnog")[0].contains("unknown code `reply.pnog`"));
}

#[test]
fn a_missing_codes_file_is_an_error() {
    let keys = format!("endpoint = '127.0.0.1:4000'\n{}", modules([0]));
    assert!(toml::from_str::<crate::Config>(&keys).unwrap_err().message().contains("codes"));
    let config = toml::from_str(&format!("codes = 'absent.toml'\n{keys}")).unwrap();
    assert!(crate::port("L3", config, root()).err().unwrap()[0].message.contains("absent.toml"));
}

#[test]
fn every_wrong_module_is_reported_in_one_run() {
    let keys = "endpoint = '127.0.0.1:4000'
        modules.0 = { kind = 'holec', full_scale = 3100 }
        modules.1 = { kind = 'holec', full_scale = 910, standby = 1000, slew_rate = 10 }
        modules.2 = { kind = 'holec', full_scale = 3100, standby = 0, slew_rate = 40 }
        modules.3 = { kind = 'bridge-select', ramp_step = '15us' }
        modules.8 = { kind = 'bridge-select' }";
    let errors = check(keys).unwrap_err();
    let causes = ["needs `full_scale`", "`standby` is 1000", "takes 47.31 to", "multiple of 10 µs", "from 0 to 7"];
    assert_eq!(errors.len(), causes.len());
    errors.iter().zip(causes).for_each(|(error, cause)| assert!(error.message.contains(cause), "{error}"));
}

#[tokio::test]
async fn the_demo_configures_six_modules_with_paths_from_the_root() {
    let mut demo: toml::Table = crate::sim::demo().await.unwrap().parse().unwrap();
    assert!(root().join(demo["records"][0]["files"].as_str().unwrap()).is_file());
    let keys = demo["ports"]["L3"].as_table_mut().unwrap();
    keys.remove("driver");
    let setup = keys.clone().try_into::<crate::Config>().unwrap().check("L3", root()).unwrap();
    assert_eq!(setup.modules.len(), 6);
    assert_ne!(setup.endpoint, "127.0.0.1:4000");
}
