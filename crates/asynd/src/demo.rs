//! `asynd demo`: every simulator, and the daemon on an example installation.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use include_dir::{Dir, include_dir};

use crate::config::Origin;
use crate::daemon::{self, Daemon};
use crate::{Outcome, output};

static RECORD_FILES: Dir = include_dir!("$CARGO_MANIFEST_DIR/../../db");
const USUAL_HTTP_PORT: u16 = 8064;

#[derive(clap::Args)]
pub struct Options {
    /// The port of the web page; 0 for any free one [default: 8064 if it is free]
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
}

pub fn run(options: &Options) -> Outcome {
    let folder = tempfile::Builder::new().prefix("asynd-demo-").tempdir()?;
    std::fs::create_dir(folder.path().join("db"))?;
    RECORD_FILES.extract(folder.path().join("db"))?;
    let is_free = |&port: &u16| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    let http = SocketAddr::from((
        Ipv4Addr::LOCALHOST,
        options.http_port.or(Some(USUAL_HTTP_PORT).filter(is_free)).unwrap_or(0),
    ));
    let origin = async {
        let parts = [
            format!("[ca]\ninterfaces = [\"127.0.0.1\"]\n\n[http]\nlisten = \"{http}\"\n"),
            asynd_spss::sim::demo().await?,
            asynd_can::sim::demo().await?,
            asynd_stream::sim::demo().await?,
            asynd_c2pak::sim::demo().await?,
            asynd_usi::sim::demo().await?,
            asynd_iqx::sim::demo().await?,
        ];
        let path = folder.path().join("demo.toml");
        std::fs::write(&path, parts.join("\n"))?;
        Ok(Origin::File(path))
    };
    daemon::serve(origin, welcome)
}

fn welcome(daemon: &Daemon) {
    let mut text = format!(
        "asynd serves {} records on loopback, from these simulated devices:\n\n",
        daemon.database.record_count()
    );
    for port in daemon.ports() {
        text += &format!("  {:10} {:7} {}\n", port.name, port.kind, port.endpoint);
    }
    let program = std::env::args().next().unwrap_or("asynd".into());
    let other_port =
        if daemon.ca_port == 5064 { String::new() } else { format!("EPICS_CA_SERVER_PORT={} ", daemon.ca_port) };
    text += "\nTry, in another terminal:\n\n";
    for command in ["put D1-J3-F0:Var16out 21", "get D1-J3-F0:Var16in", "monitor D1-J3-F0:Evt1 D1-J3-F0:Evt2"] {
        text += &format!("  {other_port}{program} {command}\n");
    }
    text += "\nOther EPICS clients need EPICS_CA_ADDR_LIST=127.0.0.1. Ctrl-C stops.\n";
    output::line(
        daemon.http.iter().fold(text, |text, address| format!("{text}Ports, alarms and records: http://{address}/")),
    );
}
