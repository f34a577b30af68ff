use cluster::{Removal, Result};

use crate::context::Context;
use crate::output::{self, Exit, count, size};

/// Remove an archive, or some of its versions, and free what no other version needs
#[derive(clap::Args)]
#[command(
    disable_version_flag = true,
    after_help = "Examples:\n  holdfast rm photos --keep 7\n  holdfast rm scratch"
)]
pub struct Args {
    name: String,
    /// Remove this version only
    #[arg(long, value_name = "N", group = "which")]
    version: Option<u32>,
    /// Remove all but the newest N versions
    #[arg(long, value_name = "N", group = "which", value_parser = clap::value_parser!(u32).range(1..))]
    keep: Option<u32>,
    /// Remove only the volumes that belong to no known version
    #[arg(long, group = "which")]
    strays: bool,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let some = args
        .version
        .map(Removal::Version)
        .or(args.keep.map(Removal::AllBut))
        .or(args.strays.then_some(Removal::Strays));
    let removed = context.owner()?.remove(&args.name, some.unwrap_or(Removal::Everything))?;
    let versions = count(removed.versions.len(), "version", "versions");
    context.report(&removed, || {
        vec![format!(
            "removed {versions} of {:?}, which frees {}",
            args.name,
            size(removed.freed_bytes)
        )]
    });
    for reason in &removed.pending {
        output::remark(
            "warning",
            &format!(
                "{reason}; `holdfast run` and `holdfast repair` delete its replicas when they can"
            ),
        );
    }
    Ok(Exit::done_if(removed.pending.is_empty()))
}
