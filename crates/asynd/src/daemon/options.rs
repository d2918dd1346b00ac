//! The arguments of `asynd run`. As with `softIoc`, macros hold for the files that follow them.

use std::path::PathBuf;

use asynd_syntax::Macros;
use clap::{ArgMatches, Args, Command, FromArgMatches};

use crate::config::{Origin, RecordFiles};

#[derive(Args)]
struct Given {
    /// A .toml configuration, or an EPICS startup script
    #[arg(required_unless_present = "database", conflicts_with_all = ["database", "macros", "include"])]
    config: Option<PathBuf>,
    /// Record files to run with no configuration
    #[arg(short, long, value_name = "FILE", num_args = 1..)]
    database: Vec<PathBuf>,
    /// Macros for the files that follow, as in P=LAB:,N=2
    #[arg(short, long, value_parser = Macros::parse)]
    macros: Vec<Macros>,
    /// A folder in which included files and templates are looked for
    #[arg(short = 'I', long, value_name = "DIR")]
    include: Vec<PathBuf>,
}

pub struct Options(Origin);

impl Options {
    pub fn origin(self) -> Origin {
        self.0
    }
}

impl FromArgMatches for Options {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let Given { config, database, macros, include } = Given::from_arg_matches(matches)?;
        let positions = |name| matches.indices_of(name).into_iter().flatten();
        let entry = |(file, position): (PathBuf, usize)| {
            // Files before all macros take the first.
            let nearest = positions("macros").filter(|&at| at < position).count().saturating_sub(1);
            RecordFiles {
                files: vec![file],
                macros: macros.get(nearest).cloned().unwrap_or_default(),
                include: include.clone(),
                location: None,
            }
        };
        Ok(Self(config.map_or_else(
            || Origin::Records(database.into_iter().zip(positions("database")).map(entry).collect()),
            Origin::File,
        )))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|options| *self = options)
    }
}

impl Args for Options {
    fn augment_args(command: Command) -> Command {
        Given::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Given::augment_args_for_update(command)
    }
}
