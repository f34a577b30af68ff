use cluster::Result;
use serde::Serialize;
use snapshot::Snapshot;
use wire::Traffic;

use super::status;
use crate::context::Context;
use crate::output::{Exit, size};
use crate::progress::Bar;

/// Run one round for each replica, now; it repairs nothing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast audit photos || holdfast repair photos")]
pub struct Args {
    /// Only this archive
    name: Option<String>,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    snapshot: Snapshot,
    traffic: Traffic,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.owner()?;
    owner.audit(args.name.as_deref(), &Bar::default())?;
    let report = Report {
        snapshot: status::snapshot(&owner, args.name.as_deref())?,
        traffic: owner.traffic(),
    };
    let cost = format!(
        "The audit took {} of traffic.",
        size(report.traffic.sent + report.traffic.received)
    );
    context.report(&report, || [status::describe(&report.snapshot), vec![cost]].concat());
    Ok(report.snapshot.standing().into())
}
