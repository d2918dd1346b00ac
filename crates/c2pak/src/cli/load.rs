//! `asynd ramp load`: check all, disarm all, upload all, and only then arm all.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use asynd_port::{Array, Diagnostic, Pvs, Severity, Value, duration};

use super::Compiled;
use crate::config::Target;
use crate::point;
use crate::ramp::csv::Decimal;
use crate::wire::Mode;

#[derive(Clone, Debug, clap::Args)]
pub struct Load {
    /// `FILE MODULE...` or `MODULE=FILE...`, where a module is named by its record prefix, such as ELSA:DIPOLE
    #[arg(value_name = "RAMP", required = true)]
    ramps: Vec<String>,
    /// Also set when the ramps play
    #[arg(long)]
    mode: Option<Mode>,
    /// Leave the modules disarmed
    #[arg(long)]
    no_arm: bool,
    /// The files' decimal mark, where a file leaves that open
    #[arg(long)]
    decimal: Option<Decimal>,
    /// How long to wait for each write
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = duration::parse)]
    timeout: Duration,
}

fn record(module: &str, name: &str) -> String {
    format!("{}:{name}", module.trim_end_matches(':'))
}

async fn get(pvs: &dyn Pvs, name: &str) -> Result<Value, Diagnostic> {
    match pvs.get(name).await {
        Ok(reading) if reading.severity != Severity::Invalid => Ok(reading.value),
        Ok(reading) => Err(Diagnostic::error(format!("{name} is invalid: {}", reading.cause))),
        Err(cause) => Err(Diagnostic::error(format!("cannot read {name}: {cause}"))
            .help("name a module by the prefix of its records, such as ELSA:DIPOLE")),
    }
}

/// A module's limits, as the daemon has them.
pub async fn target(module: &str, pvs: &dyn Pvs) -> Result<Target, Diagnostic> {
    let name = record(module, "Limits");
    let numbers: Vec<f64> = match get(pvs, &name).await? {
        Value::Array(array) => array.iter().filter_map(|element| element.as_f64()).collect(),
        _ => Vec::new(),
    };
    point::target(&numbers)
        .ok_or_else(|| Diagnostic::error(format!("{name} does not hold the limits of a c2pak module")))
}

impl Load {
    /// Each module with its file.
    fn assignments(&self) -> Result<Vec<(&str, &str)>, Diagnostic> {
        let pairs: Option<Vec<_>> = self.ramps.iter().map(|word| word.split_once('=')).collect();
        let pairs = match (pairs, &self.ramps[..]) {
            (Some(pairs), _) => pairs,
            (None, [file, modules @ ..]) if !modules.is_empty() && !modules.iter().any(|word| word.contains('=')) => {
                modules.iter().map(|module| (module.as_str(), file.as_str())).collect()
            }
            _ => {
                return Err(
                    Diagnostic::error("each ramp needs a module").help("write FILE MODULE... or MODULE=FILE...")
                );
            }
        };
        let pairs: Vec<_> = pairs.into_iter().map(|(module, file)| (module.trim_end_matches(':'), file)).collect();
        match (1..pairs.len()).find(|&index| pairs[..index].iter().any(|earlier| earlier.0 == pairs[index].0)) {
            Some(index) => Err(Diagnostic::error(format!("{} is named twice", pairs[index].0))),
            None => Ok(pairs),
        }
    }

    /// Finds what would go wrong before any playing ramp is stopped.
    async fn prepare(&self, module: &str, file: &str, pvs: &dyn Pvs) -> Result<Compiled, Vec<Diagnostic>> {
        let target = target(module, pvs).await.map_err(|error| vec![error])?;
        let compiled = Compiled::new(Path::new(file), self.decimal, target).map_err(|errors| {
            errors
                .into_iter()
                .map(|error| Diagnostic { message: format!("{module}: {}", error.message), ..error })
                .collect::<Vec<_>>()
        })?;
        get(pvs, &record(module, "RampLoaded")).await.map_err(|error| vec![error])?;
        // A record cuts an array that is too long, and the cut ramp would be a legal one.
        let (name, needed) = (record(module, "Ramp.NELM"), 2 * compiled.points.len());
        match pvs.get(&name).await.map(|reading| reading.value.as_i64().unwrap_or(0)) {
            Ok(room) if room >= needed as i64 => Ok(compiled),
            Ok(room) => Err(vec![
                Diagnostic::error(format!("{file} has {needed} numbers, and {name} is {room}"))
                    .help("raise the template's NELM"),
            ]),
            Err(cause) => Err(vec![Diagnostic::error(format!("cannot read {name}: {cause}"))]),
        }
    }

    async fn put(&self, pvs: &dyn Pvs, module: &str, name: &str, value: Value) -> Result<(), Diagnostic> {
        let name = record(module, name);
        pvs.put(&name, value, self.timeout).await.map_err(|cause| Diagnostic::error(format!("{name}: {cause}")))
    }

    async fn upload(&self, ramps: &[(&str, Compiled)], pvs: &dyn Pvs) -> Result<(), Diagnostic> {
        for (module, compiled) in ramps {
            let _ = writeln!(std::io::stderr(), "{module}: uploading");
            let numbers = compiled.points.iter().flat_map(|point| [point.seconds, point.value]).collect();
            self.put(pvs, module, "Ramp", Array::F64(numbers).into()).await?;
            if let Some(mode) = self.mode {
                self.put(pvs, module, "RampMode", Value::Int(mode as i64)).await?;
            }
        }
        // A module may have been reset while the later ones loaded.
        for (module, _) in ramps {
            if get(pvs, &record(module, "RampLoaded")).await?.as_i64() != Some(1) {
                return Err(Diagnostic::error(format!("{module} has lost its ramp")));
            }
        }
        Ok(())
    }

    /// Tries every module, whatever becomes of the others.
    async fn disarm(&self, ramps: &[(&str, Compiled)], pvs: &dyn Pvs) -> Vec<Diagnostic> {
        let mut errors = Vec::new();
        for (module, _) in ramps {
            let result = self.put(pvs, module, "TriggerEnable", false.into()).await;
            errors.extend(result.err().map(|error| error.help(format!("{module} may still be armed"))));
        }
        errors
    }

    /// Returns the text for standard output.
    pub async fn run(&self, pvs: &dyn Pvs) -> Result<String, Vec<Diagnostic>> {
        let (mut ramps, mut errors) = (Vec::new(), Vec::new());
        for (module, file) in self.assignments().map_err(|error| vec![error])? {
            match self.prepare(module, file, pvs).await {
                Ok(compiled) => ramps.push((module, compiled)),
                Err(problems) => errors.extend(problems),
            }
        }
        if errors.is_empty() {
            // Otherwise some magnets would go on with the old cycle while others stand still.
            errors = self.disarm(&ramps, pvs).await;
        }
        if !errors.is_empty() {
            return Err(errors);
        }
        self.upload(&ramps, pvs)
            .await
            .map_err(|error| vec![error.help("no module is armed; run the command again")])?;
        for (module, _) in ramps.iter().filter(|_| !self.no_arm) {
            if let Err(error) = self.put(pvs, module, "TriggerEnable", true.into()).await {
                let error = error.help("the modules are disarmed again; run the command again");
                return Err([error].into_iter().chain(self.disarm(&ramps, pvs).await).collect());
            }
        }
        let state = if self.no_arm { "loaded" } else { "loaded and armed" };
        Ok(ramps.iter().map(|(module, compiled)| format!("{module}: {state}: {}\n", compiled.summary())).collect())
    }
}
