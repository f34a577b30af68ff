use std::path::{Path, PathBuf};
use std::sync::Arc;

use cluster::{Doing, Error, Grant, Owner, Result};
use serde::Serialize;
use snapshot::{Snapshot, Standing};
use wire::{PeerId, Traffic};

use super::status;
use crate::context::Context;
use crate::output::{Exit, remark, size};
use crate::progress::Bar;

/// Run one round for each replica, now; it repairs nothing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast audit photos || holdfast repair photos")]
pub struct Args {
    /// Only this archive
    name: Option<String>,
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
    traffic: Traffic,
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
        traffic: owner.traffic(),
    };
    context.report(&report, || describe(&report, &args));
    if context.json() {
        status::note_due_merges(&report.snapshot);
    }
    Ok(report.snapshot.standing().into())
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
    let mut lines = status::describe(&report.snapshot);
    if let Some(conclusion) = conclusion(report.snapshot.standing(), args)
        && let Some(last) = lines.last_mut()
    {
        *last = conclusion.into();
    }

    let traffic = size(report.traffic.sent + report.traffic.received);
    lines.push(format!("The audit took {traffic} of traffic."));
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
