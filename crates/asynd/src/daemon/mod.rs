//! The running daemon: start, reload and stop.

mod options;
mod service;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use asynd_ca::{Client, Links, Server};
use asynd_port::{Done, Lane, Port, ProtectionLane, Services, Timestamp};
use asynd_records::{Changes, Database, Installed, State, Waiter};
use asynd_syntax::Diagnostic;
use parking_lot::Mutex;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;
use tokio::time::timeout;

pub use options::Options;

use crate::config::{Config, Origin};
use crate::installation::Installation;
use crate::{Outcome, http};

/// How long the start waits for its first writes, so that a driver knows them from a client's.
const FIRST_WRITES: Duration = Duration::from_millis(500);
const LAST_SAVE: Duration = Duration::from_millis(1200);

pub struct Daemon {
    pub database: Arc<Database>,
    pub server: Arc<Server>,
    pub state: Option<Arc<State>>,
    pub started: Timestamp,
    /// Why the last reload changed nothing, and when.
    pub failed_reload: Mutex<Option<(String, Timestamp)>>,
    pub ca_port: u16,
    pub http: Option<SocketAddr>,
    config: Config,
    origin: Origin,
    lane: ProtectionLane,
}

pub fn run(options: Options) -> Outcome {
    let origin = options.origin();
    serve(async { Ok(origin) }, |_| {})
}

/// Runs until a signal ends it. `origin` may start tasks; `ready` is called once clients are served.
pub fn serve(origin: impl Future<Output = Outcome<Origin>>, ready: impl FnOnce(&Daemon)) -> Outcome {
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    service::allow_many_files();
    let threads = std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 8);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).thread_name("io").enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut terminate, mut interrupt, hangup) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?);
        let daemon = Daemon::start(origin.await?).await?;
        ready(&daemon);
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = daemon.reload_on(hangup) => {}
            () = service::supervise(&daemon) => {}
        }
        daemon.stop().await;
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

fn log(diagnostics: &[Diagnostic]) {
    for diagnostic in diagnostics {
        let text = diagnostic.to_string().replace("\n    ", " ");
        if diagnostic.is_error() { tracing::error!("{text}") } else { tracing::warn!("{text}") }
    }
}

/// A callback, and the result that it is called with.
fn awaited() -> (Done, oneshot::Receiver<Result<(), String>>) {
    let (sender, receiver) = oneshot::channel();
    (Box::new(move |result| _ = sender.send(result)), receiver)
}

impl Daemon {
    /// Everything that can fail comes before anything that reaches a device.
    async fn start(origin: Origin) -> Outcome<Arc<Self>> {
        let config = Config::read(&origin);
        let network = config.network()?;
        let links = Links { client: Client::new(network.clone()), runtime: tokio::runtime::Handle::current() };
        let database = Database::new(Some(Arc::new(links)));
        let mut installation = Installation::load(&config, Some(&config.ports), &database, None);
        if installation.has_errors() {
            return Err(installation.diagnostics.into());
        }
        let state = config
            .state
            .as_ref()
            .map(|folder| State::open(folder, &database, &mut installation.diagnostics))
            .transpose()?;
        log(&installation.diagnostics);
        let (server, sockets) = Server::bind(database.clone(), &network, config.limits(&network))
            .map_err(|error| format!("cannot open the Channel Access server: {error}"))?;
        let listener = config.http.map(http::bind).transpose()?;
        let daemon = Arc::new(Self {
            ca_port: if network.port == 0 { server.tcp_port() } else { network.port },
            http: listener.as_ref().map(|listener| listener.local_addr()).transpose()?,
            started: Timestamp::now(),
            failed_reload: Mutex::default(),
            lane: ProtectionLane::start()?,
            database,
            server,
            state,
            config,
            origin,
        });

        let installed = daemon.database.install(installation.records);
        daemon.server.set_access(installation.access);
        daemon.start_ports().await;
        daemon.first_processing(installed).await?;
        daemon.ports().iter().for_each(Port::started);
        daemon.server.serve(sockets);
        listener.into_iter().for_each(|listener| _ = tokio::spawn(http::serve(daemon.clone(), listener)));

        let places = network
            .interfaces
            .iter()
            .map(|interface| format!("{interface}:{}", daemon.ca_port))
            .collect::<Vec<_>>()
            .join(" ");
        let (records, ports, http) =
            (daemon.database.record_count(), daemon.ports().len(), daemon.http.map(tracing::field::display));
        tracing::info!(records, ports, ca = %places, http, "started");
        if network.interfaces.iter().all(|interface| interface.is_loopback()) {
            tracing::info!(
                "Channel Access is on loopback only; for other hosts set `interfaces` in [ca], or EPICS_CAS_INTF_ADDR_LIST"
            );
        } else if daemon.config.ca.access.is_none() {
            tracing::warn!("there is no access security file, so every host that reaches this one may write");
        }
        Ok(daemon)
    }

