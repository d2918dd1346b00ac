//! The two ways to a unit: its line, or the records of a running daemon.

use std::time::Duration;

use asynd_port::{Array, Diagnostic, Endpoint, Pvs, Serial, Severity, Trace, Value};

use super::meter::Meter;
use crate::config::{Config, default_timeout};
use crate::form::{self, BadChecksum};
use crate::line::{Line, Progress};
use crate::session::{Fault, WriteError};
use crate::table::Table;
use crate::wire::Checksum;

/// The daemon ends a transfer that stalls. This only has to outlast the largest table on a slow line.
const DAEMON_PATIENCE: Duration = Duration::from_secs(2 * 3600);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
/// How much of a fault is sure to be in the 39 bytes of `AMSG`, even after "write not verified: ".
const CAUSE_CHARACTERS: usize = 19;

#[derive(Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("way").required(true).args(["endpoint", "pv"])))]
pub struct Target {
    /// Go straight to the unit at this device path or host:port
    #[arg(long)]
    endpoint: Option<Endpoint>,
    /// Go through the daemon: the macro P of interlocks.template, or its record P:TEXTS
    #[arg(long, value_name = "P")]
    pv: Option<String>,
    /// The speed of the serial line [default: as it is set]
    #[arg(long, conflicts_with = "pv")]
    baud: Option<u32>,
    /// The unit's checksum [default: xor]
    #[arg(long, conflicts_with = "pv")]
    checksum: Option<Checksum>,
    /// The longest silence to accept [default: 2s]
    #[arg(long, value_name = "DURATION", value_parser = asynd_port::duration::parse, conflicts_with = "pv")]
    timeout: Option<Duration>,
}

impl Target {
    pub(super) fn checksum(&self) -> Checksum {
        self.checksum.unwrap_or_default()
    }
}

pub enum Failure {
    Unit(Fault),
    Daemon(String),
}

impl Failure {
    pub fn diagnostic(&self, lead: &str) -> Diagnostic {
        let fault = match self {
            Self::Daemon(cause) => return Diagnostic::error(format!("{lead}: {cause}")),
            Self::Unit(fault) => fault,
        };
        Diagnostic::error(format!("{lead}: {fault}")).help(match fault {
            Fault::Checksum { matching: Some(matching), .. } => format!("use --checksum {matching}"),
            Fault::Checksum { .. } => "the line damages bytes, or the unit has a third kind of checksum".into(),
            Fault::Illegal { .. } => "`write --replace-illegal` saves the reply as it is and replaces the table".into(),
            Fault::Silent | Fault::BrokeOff(_) => "check the cable and --baud, or raise --timeout".into(),
            _ => String::new(),
        })
    }
}

pub enum Unit<'a> {
    Direct(Box<Line>),
    Served(Daemon<'a>),
}

impl<'a> Unit<'a> {
    pub async fn open(target: &Target, pvs: &'a dyn Pvs) -> Result<Self, Vec<Diagnostic>> {
        let Some(endpoint) = target.endpoint.clone() else {
            let name = target.pv.as_deref().unwrap_or_default();
            let prefix = [":TEXTS", ":TEXTS_SET", ":"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
            return Ok(Self::Served(Daemon { pvs, prefix: prefix.into() }));
        };
        let config = Config {
            endpoint,
            serial: Serial { baud: target.baud, ..Serial::default() },
            checksum: target.checksum(),
            timeout: target.timeout.unwrap_or_else(default_timeout),
        };
        config.validate()?;
        match config.endpoint.open(&config.serial).await {
            Ok(connection) => Ok(Self::Direct(Box::new(Line::new(connection, &config, Trace::default())))),
            Err(alarm) => Err(vec![Diagnostic::error(format!("cannot reach the unit: {alarm}"))]),
        }
    }

    pub async fn read(&mut self) -> Result<Table, Failure> {
        match self {
            Self::Direct(line) => line.read(&mut shown_as("reading")).await.map_err(Failure::Unit),
            Self::Served(daemon) => daemon.read().await.map_err(Failure::Daemon),
        }
    }

    /// Writes and verifies.
    pub async fn write(&mut self, table: &Table) -> Result<(), String> {
        match self {
            Self::Direct(line) => {
                line.write(table, &mut shown_as("reading back")).await.verify(table).map_err(|error| error.to_string())
            }
            Self::Served(daemon) => daemon.write(table).await,
        }
    }
}

fn shown_as(reading: &'static str) -> impl FnMut(Progress) + Send {
    let mut meter = Meter::new();
    move |progress| match progress {
        Progress::Received(bytes) => meter.show(reading, format_args!("{bytes} bytes")),
        Progress::Sent { bytes, of } => {
            meter.show("writing", format_args!("{bytes} of {of} bytes ({} %)", bytes * 100 / of.max(1)));
        }
    }
}

/// The records of `interlocks.template`.
pub struct Daemon<'a> {
    pvs: &'a dyn Pvs,
    prefix: String,
}

