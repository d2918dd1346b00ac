//! `asynd interlocks`: check and convert files, read and program a unit.

pub(crate) mod files;
mod meter;
mod unit;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use asynd_port::{Diagnostic, Pvs};

use crate::form::{self, Form};
use crate::prefix::{self, ModuleName};
use crate::session::Fault;
use crate::table::{Table, counted};
use crate::wire::Checksum;
use files::Input;
use unit::{Failure, Target, Unit};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Check a file of interlock texts, in any form
    Check(Input),
    /// Convert a file of interlock texts to another form
    Convert(Convert),
    /// Read a unit's interlock texts
    Read(Read),
    /// Back up a unit's interlock texts, show the differences, program it and verify
    Write(Program),
}

#[derive(Debug, clap::Args)]
pub struct Convert {
    #[command(flatten)]
    input: Input,
    /// The form to write
    #[arg(long, value_name = "FORM")]
    to: Form,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// The checksum of the `write` and `read` forms
    #[arg(long, default_value = "xor")]
    checksum: Checksum,
    /// Start each text with the vendor's prefix. NAME is the name of every module, USI.MODULE=NAME of one; may repeat
    #[arg(long, value_name = "NAME", num_args = 0..=1, default_missing_value = "")]
    prefix: Vec<ModuleName>,
    /// Remove the vendor's prefix (before --prefix adds one)
    #[arg(long)]
    strip_prefix: bool,
}

#[derive(Debug, clap::Args)]
pub struct Read {
    #[command(flatten)]
    target: Target,
    /// The form to write [default: csv if OUT ends in .csv, else text]
    #[arg(long, value_name = "FORM")]
    to: Option<Form>,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub struct Program {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    target: Target,
    /// Save the unit's table here [default: interlocks-backup-DATE-TIME.txt]
    #[arg(long, value_name = "FILE")]
    backup: Option<PathBuf>,
    /// Stop after the backup and the differences
    #[arg(long)]
    dry_run: bool,
    /// Go on if the unit's reply has the right checksum but is no legal table; the backup is then that reply
    #[arg(long, conflicts_with = "pv")]
    replace_illegal: bool,
}

type Out<'a> = &'a mut (dyn Write + Send);

/// Results go to standard output, progress and warnings to standard error.
pub async fn run(command: Command, pvs: &dyn Pvs) -> Result<(), Vec<Diagnostic>> {
    run_into(command, pvs, &mut io::stdout()).await
}

pub(crate) async fn run_into(command: Command, pvs: &dyn Pvs, out: Out<'_>) -> Result<(), Vec<Diagnostic>> {
    match command {
        Command::Check(input) => {
            let parsed = input.load()?;
            print(out, format!("{}: {} form, {}\n", input.name(), parsed.form, parsed.table.summary()))
        }
        Command::Convert(command) => convert(&command, out),
        Command::Read(command) => read(command, pvs, out).await,
        Command::Write(command) => write(command, pvs, out).await,
    }
}

fn convert(command: &Convert, out: Out<'_>) -> Result<(), Vec<Diagnostic>> {
    let mut parsed = command.input.load()?;
    if command.strip_prefix {
        let bare = parsed.table.count() - prefix::strip(&mut parsed.table);
        if bare > 0 {
            meter::note(Diagnostic::warning(format!("{} had no prefix", counted(bare, "text"))));
        }
    }
    if !command.prefix.is_empty() {
        prefix::add(&mut parsed, &command.input.name(), &command.prefix)?;
    }
    deliver(form::render(&parsed.table, command.to, command.checksum), command.output.as_deref(), out)
}

async fn read(command: Read, pvs: &dyn Pvs, out: Out<'_>) -> Result<(), Vec<Diagnostic>> {
    let mut unit = Unit::open(&command.target, pvs).await?;
    let table = unit.read().await.map_err(|failure| vec![failure.diagnostic("cannot read the unit")])?;
    meter::note(format_args!("read {}", table.summary()));
    let extension = command.output.as_deref().and_then(Path::extension);
    let usual =
        if extension.is_some_and(|extension| extension.eq_ignore_ascii_case("csv")) { Form::Csv } else { Form::Text };
    let bytes = form::render(&table, command.to.unwrap_or(usual), command.target.checksum());
    deliver(bytes, command.output.as_deref(), out)
}

async fn write(command: Program, pvs: &dyn Pvs, out: Out<'_>) -> Result<(), Vec<Diagnostic>> {
    let table = command.input.load()?.table;
    let mut unit = Unit::open(&command.target, pvs).await?;
    let (present, saved) = match unit.read().await {
        Ok(present) => {
            let text = form::to_text(&present).into_bytes();
            (present, text)
        }
        Err(Failure::Unit(Fault::Illegal { frame, .. })) if command.replace_illegal => (Table::default(), frame),
        Err(failure) => return Err(vec![failure.diagnostic("nothing was written, since reading the unit failed")]),
    };
    let backup = files::back_up(command.backup.as_deref(), &saved)?;
    let backup = backup.display();
    let differences = present.differences(&table);
    let listed: String = differences.iter().map(ToString::to_string).collect();
    print(out, format!("backup: {backup}\n{listed}{}\n", counted(differences.len(), "difference")))?;
    if differences.is_empty() {
        return print(out, "the unit has this table already; nothing was written\n");
    }
    if command.dry_run {
        return print(out, "dry run; nothing was written\n");
    }
    match unit.write(&table).await {
        Ok(()) => print(out, format!("wrote and verified {}\n", table.summary())),
        Err(cause) => Err(vec![
            Diagnostic::error(format!("the write failed: {cause}"))
                .help(format!("the unit's earlier table is in {backup}; write that file to restore it")),
        ]),
    }
}

fn deliver(bytes: Vec<u8>, path: Option<&Path>, out: Out<'_>) -> Result<(), Vec<Diagnostic>> {
    match path {
        Some(path) => std::fs::write(path, bytes)
            .map_err(|error| vec![Diagnostic::error(format!("cannot write {}: {error}", path.display()))]),
        None => print(out, bytes),
    }
}

/// A reader that has gone, such as `head`, has seen all it wants.
fn print(out: Out<'_>, bytes: impl AsRef<[u8]>) -> Result<(), Vec<Diagnostic>> {
    match out.write_all(bytes.as_ref()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(vec![Diagnostic::error(format!("cannot write to standard output: {error}"))])
        }
        _ => Ok(()),
    }
}
