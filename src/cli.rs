//! The list of commands.

use std::path::PathBuf;

use clap::{CommandFactory, Parser, Subcommand};
use cluster::Result;

use crate::commands::*;
use crate::context::Context;
use crate::logging::Global;
use crate::output::Exit;

/// Proves that every copy of a backup can still be read, and rescues the ones that cannot.
#[derive(Parser)]
#[command(name = "holdfast", version, max_term_width = 100, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Command,
}

const AFTER_HELP: &str = "Examples:
  holdfast demo                          see a whole fleet survive an incident
  holdfast init                          make your key
  holdfast node add nas TICKET           add a node that `holdfast serve` runs
  holdfast put ~/photos --name photos    store two copies
  holdfast run                           audit and repair until stopped

Exit codes: 0 done or all proven, 1 failed, 2 wrong usage, 3 damage, 4 incomplete, 130 interrupted.";

/// Declares each command with the module that holds its arguments and its `run`.
macro_rules! commands {
    ($($name:ident => $module:ident,)*) => {
        #[derive(Subcommand)]
        pub enum Command {
            $($name($module::Args),)*
            /// Print the completions for a shell
            #[command(after_help = "Example:\n  holdfast completions bash > ~/.local/share/bash-completion/completions/holdfast")]
            Completions { shell: clap_complete::Shell },
            /// Write a man page for each command into a folder
            #[command(after_help = "Example:\n  holdfast man ~/.local/share/man/man1")]
            Man { dir: PathBuf },
        }

        impl Command {
            pub fn run(self, context: &Context) -> Result<Exit> {
                match self {
                    $(Command::$name(args) => $module::run(args, context),)*
                    Command::Completions { shell } => {
                        manuals::completions(Cli::command(), shell, context)
                    }
                    Command::Man { dir } => manuals::man(Cli::command(), &dir, context),
                }
            }
        }
    };
}

commands! {
    Demo => demo,
    Init => init,
    Id => id,
    Serve => serve,
    Node => node,
    Put => put,
    Adopt => adopt,
    Get => get,
    Ls => ls,
    Rm => rm,
    Audit => audit,
    Repair => repair,
    Run => run,
    Status => status,
    Doctor => doctor,
    Events => events,
    Top => top,
    Report => report,
    Recover => recover,
    Grant => grant,
    Plan => plan,
    MoveCatalog => move_catalog,
}
