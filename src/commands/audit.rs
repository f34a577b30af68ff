use std::path::PathBuf;

use cluster::{Doing, Error, Grant, Result};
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
    let scratch = args
        .grant
        .as_ref()
        .map(|_| tempfile::tempdir().doing(|| "make a temporary folder"))
        .transpose()?;
    let owner = match args.grant.as_ref().zip(scratch.as_ref()) {
        Some((path, scratch)) => {
            let (grant, home) = (Grant::read(path)?, context.home()?);
            if args.owner.is_some_and(|owner| owner != grant.owner) {
                return Err(Error::failed(format!(
                    "the grant is signed by another owner, {}",
                    grant.owner
                ))
                .hint("ask the owner for their own"));
            }
            remark("note", &format!("the grant is signed by {}", grant.owner));
            context.tie(grant.open(
                &home,
                scratch.path(),
                home.config()?,
                context.runtime().clone(),
            )?)
        }
        None => context.owner()?,
    };
    owner.audit(args.name.as_deref(), &Bar::default())?;
    let report = Report {
        snapshot: status::snapshot(&owner, args.name.as_deref())?,
        traffic: owner.traffic(),
    };
    let cost = format!(
        "The audit took {} of traffic.",
        size(report.traffic.sent + report.traffic.received)
    );
    let mut lines = status::describe(&report.snapshot);
    let conclusion = match (&args.grant, report.snapshot.standing()) {
        (Some(_), Standing::Proven) => Some("Every granted replica is proven healthy."),
        (Some(_), _) => Some(
            "Not everything is proven. Tell the owner; a replica that was moved since needs a new \
             grant.",
        ),
        (None, Standing::Incomplete) => Some(
            "Not everything could be proven; see above. `holdfast repair` places missing copies.",
        ),
        (None, _) => None,
    };
    if let Some((last, conclusion)) = lines.last_mut().zip(conclusion) {
        *last = conclusion.into();
    }
    context.report(&report, || [lines, vec![cost]].concat());
    Ok(report.snapshot.standing().into())
}