impl Daemon<'_> {
    fn name(&self, record: &str) -> String {
        format!("{}:{record}", self.prefix)
    }

    async fn read(&self) -> Result<Table, String> {
        self.put("reading", "TEXTS.PROC", Value::Int(1)).await?;
        self.shown_table().await
    }

    async fn write(&self, table: &Table) -> Result<(), String> {
        self.put("writing and reading back", "TEXTS_SET", Array::U8(form::to_text(table).into()).into()).await?;
        // A put also completes where the record is disabled, or is no record of the driver at all.
        match self.shown_table().await?.differences(table).len() {
            0 => Ok(()),
            differences => Err(WriteError::NotTaken(differences).to_string()),
        }
    }

    async fn shown_table(&self) -> Result<Table, String> {
        let name = self.name("TEXTS");
        let reading = self.pvs.get(&name).await?;
        if reading.severity == Severity::Invalid {
            return Err(self.explain(format!("{name} is INVALID: {}", reading.cause)).await);
        }
        let bytes = reading.value.to_bytes().ok_or_else(|| format!("{name} is not a CHAR waveform"))?;
        let parsed = form::parse(&name, &bytes, BadChecksum::Refuse);
        parsed.map(|parsed| parsed.table).map_err(|findings| {
            format!("{name} holds no legal table: {}", findings.first().map_or("", |finding| &finding.message))
        })
    }

    async fn put(&self, stage: &'static str, record: &str, value: Value) -> Result<(), String> {
        let (name, progress, mut meter) = (self.name(record), self.name("PROGRESS"), Meter::new());
        let follow = async {
            loop {
                tokio::time::sleep(PROGRESS_INTERVAL).await;
                if let Some(percent) = self.pvs.get(&progress).await.ok().and_then(|reading| reading.value.as_i64()) {
                    meter.show(stage, format_args!("{percent} %"));
                }
            }
        };
        let result = tokio::select! {
            result = self.pvs.put(&name, value, DAEMON_PATIENCE) => result,
            never = follow => never,
        };
        match result {
            Ok(()) => meter.show(stage, "100 %"),
            Err(cause) => return Err(self.explain(cause).await),
        }
        Ok(())
    }

    /// `AMSG` holds only the start of a cause. `FAULT` has the whole, unless it tells of something else.
    async fn explain(&self, cause: String) -> String {
        let fault = self.pvs.get(&self.name("FAULT")).await.ok().and_then(|reading| reading.value.to_bytes());
        let fault = String::from_utf8_lossy(&fault.unwrap_or_default()).into_owned();
        let start: String = fault.chars().take(CAUSE_CHARACTERS).collect();
        match cause.find(&start) {
            Some(index) if fault.len() > cause.len() - index && !start.is_empty() => {
                format!("{}{fault}", &cause[..index])
            }
            _ => cause,
        }
    }
}
