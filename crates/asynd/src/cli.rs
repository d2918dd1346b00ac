//! The command line.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Parser, Subcommand};

use crate::{check, daemon, demo, logging, tools};

/// Connects accelerator hardware to an EPICS control system
#[derive(Parser)]
#[command(name = "asynd", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// The form of log lines
    #[arg(long, global = true, env = "ASYND_LOG_FORMAT", default_value = "text", display_order = 900)]
    pub log_format: logging::Format,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run an example installation against built-in simulators, on loopback
    Demo(demo::Options),
    /// Run a configuration, an EPICS startup script, or record files alone
    Run(daemon::Options),
    /// Validate files without opening any device
    Check(check::Options),
    /// Print an EPICS startup script as a configuration
    Import { script: PathBuf },
    /// Read channels, like caget
    Get(tools::Get),
    /// Write a channel, like caput
    Put(tools::Put),
    /// Print each update of channels, like camonitor
    Monitor(tools::Monitor),
    /// Describe channels, like cainfo
    Info(tools::Channels),
    /// List the records of a running daemon
    List(tools::List),
    /// Show the health of a running daemon's ports
    Ports(tools::Daemon),
    /// Show a port's traffic, decoded and as bytes
    Trace {
        port: String,
        #[command(flatten)]
        daemon: tools::Daemon,
    },
    /// Compile, plot and load magnet ramps
    #[command(subcommand)]
    Ramp(asynd_c2pak::cli::Command),
    /// Check, convert, read and write interlock texts
    #[command(subcommand)]
    Interlocks(asynd_usi::cli::Command),
    /// Simulate a device
    #[command(subcommand)]
    Sim(Simulator),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Manpages { folder: PathBuf },
}

#[derive(Subcommand)]
pub enum Simulator {
    /// A Siemens PLC
    Spss(asynd_spss::sim::Options),
    /// A serial CAN gateway
    Can(asynd_can::sim::Options),
    /// A router with ramp generators
    C2pak(asynd_c2pak::sim::Options),
    /// A power converter's interlock texts
    Usi(asynd_usi::sim::Options),
    /// An ion source
    Iqx(asynd_iqx::sim::Options),
}

/// Called as `caget`, the binary is `asynd get`, and likewise for the other three.
pub fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    let called = arguments.first().and_then(|path| Path::new(path).file_name()?.to_str()?.strip_prefix("ca"));
    if let Some(command) = called.filter(|name| ["get", "put", "monitor", "info"].contains(name)).map(OsString::from) {
        arguments.splice(..1, ["asynd".into(), command]);
    }
    arguments
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_flags_collide() {
        super::Cli::command().debug_assert();
    }
}
