//! `asynd check`.

use std::path::{Path, PathBuf};

use asynd_records::{Access, Database, Dump};
use asynd_syntax::{Diagnostic, Macros, Source, acf};

use crate::config::{Config, Origin, RecordFiles};
use crate::installation::Installation;
use crate::{Failure, Outcome, output};

#[derive(clap::Args)]
pub struct Options {
    /// Macros for lone files, as in P=LAB:,N=2
    #[arg(short, long = "macros", value_name = "MACROS", value_parser = Macros::parse)]
    m: Vec<Macros>,
    /// A folder in which included files and templates are looked for
    #[arg(short = 'I', long, value_name = "DIR")]
    include: Vec<PathBuf>,
    /// Print the expanded records as one record file
    #[arg(long)]
    dump: bool,
    /// A configuration, a startup script, or a .db, .template, .substitutions, .proto or .acf file
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

enum Kind {
    Installation,
    Records,
    Protocol,
    Access,
}

/// By the name, and for an unusual name by what the file says.
fn kind(path: &Path) -> Kind {
    match path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase().as_str() {
        "toml" | "cmd" | "iocsh" => Kind::Installation,
        "db" | "vdb" | "template" | "substitutions" | "substitution" | "subs" | "sub" => Kind::Records,
        "proto" | "protocol" | "prot" => Kind::Protocol,
        "acf" => Kind::Access,
        _ => {
            let text = Source::read(path).map(|source| source.text).unwrap_or_default();
            let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
            match lines.next().and_then(|line| line.split([' ', '\t', '(', '{']).next()).unwrap_or("record") {
                "record" | "grecord" | "include" | "alias" | "path" | "addpath" | "file" | "global" => Kind::Records,
                "UAG" | "HAG" | "ASG" => Kind::Access,
                _ => Kind::Installation,
            }
        }
    }
}

#[derive(Default)]
struct Report {
    diagnostics: Vec<Diagnostic>,
    summary: Vec<String>,
    needs: Vec<(&'static str, Vec<String>)>,
}

pub fn run(options: &Options) -> Outcome {
    let mut macros = Macros::default();
    options.m.iter().for_each(|more| macros.extend(more));
    let mut failed = false;
    for path in &options.paths {
        let mut dump = options.dump.then(Dump::default);
        let lone = RecordFiles {
            files: vec![path.clone()],
            macros: macros.clone(),
            include: options.include.clone(),
            location: None,
        };
        let report = match kind(path) {
            Kind::Installation => records(&Origin::File(path.clone()), &options.include, dump.as_mut()),
            Kind::Records => records(&Origin::Records(vec![lone]), &[], dump.as_mut()),
            Kind::Protocol => Report { diagnostics: asynd_stream::check_file(path), ..Report::default() },
            Kind::Access => access(path, &macros),
        };
        output::diagnostics(&report.diagnostics);
        if report.diagnostics.iter().any(Diagnostic::is_error) {
            failed = true;
            continue;
        }
        let mut text = [vec![format!("{}: ok", path.display())], report.summary].concat().join(", ");
        for (what, names) in report.needs.iter().filter(|(_, names)| !names.is_empty()) {
            text += &format!("\n  needs {what}: {}", output::printable(&names.join(", ")));
        }
        match dump {
            Some(dump) => {
                output::note(text);
                output::line(dump.finish().trim_end());
            }
            None => output::line(text),
        }
    }
    if failed { Err(Failure(Vec::new())) } else { Ok(()) }
}

fn counted(count: usize, what: &str) -> String {
    format!("{count} {what}{}", if count == 1 { "" } else { "s" })
}

fn records(origin: &Origin, include: &[PathBuf], dump: Option<&mut Dump>) -> Report {
    let mut config = Config::read(origin);
    config.records.iter_mut().for_each(|entry| entry.include.extend_from_slice(include));
    let ports = matches!(origin, Origin::File(_)).then_some(&config.ports[..]);
    let Installation { records, macros, mut diagnostics, .. } =
        Installation::load(&config, ports, &Database::new(None), dump);
    let mut summary = vec![counted(records.record_count(), "record")];
    if let Some(ports) = ports {
        summary.push(counted(ports.len(), "port"));
        diagnostics.extend(config.network().err());
        return Report { diagnostics, summary, needs: Vec::new() };
    }
    let needs = records.needs;
    let marked =
        |name: &String| if needs.unsupported.contains(name) { format!("{name} (unsupported)") } else { name.clone() };
    let device_types = needs.device_types.iter().map(marked).collect();
    let needs = vec![
        ("macros", macros.into_iter().collect()),
        ("ports", needs.ports.into_iter().collect()),
        ("device types", device_types),
    ];
    Report { diagnostics, summary, needs }
}

fn access(path: &Path, macros: &Macros) -> Report {
    let (mut report, mut needed) = (Report::default(), Vec::new());
    match Source::read(path)
        .map_err(|error| vec![error])
        .and_then(|source| acf::parse(source, macros, Some(&mut needed)))
    {
        Ok(rules) => report
            .summary
            .push(counted(Access::new(rules, &mut report.diagnostics).group_names().count(), "access group")),
        Err(errors) => report.diagnostics = errors,
    }
    needed.sort();
    needed.dedup();
    Report { needs: vec![("macros", needed)], ..report }
}
