//! The port: binds links to protocols, and keeps the line connected.

mod line;
mod serve;

use std::path::Path;
use std::time::Duration;

use asynd_port::{Alarm, Bind, Binding, Context, Diagnostic, Driver, Endpoint, Interface, Serial};
use tokio::time::Instant;

use self::line::Line;
use self::serve::Server;
use crate::Config;
use crate::access::{self, Point};
use crate::protocol::{Defaults, Library};
use crate::session::Limits;

const MAX_LINE_LIMIT: usize = 1 << 30;
/// A terminal server whose port is taken or dead accepts a connection and closes it. After a connection that ended
/// within twice this time, the next must last this long before the port counts as up.
const PROBATION: Duration = Duration::from_millis(500);

pub struct Stream {
    endpoint: Endpoint,
    serial: Serial,
    library: Library,
    defaults: Defaults,
    limits: Limits,
}

impl Stream {
    pub fn new(name: &str, config: Config, dir: &Path) -> Result<Self, Vec<Diagnostic>> {
        let mut errors = Vec::new();
        let mut refuse = |problem: String| errors.push(Diagnostic::error(format!("port {name}: {problem}")));
        if !(1..=MAX_LINE_LIMIT).contains(&config.max_line) {
            refuse(format!("max_line must be from 1 to {MAX_LINE_LIMIT} bytes"));
        }
        if config.timeout.is_zero() {
            refuse("timeout must be more than zero".into());
        }
        let mut bytes = |key: &str, text: &str| {
            text.chars().map(u8::try_from).collect::<Result<Vec<u8>, _>>().unwrap_or_else(|_| {
                refuse(format!("each character of {key} is one byte, so none may be above \\u00FF"));
                Vec::new()
            })
        };
        let (input_eos, output_eos) = (bytes("input_eos", &config.input_eos), bytes("output_eos", &config.output_eos));
        if !errors.is_empty() {
            return Err(errors);
        }
        Ok(Self {
            library: Library::new(config.folders(dir, std::env::var("STREAM_PROTOCOL_PATH").ok().as_deref())),
            defaults: Defaults { reply_timeout: config.timeout, input_eos, output_eos },
            limits: Limits { max_line: config.max_line, late_reply: config.late_reply },
            serial: config.serial,
            endpoint: match config.endpoint {
                Endpoint::Serial(path) => Endpoint::Serial(dir.join(path)),
                network => network,
            },
        })
    }

    async fn connect(&self, context: &mut Context<Point>, on_probation: bool) -> Line {
        loop {
            let mut line = Line::new(context.connect(&self.endpoint, &self.serial).await);
            if !on_probation {
                return line;
            }
            match context.refusing(tokio::time::timeout(PROBATION, line.discard_until_broken())).await {
                Ok(error) => context.down(self.endpoint.failure(&error)),
                Err(_) => return line,
            }
        }
    }

    /// For a protocol that has disconnected on purpose.
    async fn reopen(&self, patience: Duration) -> Result<Line, Alarm> {
        const RETRY: Duration = Duration::from_millis(100);
        let end = Instant::now() + patience;
        loop {
            match self.endpoint.open(&self.serial).await {
                Err(_) if Instant::now() + RETRY < end => tokio::time::sleep(RETRY).await,
                result => return result.map(Line::new),
            }
        }
    }
}

impl Driver for Stream {
    type Point = Point;
    const KIND: &'static str = "stream";

    fn endpoint(&self) -> String {
        self.endpoint.to_string()
    }

    fn bind(&self, binding: &Binding) -> Result<Bind<Point>, Diagnostic> {
        let file = binding.link.protocol_file.as_ref().filter(|_| binding.interface == Interface::Stream);
        let file = file.ok_or_else(|| {
            Diagnostic::error(format!("a stream port has no parameter `{}`", binding.link.parameter))
                .help("use DTYP \"stream\" with @FILE PROTOCOL PORT, or CONNECTED, FAULT, ERRORS or RECONNECTS")
        })?;
        let protocol = self.library.file(file)?.compile(&binding.link.parameter, &self.defaults);
        protocol.map(|protocol| Bind::new(protocol.into())).map_err(|error| match error.location {
            Some(_) => error.help(format!("record {} uses this as {}", binding.record, binding.link.parameter)),
            None => error,
        })
    }

    fn check(&self, points: &[(&Binding, &Point)], exists: &dyn Fn(&str) -> bool) -> Vec<(Option<usize>, Diagnostic)> {
        let mut findings = Vec::new();
        for (index, (Binding { record, .. }, protocol)) in points.iter().enumerate() {
            for redirection in &protocol.redirections {
                if access::resolve(record, &redirection.name, exists).is_none() {
                    let message = format!("{record} redirects to `{}`, which is no record or field", redirection.name);
                    let help = "define that record, or correct the protocol's arguments in the link";
                    findings
                        .push((Some(index), Diagnostic::error(message).at(redirection.location.clone()).help(help)));
                }
            }
        }
        findings
    }

    async fn run(&self, context: &mut Context<Point>) {
        let mut on_probation = false;
        loop {
            let line = self.connect(context, on_probation).await;
            context.up();
            let since = Instant::now();
            // Each connection has a server of its own, so nothing that was asked of one can reach the next.
            Server::new(self, context, line).serve().await;
            on_probation = since.elapsed() < 2 * PROBATION;
        }
    }
}
