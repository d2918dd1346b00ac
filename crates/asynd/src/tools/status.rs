//! `asynd list`, `ports` and `trace`, which read the daemon's HTTP interface.

use std::io::{BufRead, BufReader, Read};
use std::time::Duration;

use asynd_port::Timestamp;
use asynd_syntax::Diagnostic;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::http::api::{MAX_ROWS, PortRow, RecordList, TraceLine};
use crate::{Outcome, output};

const SHOWN_BYTES: usize = 96;

#[derive(clap::Args)]
pub struct Daemon {
    /// The daemon's HTTP interface
    #[arg(long, env = "ASYND_URL", default_value = "http://127.0.0.1:8064")]
    url: String,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct List {
    /// Only the names that match, with * and ?
    #[arg(default_value = "*")]
    glob: String,
    /// Only records in alarm
    #[arg(long)]
    alarm: bool,
    #[command(flatten)]
    daemon: Daemon,
}

impl Daemon {
    fn open(&self, path: &str, query: &[(&str, &str)]) -> Outcome<impl BufRead + use<>> {
        let patience = Some(Duration::from_secs(10));
        let settings = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).timeout_connect(patience);
        let url = format!(
            "{}{}{path}",
            if self.url.contains("://") { "" } else { "http://" },
            self.url.trim_end_matches('/')
        );
        let response =
            settings.build().new_agent().get(&url).query_pairs(query.iter().copied()).call().map_err(|error| {
                Diagnostic::error(format!("cannot reach {}: {error}", self.url))
                    .help("the daemon needs [http] in its configuration; name it with --url")
            })?;
        let (status, mut body) = (response.status(), BufReader::new(response.into_body().into_reader()));
        if status.is_success() {
            return Ok(body);
        }
        let mut text = String::new();
        let _ = body.by_ref().take(1000).read_to_string(&mut text);
        Err(if text.is_empty() { format!("{url} answers {status}") } else { text }.into())
    }

    fn get<T: DeserializeOwned>(&self, path: &str, query: &[(&str, &str)]) -> Outcome<T> {
        Ok(serde_json::from_reader(self.open(path, query)?)
            .map_err(|error| format!("{} is not asynd: {error}", self.url))?)
    }

    fn print<T: Serialize, const N: usize>(
        &self,
        items: &[T],
        head: Option<[&str; N]>,
        cells: impl Fn(&T) -> [String; N],
    ) {
        if self.json {
            return items.iter().filter_map(|item| serde_json::to_string(item).ok()).for_each(output::line);
        }
        let rows = head
            .map(|head| head.map(String::from))
            .into_iter()
            .chain(items.iter().map(|item| cells(item).map(|cell| output::printable(&cell))));
        let rows: Vec<_> = rows.collect();
        let widths: [_; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).filter(|&width| width <= 60).max()
        });
        for row in rows {
            let padded = row.iter().zip(widths).map(|(cell, width)| format!("{cell:0$}", width.unwrap_or(0)));
            output::line(padded.collect::<Vec<_>>().join("  ").trim_end());
        }
    }
}

fn time(seconds: f64, digits: usize) -> String {
    output::time(Timestamp::from_unix(seconds as i64, (seconds.fract() * 1e9) as u32), digits)
}

pub fn list(List { glob, alarm, daemon }: &List) -> Outcome {
    let mut records = Vec::new();
    loop {
        let (alarm, offset, limit) = (alarm.to_string(), records.len().to_string(), MAX_ROWS.to_string());
        let page: RecordList =
            daemon.get("/api/records", &[("glob", glob), ("alarm", &alarm), ("offset", &offset), ("limit", &limit)])?;
        let last = page.records.len() < MAX_ROWS;
        records.extend(page.records);
        if last {
            break;
        }
    }
    daemon.print(&records, None, |record| {
        let alarm = if record.severity == "NO_ALARM" {
            String::new()
        } else {
            format!("{} {} {}", record.status, record.severity, record.cause)
        };
        [record.name.clone(), format!("{} {}", record.value, record.units), alarm]
    });
    Ok(())
}

pub fn ports(daemon: &Daemon) -> Outcome {
    let ports: Vec<PortRow> = daemon.get("/api/ports", &[])?;
    daemon.print(&ports, Some(["PORT", "DRIVER", "DEVICE", "STATE", "SINCE", "ERRORS", "FAULT"]), |port| {
        let causes = port.problems.iter().map(|problem| problem.cause.as_str()).collect::<Vec<_>>().join("; ");
        let state = if !port.connected {
            "down"
        } else if causes.is_empty() {
            "up"
        } else {
            "partly up"
        };
        let fault =
            if causes.is_empty() && !port.fault.is_empty() { format!("earlier: {}", port.fault) } else { causes };
        [
            port.name.clone(),
            port.driver.clone(),
            port.endpoint.clone(),
            state.into(),
            time(port.since, 0),
            port.errors.to_string(),
            fault,
        ]
    });
    Ok(())
}

pub fn trace(daemon: &Daemon, port: &str) -> Outcome {
    let encoded: String = port.bytes().map(|byte| format!("%{byte:02X}")).collect();
    for line in daemon.open(&format!("/api/ports/{encoded}/trace"), &[])?.lines().map_while(Result::ok) {
        match serde_json::from_str::<TraceLine>(&line).ok().filter(|_| !daemon.json) {
            Some(TraceLine { time: moment, direction, decoded, bytes, length }) => {
                let bytes: String = bytes.chars().take(3 * SHOWN_BYTES).collect();
                let more = if length > SHOWN_BYTES { format!("... {length} bytes") } else { String::new() };
                output::line(output::printable(&format!(
                    "{} {direction:8} {decoded}  | {bytes}{more}",
                    time(moment, 6)
                )));
            }
            None => output::line(output::printable(&line)),
        }
    }
    Err("the daemon has closed the trace".to_owned().into())
}
