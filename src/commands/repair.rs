use cluster::{Bandwidth, Merges, Owner, Repair, Result, settings};
use serde::Serialize;
use snapshot::{Incident, Node, Replica, Snapshot, Standing, State};
use wire::Traffic;

use super::flags::Waiting;
use super::status;
use crate::context::{Context, overrule};
use crate::output::Exit;
use crate::progress::Bar;

/// Mend what audits have found, place missing copies, sweep leftovers, and merge and compact volumes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  holdfast repair --bandwidth 20MB/s")]
pub struct Args {
    /// Only this archive
    name: Option<String>,
    /// Move data no faster than this, such as 10MB/s or "08:00,1MB/s 20:00,off"
    #[arg(long, value_name = "RATE", env = "HOLDFAST_REPAIR_BANDWIDTH", value_parser = settings::bandwidth)]
    bandwidth: Option<Bandwidth>,
    #[command(flatten)]
    waiting: Waiting,
    /// Make a mirror's absent files again, even if it has moved on and may have pruned them
    #[arg(long)]
    put_back: bool,

    /// Also merge volumes under sw-public; a grant that names them then has to be issued again
    #[arg(long)]
    merge_public: bool,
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
        overrule(&mut config.repair_bandwidth, &args.bandwidth);
        args.waiting.apply(config);
    })?;
    let name = args.name.as_deref();
    let request = Repair {
        name: args.name.clone(),
        put_back: args.put_back,
        merges: if args.merge_public {
            Merges::AlsoPublic
        } else {
            Merges::Due
        },
    };
    let repairs = owner.repair(&request, &Bar::default())?;

    let mut snapshot = owner.snapshot()?;
    if let Some(name) = name {
        snapshot.narrow_to(name);
    }
    let report = Report {
        snapshot,
        repairs,
        traffic: owner.traffic(),
    };

    let (exit, conclusion) = conclude(&owner, &report.snapshot, name)?;
    context.report(&report, || {
        let mut lines = describe(&report.repairs);
        lines.extend(report.snapshot.archives.iter().filter_map(status::unmerged));
        lines.push(conclusion.into());
        lines
    });
    Ok(exit)
}

/// The exit code, and the sentence that explains it.
fn conclude(
    owner: &Owner,
    snapshot: &Snapshot,
    name: Option<&str>,
) -> Result<(Exit, &'static str)> {
    if snapshot.standing() == Standing::Damaged {
        return Ok((
            Exit::Damage,
            "Some damage is not mended; see `holdfast status`.",
        ));
    }

    let obstacle = if owner.is_short(name)? {
        "Some copies are missing, and no node can take them; add one with `holdfast node add`, or \
         for an adopted folder adopt another mirror."
    } else if snapshot.nodes.iter().any(is_missed) {
        "Some nodes or their disks could not be reached; see `holdfast status`."
    } else if snapshot.replicas.iter().any(is_held_up) {
        "Some replicas cannot be proven, and no repair would help; see `holdfast status`."
    } else {
        return Ok((Exit::Done, "Nothing is left to repair."));
    };
    Ok((Exit::Incomplete, obstacle))
}

/// Whether a node is out of reach, and holds replicas or may.
fn is_missed(node: &Node) -> bool {
    if node.replicas > 0 {
        node.trouble.is_some() || node.state == State::Unreachable
    } else {
        node.trouble.is_some() && !node.surveyed
    }
}

/// One that merely awaits its first round has no note.
fn is_held_up(replica: &Replica) -> bool {
    replica.state == State::Unproven && replica.note.is_some()
}
