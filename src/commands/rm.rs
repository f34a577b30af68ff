use std::collections::BTreeMap;

use cluster::{Error, Keep, Owner, Removal, Remove, Removed, Result, Span};

use crate::context::Context;
use crate::output::{self, Exit, count, size};
use crate::progress::Bar;

/// Remove an archive, or some of its versions, and free what no other version needs
#[derive(clap::Args)]
#[command(
    disable_version_flag = true,
    after_help = "Examples:\n  holdfast rm photos --keep 7\n  holdfast rm photos --keep-daily 7 --keep-weekly 5 \
                  --keep-monthly 12 --dry-run\n  holdfast rm scratch"
)]
pub struct Args {
    name: String,
    /// Remove this version only
    #[arg(long, value_name = "N", group = "which", conflicts_with = "Schedule")]
    version: Option<u32>,
    /// Keep the newest N versions that are proven to restore and have not collapsed
    #[arg(long, visible_alias = "keep-last", value_name = "N", group = "which", value_parser = clap::value_parser!(u32).range(1..))]
    keep: Option<u32>,
    #[command(flatten)]
    schedule: Schedule,
    /// Remove only the volumes that belong to no known version, and what interrupted puts have left
    #[arg(long, group = "which", conflicts_with = "Schedule")]
    strays: bool,
    /// Even if what stays is unproven or incomplete, or a node cannot be asked
    #[arg(long)]
    force: bool,
    /// Say what would be removed, and remove nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
}

/// As `restic forget` has them. A version stays if any of these, or `--keep`, keeps it.
#[derive(clap::Args, Default, PartialEq)]
struct Schedule {
    /// Keep the newest version of each of the last N hours that have one; N may be "unlimited"
    #[arg(long, value_name = "N", value_parser = periods, allow_negative_numbers = true)]
    keep_hourly: Option<u32>,
    /// The same for days, in local time
    #[arg(long, value_name = "N", value_parser = periods, allow_negative_numbers = true)]
    keep_daily: Option<u32>,
    /// The same for weeks, which begin on Monday
    #[arg(long, value_name = "N", value_parser = periods, allow_negative_numbers = true)]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N", value_parser = periods, allow_negative_numbers = true)]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N", value_parser = periods, allow_negative_numbers = true)]
    keep_yearly: Option<u32>,
    /// Keep all versions within this time of the newest, such as 30d or 1y6m; m is months
    #[arg(long, value_name = "DURATION")]
    keep_within: Option<Span>,
}

fn periods(text: &str) -> std::result::Result<u32, String> {
    match text.trim() {
        "unlimited" | "-1" => Ok(u32::MAX),
        number => number
            .parse()
            .map_err(|_| "give a whole number, or \"unlimited\"".into()),
    }
}

impl Args {
    fn removal(&self) -> Result<Removal> {
        if self.schedule != Schedule::default() {
            return self.schedule.and_last(self.keep).map(Removal::Unscheduled);
        }

        Ok(match (self.version, self.keep) {
            (Some(number), _) => Removal::Version(number),
            (_, Some(kept)) => Removal::AllBut(kept),
            _ if self.strays => Removal::Strays,
            _ => Removal::Everything,
        })
    }
}

impl Schedule {
    fn and_last(&self, last: Option<u32>) -> Result<Keep> {
        let keep = Keep {
            last: last.unwrap_or(0),
            hourly: self.keep_hourly.unwrap_or(0),
            daily: self.keep_daily.unwrap_or(0),
            weekly: self.keep_weekly.unwrap_or(0),
            monthly: self.keep_monthly.unwrap_or(0),
            yearly: self.keep_yearly.unwrap_or(0),
            within: self.keep_within,
        };

        if keep == Keep::default() {
            return Err(Error::usage("these rules would keep no version").hint(
                "give one of them a number above 0, or leave them out to remove the archive",
            ));
        }
        Ok(keep)
    }
}

fn describe(name: &str, removed: &Removed) -> Vec<String> {
    let versions = count(removed.versions.len(), "version", "versions");
    let freed = size(removed.freed_bytes);
    if !removed.dry_run {
        return vec![format!(
            "removed {versions} of {name:?}, which frees {freed}"
        )];
    }

    let mut fates = BTreeMap::new();
    for kept in &removed.scheduled {
        fates.insert(kept.version, format!("stays ({})", kept.why));
    }
    for &number in &removed.versions {
        fates.insert(number, "would go".to_owned());
    }

    let mut lines = Vec::from_iter(
        fates
            .iter()
            .map(|(number, fate)| format!("version {number} {fate}")),
    );
    lines.push(format!(
        "would remove {versions} of {name:?}, and free {freed}"
    ));
    lines
}

/// `None` if there is no such archive.
fn is_watched(owner: &Owner, name: &str) -> Option<bool> {
    let archives = owner.snapshot().ok()?.archives;
    let archive = archives
        .iter()
        .find(|archive| archive.name == name && archive.versions > 0)?;
    Some(archive.every_seconds.is_some())
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let removal = args.removal()?;
    let request = Remove {
        name: args.name,
        removal,
        force: args.force,
        dry_run: args.dry_run,
    };
    let owner = context.owner()?;
    let was_watched = is_watched(&owner, &request.name);
    let removed = owner.remove(&request, &Bar::default())?;
    context.report(&removed, || describe(&request.name, &removed));

    if was_watched == Some(true) && is_watched(&owner, &request.name) == Some(false) {
        output::warn(
            "no version that stays was stored with --every, so nobody is told if the backups stop; give it to the next one",
        );
    }
    for version in &removed.found {
        let found = format!("version {version} was stored from another home, and is left as it is");
        output::remark("note", &found);
    }
    for node in &removed.versioned {
        let kept = format!(
            "the bucket of {node:?} has versions, so what was deleted there is billed until a lifecycle rule expires it"
        );
        output::remark("note", &kept);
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
