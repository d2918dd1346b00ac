//! The `asynd` binary: configuration, wiring, commands and HTTP.

mod check;
mod cli;
mod config;
mod daemon;
mod demo;
mod http;
mod installation;
mod logging;
mod output;
mod tools;

use std::io;
use std::process::ExitCode;

use asynd_syntax::Diagnostic;
use clap::{CommandFactory, Parser};

use cli::{Cli, Command, Simulator};
use config::Config;

/// Errors that are still to be shown; none if the command has shown its own.
struct Failure(Vec<Diagnostic>);

type Outcome<T = ()> = Result<T, Failure>;

impl From<Vec<Diagnostic>> for Failure {
    fn from(errors: Vec<Diagnostic>) -> Self {
        Self(errors)
    }
}

impl From<Diagnostic> for Failure {
    fn from(error: Diagnostic) -> Self {
        Self(vec![error])
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Diagnostic::error(message).into()
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        error.to_string().into()
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse_from(cli::arguments());
    let log = logging::start(cli.log_format);
    let outcome = run(cli.command);
    drop(log);
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure(errors)) => {
            output::diagnostics(&errors);
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Outcome {
    let client = || asynd_ca::Network::from_environment().map(asynd_ca::Client::new);
    match command {
        Command::Demo(options) => demo::run(&options),
        Command::Run(options) => daemon::run(options),
        Command::Check(options) => check::run(&options),
        Command::Import { script } => {
            output::line(Config::import(&script)?.trim_end());
            Ok(())
        }
        Command::Get(options) => once(tools::get(client()?, options)),
        Command::Put(options) => once(tools::put(client()?, options)),
        Command::Monitor(options) => once(tools::monitor(client()?, options)),
        Command::Info(options) => once(tools::info(client()?, options)),
        Command::List(options) => tools::list(&options),
        Command::Ports(daemon) => tools::ports(&daemon),
        Command::Trace { port, daemon } => tools::trace(&daemon, &port),
        Command::Ramp(command) => once(asynd_c2pak::cli::run(command, &*client()?)),
        Command::Interlocks(command) => once(asynd_usi::cli::run(command, &*client()?)),
        Command::Sim(Simulator::Spss(options)) => once(asynd_spss::sim::run(options)),
        Command::Sim(Simulator::Can(options)) => once(asynd_can::sim::run(options)),
        Command::Sim(Simulator::C2pak(options)) => once(asynd_c2pak::sim::run(options)),
        Command::Sim(Simulator::Usi(options)) => once(asynd_usi::sim::run(options)),
        Command::Sim(Simulator::Iqx(options)) => once(asynd_iqx::sim::run(options)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "asynd", &mut script);
            output::line(String::from_utf8_lossy(&script).trim_end());
            Ok(())
        }
        Command::Manpages { folder } => {
            Ok(clap_mangen::generate_to(Cli::command().disable_help_subcommand(true), folder)?)
        }
    }
}

/// Runs a command on one thread.
fn once<E: Into<Failure>>(command: impl Future<Output = Result<(), E>>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command).map_err(Into::into);
    runtime.shutdown_background();
    outcome
}
