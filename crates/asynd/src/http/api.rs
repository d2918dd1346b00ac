//! The JSON that the page and the commands read. Times are seconds since 1970.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use asynd_port::{Element, Severity, Timestamp, TraceEvent};
use asynd_records::{Readable, View};
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::sync::broadcast::error::RecvError;

use super::Peer;
use crate::daemon::Daemon;

pub const MAX_ROWS: usize = 10_000;
/// Going through all records takes a while, so requests for that take turns.
static TURN: Semaphore = Semaphore::const_new(1);

type Shared = State<Arc<Daemon>>;
type Refusal = (StatusCode, String);

#[derive(Serialize, Deserialize)]
pub struct Problem {
    pub cause: String,
    pub since: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct PortRow {
    pub name: String,
    pub driver: String,
    pub endpoint: String,
    pub connected: bool,
    pub since: f64,
    /// The last fault, also after recovery.
    pub fault: String,
    pub problems: Vec<Problem>,
    pub errors: u64,
    pub reconnects: u64,
}

#[derive(Serialize, Deserialize)]
pub struct RecordRow {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub description: String,
    pub value: String,
    /// The value, or an array's first element, where that is a finite number.
    pub number: Option<f64>,
    pub units: String,
    pub status: String,
    pub severity: String,
    pub cause: String,
    pub time: Option<f64>,
    /// When the severity last changed.
    pub since: f64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct RecordList {
    /// How many records match.
    pub total: usize,
    pub records: Vec<RecordRow>,
}

#[derive(Serialize, Deserialize)]
pub struct TraceLine {
    pub time: f64,
    /// `sent`, `received`, or `lost` where the reader was too slow.
    pub direction: String,
    pub decoded: String,
    /// The start of the message, in hexadecimal.
    pub bytes: String,
    pub length: usize,
}

fn problems(daemon: &Daemon) -> Vec<Problem> {
    daemon.problems().into_iter().map(|(cause, since)| Problem { cause, since: since.map(Timestamp::unix) }).collect()
}

pub(super) async fn health(State(daemon): Shared) -> impl IntoResponse {
    let problems = problems(&daemon);
    let code = if problems.is_empty() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (code, Json(json!({ "healthy": problems.is_empty(), "problems": problems })))
}

pub(super) async fn status(State(daemon): Shared) -> impl IntoResponse {
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "started": daemon.started.unix(),
        "now": Timestamp::now().unix(),
        "records": daemon.database.record_count(),
        "clients": daemon.server.statistics.clients.load(Ordering::Relaxed),
        "problems": problems(&daemon),
    }))
}

pub(super) async fn ports(State(daemon): Shared) -> Json<Vec<PortRow>> {
    let row = |port: &asynd_port::Port| {
        let report = port.health.report();
        PortRow {
            name: port.name.clone(),
            driver: port.kind.into(),
            endpoint: port.endpoint.clone(),
            connected: report.connected,
            since: report.since.unix(),
            fault: report.fault,
            problems: report
                .problems
                .into_iter()
                .map(|(cause, since)| Problem { cause, since: Some(since.unix()) })
                .collect(),
            errors: report.errors,
            reconnects: report.reconnects,
        }
    };
    Json(daemon.ports().iter().map(row).collect())
}

fn record_row(daemon: &Daemon, view: &View) -> RecordRow {
    let (status, severity) = view.alarm();
    let numeric = view.shape().element != Element::Text;
    RecordRow {
        name: view.record_name().into(),
        kind: view.record_type().into(),
        description: view.sibling("DESC").map(|field| field.display()).unwrap_or_default(),
        value: view.display(),
        number: view
            .number(0, Element::F64)
            .map(|number| number.float())
            .filter(|number| numeric && number.is_finite()),
        units: String::from_utf8_lossy(&view.metadata().units).into(),
        status: status.name().into(),
        severity: severity.name().into(),
        cause: view.message().into(),
        time: Some(view.time()).filter(|time| *time != Timestamp::default()).map(Timestamp::unix),
        since: view.alarm_since().unwrap_or(daemon.started).unix(),
    }
}

#[derive(Deserialize)]
pub(super) struct Selection {
    /// For the whole name.
    glob: Option<String>,
    /// Words that the name holds, in any case.
    #[serde(default)]
    search: String,
    /// Only records in alarm; the newest alarm first, but records that have never processed last.
    #[serde(default)]
    alarm: bool,
    #[serde(default)]
    offset: usize,
    limit: Option<usize>,
}

