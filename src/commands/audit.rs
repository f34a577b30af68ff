use std::path::{Path, PathBuf};
use std::sync::Arc;

use cluster::{DamagedFile, Doing, Error, FullAudit, Grant, Owner, Result};
use serde::Serialize;
use snapshot::{Snapshot, Standing};
use wire::{PeerId, Traffic};

use super::status;
use crate::context::Context;
use crate::output::{Exit, count, remark, size};
use crate::progress::Bar;

/// Run one round for each replica, now; it repairs nothing
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  holdfast audit photos || holdfast repair photos\n  holdfast audit --full"
)]
pub struct Args {
    /// Only this archive
    name: Option<String>,
    /// Also check every block of data, parity and tags, and name the damaged files
    #[arg(long, conflicts_with = "grant")]
    full: bool,
    /// Audit someone else's archive, with the file that their `holdfast grant` wrote
    #[arg(long, value_name = "FILE")]
    grant: Option<PathBuf>,
    /// Refuse a grant that this owner did not sign
    #[arg(long, value_name = "ID", requires = "grant")]
    owner: Option<PeerId>,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    snapshot: Snapshot,
    #[serde(skip_serializing_if = "Option::is_none")]
    full: Option<FullAudit>,
    /// With `--full`.
    damaged_files: Vec<DamagedFile>,
    traffic: Traffic,
}

impl Report {
    fn standing(&self) -> Standing {
        let is_unfinished = self
            .full
            .as_ref()
            .is_some_and(|full| !full.unchecked.is_empty());
        let least = if is_unfinished {
            Standing::Incomplete
        } else {
            Standing::Proven
        };
        self.snapshot.standing().max(least)
    }
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    // Declared first, so that it outlives the owner whose catalog is in it.
    let scratch;
    let owner = match &args.grant {
        Some(path) => {
            scratch = tempfile::tempdir().doing(|| "make a temporary folder")?;
            open_grant(path, args.owner, scratch.path(), context)?
        }
        None => context.owner()?,
    };

    let name = args.name.as_deref();
    owner.audit(name, &Bar::default())?;
    let full = args
        .full
        .then(|| owner.audit_in_full(name, &Bar::default()))
        .transpose()?;

    let mut snapshot = status::snapshot(&owner, name)?;
    if args.grant.is_some() {
        // Merges and repairs are the owner's business.
        snapshot.spool_shortage = None;
        for archive in &mut snapshot.archives {
            archive.merge = None;
            archive.unmerged = None;
        }
    }

    let report = Report {
        snapshot,
        damaged_files: full
            .iter()
            .flat_map(|full| full.damaged_files.clone())
            .collect(),
        full,
        traffic: owner.traffic(),
    };
    context.report(&report, || describe(&report, &args));
    if context.json() {
        status::note_due_merges(&report.snapshot);
    }
    Ok(report.standing().into())
}

fn open_grant(
    path: &Path,
    signer: Option<PeerId>,
    scratch: &Path,
    context: &Context,
) -> Result<Arc<Owner>> {
    let grant = Grant::read(path)?;
    let home = context.home()?;

    if signer.is_some_and(|signer| signer != grant.owner) {
        let message = format!("the grant is signed by another owner, {}", grant.owner);
        return Err(Error::refused(message).hint("ask the owner for their own"));
    }
    remark("note", &format!("the grant is signed by {}", grant.owner));

    let runtime = context.runtime().clone();
    let owner = Owner::as_guest(&grant, &home, scratch, home.config()?, runtime)?;
    Ok(context.tie(owner))
}

fn describe(report: &Report, args: &Args) -> Vec<String> {
    let mut lines = status::describe(&report.snapshot, status::Shown::Troubled);
    let usual = lines.pop().unwrap_or_default();
    lines.extend(report.full.iter().flat_map(describe_full));

    let conclusion = conclusion(report.standing(), args).filter(|_| usual != status::STALE);
    lines.push(conclusion.map_or(usual, str::to_owned));

    let traffic = size(report.traffic.sent + report.traffic.received);
    lines.push(format!("The audit took {traffic} of traffic."));
    lines
}

fn describe_full(full: &FullAudit) -> Vec<String> {
    let mut lines = Vec::new();
    for DamagedFile { node, path } in &full.damaged_files {
        lines.push(format!("damaged on {node:?}: {path}"));
    }
    for one in &full.unchecked {
        lines.push(format!(
            "{:?} volume {} on {:?} was not checked in full: {}",
            one.archive, one.volume, one.node, one.why
        ));
    }

    let flawed = full
        .replicas
        .saturating_sub(full.flawless + full.unchecked.len());
    if flawed > 0 {
        lines.push(format!(
            "{} damaged.",
            count(flawed, "replica is", "replicas are")
        ));
    }

    lines.push(format!(
        "Every block has verified in {} of {}, {} in all.",
        full.flawless,
        count(full.replicas, "replica", "replicas"),
        size(full.flawless_bytes)
    ));
    lines
}

/// What is said in place of the last line of `status`, if that does not fit.
fn conclusion(standing: Standing, args: &Args) -> Option<&'static str> {
    match (&args.grant, standing) {
        (Some(_), Standing::Proven) => Some("Every granted replica is proven healthy."),
        (Some(_), _) => Some(
            "Not everything is proven. Tell the owner; a replica that was moved since needs a new \
             grant.",
        ),
        (None, Standing::Incomplete) => Some(
            "Not everything could be proven; see above. `holdfast repair` places missing copies.",
        ),
        (None, _) => None,
    }
}
