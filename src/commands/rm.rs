use cluster::{Removal, Remove, Result};

use crate::context::Context;
use crate::output::{self, Exit, count, size};
use crate::progress::Bar;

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
    /// Keep the newest N versions that are proven to restore and have not collapsed
    #[arg(long, value_name = "N", group = "which", value_parser = clap::value_parser!(u32).range(1..))]
    keep: Option<u32>,
    /// Remove only the volumes that belong to no known version
    #[arg(long, group = "which")]
    strays: bool,
    /// Even if what stays is unproven or incomplete, or a node cannot be asked
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let removal = match (args.version, args.keep) {
        (Some(number), _) => Removal::Version(number),
        (_, Some(kept)) => Removal::AllBut(kept),
        _ if args.strays => Removal::Strays,
        _ => Removal::Everything,
    };
    let request = Remove {
        name: args.name,
        removal,
        force: args.force,
    };
    let removed = context.owner()?.remove(&request, &Bar::default())?;

    let name = &request.name;
    let versions = count(removed.versions.len(), "version", "versions");
    context.report(&removed, || {
        vec![format!(
            "removed {versions} of {name:?}, which frees {}",
            size(removed.freed_bytes)
        )]
    });

    for version in &removed.found {
        let found = format!("version {version} was stored from another home, and is left as it is");
        output::remark("note", &found);
    }
    let partial = snapshot::partial_view(&removed.unlisted);
    if let Some(partial) = &partial {
        output::warn(partial);
    }
    for kept in &removed.kept {
        output::warn(&format!("version {} stays: {}", kept.version, kept.why));
    }
    for reason in &removed.pending {
        output::warn(&format!("some data is not freed yet: {reason}"));
    }

    if !removed.kept.is_empty() {
        output::remark(
            "hint",
            "see `holdfast ls` and `holdfast status`; a sound version frees the older ones, and \
             --force removes them even if they are the last good ones",
        );
    }
    if !removed.pending.is_empty() {
        output::remark(
            "hint",
            "`holdfast rm`, `repair` and `run` free it once they can; --force overrules a doubt",
        );
    }

    let is_held_back = !removed.kept.is_empty() || !removed.pending.is_empty();
    let survives = removal == Removal::Everything && !removed.found.is_empty();
    let complete = !is_held_back && !survives && partial.is_none();
    Ok(Exit::done_if(complete))
}
