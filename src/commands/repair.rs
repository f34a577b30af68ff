use cluster::{Owner, Repair, Result, settings};
use serde::Serialize;
use snapshot::{Incident, Snapshot, Standing, State};
use wire::Traffic;

use crate::context::Context;
use crate::output::Exit;
use crate::progress::Bar;

/// Mend what audits have found, place missing copies, and sweep leftovers
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast repair --bandwidth 20MB/s")]
pub struct Args {
    /// Only this archive
    name: Option<String>,
    /// Move data no faster than this, such as 10MB/s
    #[arg(long, value_name = "RATE", env = "HOLDFAST_REPAIR_BANDWIDTH", value_parser = settings::rate)]
    bandwidth: Option<u64>,
    /// Make a mirror's absent files again, even if it has moved on and may have pruned them
    #[arg(long)]
    put_back: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    snapshot: Snapshot,
    /// The incidents of this run.
    repairs: Vec<Incident>,
    traffic: Traffic,
}

pub fn describe(incidents: &[Incident]) -> Vec<String> {
    incidents
        .iter()
        .map(|incident| {
            format!(
                "{:?} volume {}: {}",
                incident.archive, incident.volume, incident.summary
            )
        })
        .collect()
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let owner = context.open(Owner::open, |config| {
        config.repair_bandwidth = args.bandwidth.or(config.repair_bandwidth)
    })?;
    let name = args.name.as_deref();
    let request = Repair {
        name: args.name.clone(),
        put_back: args.put_back,
    };
    let repairs = owner.repair(&request, &Bar::default())?;

    let mut snapshot = owner.snapshot()?;
    name.inspect(|name| snapshot.narrow_to(name));
    let report = Report {
        snapshot,
        repairs,
        traffic: owner.traffic(),
    };
    let unreachable = report.snapshot.nodes.iter().any(|node| {
        node.trouble.is_some() && (node.replicas > 0 || !node.surveyed)
            || node.state == State::Unreachable && node.replicas > 0
    });
    // One that merely awaits its first round has no note.
    let held_up = report
        .snapshot
        .replicas
        .iter()
        .any(|replica| replica.state == State::Unproven && replica.note.is_some());
    let (exit, conclusion) = match report.snapshot.standing() {
        Standing::Damaged => (
            Exit::Damage,
            "Some damage is not mended; see `holdfast status`.",
        ),
        _ if owner.is_short(name)? => (
            Exit::Incomplete,
            "Some copies are missing, and no node can take them; add one with `holdfast node \
             add`, or for an adopted folder adopt another mirror.",
        ),
        _ if unreachable => (
            Exit::Incomplete,
            "Some nodes or their disks could not be reached; see `holdfast status`.",
        ),
        _ if held_up => (
            Exit::Incomplete,
            "Some replicas cannot be proven, and no repair would help; see `holdfast status`.",
        ),
        _ => (Exit::Done, "Nothing is left to repair."),
    };
    context.report(&report, || {
        [describe(&report.repairs), vec![conclusion.into()]].concat()
    });
    Ok(exit)
}
