//! `/metrics`, for Prometheus.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use crate::daemon::Daemon;

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    samples: Vec<(Labels, u64)>,
}

impl Collector for Family {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        let mut family = encoder.encode_descriptor(self.name, self.help, None, self.kind)?;
        let put = |encoder: &mut prometheus_client::encoding::MetricEncoder, value: &u64| match self.kind {
            Counter => encoder.encode_counter::<NoLabelSet, _, u64>(value, None),
            _ => encoder.encode_gauge(&(*value as i64)),
        };
        self.samples.iter().try_for_each(|(labels, value)| match labels.is_empty() {
            true => put(&mut family, value),
            false => put(&mut family.encode_family(labels)?, value),
        })
    }
}

/// The encoder takes label values as they are.
fn label(name: &'static str, value: &str) -> (&'static str, String) {
    (name, value.replace('\\', "\\\\").replace('"', "\\\"").replace(char::is_control, " "))
}

pub(super) async fn metrics(State(daemon): State<Arc<Daemon>>) -> impl IntoResponse {
    let mut registry = Registry::with_prefix("asynd");
    let mut add =
        |name, kind, help, samples| registry.register_collector(Box::new(Family { name, help, kind, samples }));
    let one = |value: u64| vec![(Vec::new(), value)];
    let counted = |counter: &AtomicU64| one(counter.load(Ordering::Relaxed));

    let ports: Vec<_> = daemon
        .ports()
        .iter()
        .map(|port| (vec![label("port", &port.name), label("driver", port.kind)], port.health.report()))
        .collect();
    let each_port = |value: fn(&asynd_port::HealthReport) -> u64| {
        ports.iter().map(|(labels, report)| (labels.clone(), value(report))).collect()
    };
    add("port_connected", Gauge, "Whether the port works.", each_port(|report| report.connected.into()));
    add("port_errors", Counter, "Faults of the port.", each_port(|report| report.errors));
    add("port_reconnects", Counter, "Recoveries of the port.", each_port(|report| report.reconnects));
    let faults = ports.iter().flat_map(|(labels, report)| {
        let causes: std::collections::BTreeSet<_> =
            report.problems.iter().map(|(cause, _)| label("cause", cause)).collect();
        causes.into_iter().map(|cause| ([labels.clone(), vec![cause]].concat(), 1))
    });
    add("port_fault", Gauge, "A fault that lasts now, with its cause.", faults.collect());

    let scans = daemon.database.scan_reports();
    let each_scan = |value: fn(&asynd_records::ScanReport) -> u64| {
        scans.iter().map(|scan| (vec![label("period", &scan.period)], value(scan))).collect()
    };
    add("scan_records", Gauge, "Records with this period.", each_scan(|scan| scan.records as u64));
    add("scans", Counter, "Completed scans.", each_scan(|scan| scan.scans));
    add("scan_overruns", Counter, "Scans left out because the one before still ran.", each_scan(|scan| scan.overruns));
    add("records", Gauge, "Records.", one(daemon.database.record_count() as u64));
    add(
        "dropped_jobs",
        Counter,
        "Events and link writes that found their queue full.",
        one(daemon.database.dropped_jobs()),
    );

    let ca = &daemon.server.statistics;
    add("ca_clients", Gauge, "Connected clients.", counted(&ca.clients));
    add("ca_channels", Gauge, "Open channels.", counted(&ca.channels));
    add("ca_subscriptions", Gauge, "Subscriptions.", counted(&ca.subscriptions));
    add("ca_dropped_updates", Counter, "Updates that a slow client did not get.", counted(&ca.dropped_updates));
    add("ca_refused_clients", Counter, "Clients turned away or dropped.", counted(&ca.refused_clients));
    add("ca_denied_writes", Counter, "Writes without the right to write.", counted(&ca.denied_writes));

    add(
        "state_failing",
        Gauge,
        "Whether the state cannot be saved.",
        one(daemon.state.as_ref().and_then(|state| state.fault()).is_some().into()),
    );
    add("reload_failed", Gauge, "Whether the last reload failed.", one(daemon.failed_reload.lock().is_some().into()));
    add("dropped_log_lines", Counter, "Lines that the log could not take.", one(crate::logging::dropped_lines()));
    add("start_time_seconds", Gauge, "When the daemon started.", one(daemon.started.unix_seconds() as u64));

    let mut text = String::new();
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}