    pub fn ports(&self) -> &[Port] {
        &self.config.ports
    }

    async fn start_ports(&self) {
        for port in self.ports() {
            let task = port.run(Services {
                records: self.database.clone(),
                store: self.state.as_ref().map(|state| state.store_for(&port.name)),
            });
            drop(if port.lane == Lane::Protection { self.lane.handle().spawn(task) } else { tokio::spawn(task) });
        }
        // A model on the lane restores the records that it drives when it first runs.
        let _ = self.lane.handle().spawn(tokio::task::yield_now()).await;
    }

    /// `PINI`, and then the puts of the configuration in their order.
    async fn first_processing(&self, installed: Installed) -> Outcome {
        let (done, written) = awaited();
        self.database.process_initial(installed, done);
        self.database.start()?;
        let deadline = tokio::time::Instant::now() + FIRST_WRITES;
        let _ = tokio::time::timeout_at(deadline, written).await;
        for (put, _) in &self.config.puts {
            let Some(channel) = self.database.find(&put.name) else { continue };
            let ((finished, result), name) = (awaited(), put.name.clone());
            let done = Box::new(move |result: Result<(), String>| {
                if let Err(cause) = &result {
                    tracing::warn!("the put to {name} at the start failed: {cause}");
                }
                finished(result);
            });
            self.database.put_and_complete(
                channel,
                self.database.value_for(channel, &put.value.text()),
                Waiter { done, client: None },
            );
            let _ = tokio::time::timeout_at(deadline, result).await;
        }
        Ok(())
    }

    async fn reload_on(self: &Arc<Self>, mut hangup: Signal) {
        while hangup.recv().await.is_some() {
            let daemon = self.clone();
            service::reloading();
            let _ = tokio::task::spawn_blocking(move || daemon.reload()).await;
            service::ready(self);
        }
    }

    fn reload(&self) {
        let config = Config::read(&self.origin);
        let installation = Installation::load(&config, Some(self.ports()), &self.database, None);
        log(&installation.diagnostics);
        if !config.diagnostics.iter().any(Diagnostic::is_error) {
            self.config
                .needs_restart(&config)
                .iter()
                .for_each(|what| tracing::warn!("{what} has changed, which needs a restart"));
        }
        let error = installation.diagnostics.iter().find(|diagnostic| diagnostic.is_error());
        *self.failed_reload.lock() =
            error.map(|error| (error.to_string().lines().next().unwrap_or("").to_owned(), Timestamp::now()));
        if error.is_some() {
            return tracing::error!("reload failed; nothing has changed");
        }
        // The new rules hold before the new records are there, and then follow their inputs among those.
        self.server.set_access(installation.access.clone());
        let installed = self.database.install(installation.records);
        installation.access.iter().for_each(|access| access.attach(&self.database));
        let Changes { added, changed, removed } = installed.changes;
        self.database.process_initial(installed, Box::new(drop));
        tracing::info!(added, changed, removed, "reloaded");
    }

    /// Sends nothing to any device.
    async fn stop(&self) {
        service::stopping();
        self.database.stop();
        if let Some(state) = &self.state {
            let (done, saved) = awaited();
            state.save(done);
            if timeout(LAST_SAVE, saved).await.is_err() {
                tracing::error!("the last state was not saved in time; the earlier state stays");
            }
        }
        tracing::info!("stopped");
    }

    /// What is wrong now, each with since when.
    pub fn problems(&self) -> Vec<(String, Option<Timestamp>)> {
        let mut problems = Vec::new();
        for port in self.ports() {
            let report = port.health.report();
            if !report.connected && report.problems.is_empty() {
                problems.push((format!("port {}: not connected yet", port.name), Some(report.since)));
            }
            problems.extend(
                report.problems.into_iter().map(|(cause, since)| (format!("port {}: {cause}", port.name), Some(since))),
            );
        }
        problems.extend(self.state.as_ref().and_then(|state| state.fault()).map(|fault| (fault, None)));
        problems.extend(
            self.failed_reload
                .lock()
                .clone()
                .map(|(error, time)| (format!("the last reload failed: {error}"), Some(time))),
        );
        problems.extend(service::stuck_scan(self).map(|period| (format!("the scan of {period} is stuck"), None)));
        problems
    }
}
