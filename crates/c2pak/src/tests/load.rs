//! `asynd ramp load` against a stand-in for the daemon.

use std::sync::Mutex;
use std::time::Duration;

use asynd_port::{Array, BoxFuture, Pvs, Reading, Severity, Value};
use clap::Parser;

use super::*;
use crate::{cli, point};

#[derive(Parser)]
struct Ramp {
    #[command(subcommand)]
    command: cli::Command,
}

/// Has the dipoles `A` and `B`, a small supply `Q`, a bridge-select module `S`, and `N` with a short record.
#[derive(Default)]
struct Daemon {
    puts: Mutex<Vec<String>>,
    refuses: &'static str,
}

impl Pvs for Daemon {
    fn get<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Reading, String>> {
        let limits = |target| Ok(Array::F64(point::limits(&target).to_vec()).into());
        let value = match name {
            "A:Limits" | "B:Limits" | "N:Limits" => limits(HOLEC),
            "Q:Limits" => limits(Target { kind: Kind::Holec(Supply { full_scale: 910.0, ..DIPOLE }), ..HOLEC }),
            "S:Limits" => limits(BRIDGE),
            "N:Ramp.NELM" => Ok(Value::Int(8)),
            _ if name.ends_with(":Ramp.NELM") => Ok(Value::Int(100)),
            _ if name.ends_with(":RampLoaded") => Ok(Value::Enum((name != self.refuses).into())),
            _ => Err("not found".to_owned()),
        };
        Box::pin(async { value.map(|value| Reading { value, severity: Severity::None, cause: String::new() }) })
    }

    fn put<'a>(&'a self, name: &'a str, value: Value, _: Duration) -> BoxFuture<'a, Result<(), String>> {
        let put = match value {
            Value::Array(array) => format!("{name}[{}]", array.len()),
            other => format!("{name}={}", other.as_i64().unwrap()),
        };
        let result = if put == self.refuses { Err("refused".into()) } else { Ok(()) };
        self.puts.lock().unwrap().push(put);
        Box::pin(async { result })
    }
}

/// The errors and the writes. `@` stands for the folder of the example ramps.
async fn load(arguments: &str, refuses: &'static str) -> (String, String) {
    let folder = format!("{}/db/c2pak/", root().display());
    let words = ["ramp", "load"].into_iter().chain(arguments.split(' ')).map(|word| word.replace('@', &folder));
    let daemon = Daemon { refuses, ..Daemon::default() };
    let errors = cli::run(Ramp::parse_from(words).command, &daemon).await.err().unwrap_or_default();
    (
        errors.iter().map(ToString::to_string).collect(),
        daemon.puts.into_inner().unwrap().join(" ").replace("TriggerEnable", "arm"),
    )
}

#[tokio::test]
async fn modules_are_armed_only_when_all_have_loaded() {
    let result = load("A=@dipole-cycle.csv Q:=@quadrupole-cycle.csv S=@bridge-cycle.csv", "").await;
    let puts = "A:arm=0 Q:arm=0 S:arm=0 A:Ramp[10] Q:Ramp[10] S:Ramp[10] A:arm=1 Q:arm=1 S:arm=1";
    assert_eq!(result, (String::new(), puts.into()));
    assert_eq!(load("--no-arm --mode once @dipole-cycle.csv A", "").await.1, "A:arm=0 A:Ramp[10] A:RampMode=1");
}

#[tokio::test]
async fn a_failed_upload_or_a_lost_ramp_arms_no_module() {
    for refuses in ["B:Ramp[10]", "A:RampLoaded"] {
        let (errors, puts) = load("@dipole-cycle.csv A B", refuses).await;
        assert!(errors.contains("no module is armed"));
        assert_eq!(puts, "A:arm=0 B:arm=0 A:Ramp[10] B:Ramp[10]");
    }
}

#[tokio::test]
async fn a_module_that_cannot_be_armed_disarms_the_others() {
    let (errors, puts) = load("@dipole-cycle.csv A B", "B:TriggerEnable=1").await;
    assert!(errors.contains("B:TriggerEnable: refused") && puts.ends_with("A:arm=1 B:arm=1 A:arm=0 B:arm=0"));
}

#[tokio::test]
async fn nothing_is_written_unless_every_ramp_suits_its_module() {
    let cases = [
        ("@dipole-cycle.csv A Q", "dipole-cycle.csv:2: error: Q: 1000 A is outside 0 to 910 A"),
        ("@dipole-cycle.csv A N", "has 10 numbers, and N:Ramp.NELM is 8"),
        ("@dipole-cycle.csv A X", "cannot read X:Limits"),
        ("@dipole-cycle.csv A A:", "A is named twice"),
        ("@dipole-cycle.csv", "each ramp needs a module"),
    ];
    for (arguments, cause) in cases {
        let (errors, puts) = load(arguments, "").await;
        assert!(errors.contains(cause) && puts.is_empty(), "{errors}");
    }
}