fn select(daemon: &Daemon, Peer(peer): Peer, selection: &Selection) -> RecordList {
    let holds = |name: &str, word: &str| {
        name.as_bytes().windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
    };
    let glob = selection.glob.as_deref().map(wildmatch::WildMatch::new);
    let mut found = Vec::new();
    daemon.database.read_all(|view| {
        let (name, severity) = (view.record_name(), view.alarm().1);
        if (!selection.alarm || severity > Severity::None)
            && glob.as_ref().is_none_or(|glob| glob.matches(name))
            && selection.search.split_whitespace().all(|word| holds(name, word))
            && daemon.server.rights(view, "", peer).read
        {
            found.push((view.alarm_since(), view.channel()));
        }
    });
    if selection.alarm {
        found.sort_by_key(|(since, _)| std::cmp::Reverse(*since));
    }
    let shown = found.iter().skip(selection.offset).take(selection.limit.unwrap_or(1000).min(MAX_ROWS));
    let records =
        shown.filter_map(|(_, channel)| daemon.database.read(*channel, |view| record_row(daemon, view))).collect();
    RecordList { total: found.len(), records }
}

pub(super) async fn records(
    State(daemon): Shared,
    Extension(peer): Extension<Peer>,
    Query(selection): Query<Selection>,
) -> Result<Json<RecordList>, Refusal> {
    if selection.search.len() + selection.glob.as_ref().map_or(0, String::len) > 256 {
        return Err((StatusCode::BAD_REQUEST, "the search is longer than 256 bytes".into()));
    }
    let turn = TURN.acquire().await;
    let list = tokio::task::spawn_blocking(move || (select(&daemon, peer, &selection), turn).0).await;
    list.map(Json).map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

pub(super) async fn record(
    State(daemon): Shared,
    Extension(Peer(peer)): Extension<Peer>,
    Path(name): Path<String>,
) -> Result<impl IntoResponse, Refusal> {
    #[derive(Serialize)]
    struct Whole {
        #[serde(flatten)]
        row: RecordRow,
        fields: BTreeMap<&'static str, String>,
    }
    let whole = |view: &View| {
        let fields = view.fields().map(|field| (field.field_name(), field.display())).collect();
        daemon.server.rights(view, "", peer).read.then(|| Json(Whole { row: record_row(&daemon, view), fields }))
    };
    let found = daemon.database.find(&name).and_then(|channel| daemon.database.read(channel, whole));
    found
        .ok_or((StatusCode::NOT_FOUND, format!("there is no record `{name}`")))?
        .ok_or((StatusCode::FORBIDDEN, "read access denied".into()))
}

fn trace_line(event: Result<TraceEvent, u64>) -> String {
    let line = match event {
        Ok(TraceEvent { time, sent, bytes, length, decoded }) => TraceLine {
            time: time.unix(),
            direction: if sent { "sent" } else { "received" }.into(),
            decoded,
            bytes: bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" "),
            length,
        },
        Err(lost) => TraceLine {
            time: Timestamp::now().unix(),
            direction: "lost".into(),
            decoded: format!("{lost} messages"),
            bytes: String::new(),
            length: 0,
        },
    };
    serde_json::to_string(&line).unwrap_or_default() + "\n"
}

/// One JSON object a line, for as long as the client reads.
pub(super) async fn trace(State(daemon): Shared, Path(name): Path<String>) -> Result<impl IntoResponse, Refusal> {
    let Some(port) = daemon.ports().iter().find(|port| port.link_ports.contains(&name)) else {
        let help = asynd_syntax::did_you_mean(&name, daemon.ports().iter().map(|port| port.name.as_str()));
        return Err((StatusCode::NOT_FOUND, format!("there is no port `{name}`; {help}")));
    };
    let lines = futures_util::stream::unfold(port.trace.watch(), |mut events| async move {
        let event = match events.recv().await {
            Err(RecvError::Closed) => return None,
            Err(RecvError::Lagged(lost)) => Err(lost),
            Ok(event) => Ok(event),
        };
        Some((Ok::<_, Infallible>(trace_line(event)), events))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)))
}
