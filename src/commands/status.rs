use cluster::{Owner, Result, View};
use snapshot::{ArchiveState, Epsilon, Outcome, Snapshot, Standing, State};

use super::ls;
use crate::context::Context;
use crate::output::{Exit, count, remark, size};
use crate::table::table;

/// Show what the catalog knows; exits 0 only if everything is proven healthy
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  holdfast status --json | jq '.archives[] | select(.state != \
                        \"safe\")'"
)]
pub struct Args {
    /// Only this archive
    name: Option<String>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let snapshot = snapshot(&*context.owner()?, args.name.as_deref())?;
    context.report(&snapshot, || describe(&snapshot));
    if let Some(partial) = snapshot::partial_view(&snapshot.unlisted()).filter(|_| context.json()) {
        remark("warning", &partial);
    }
    Ok(snapshot.standing().into())
}

pub fn snapshot(owner: &Owner, archive: Option<&str>) -> Result<Snapshot> {
    let mut snapshot = owner.snapshot()?;
    if let Some(name) = archive {
        owner.require_archive(name, View::Kept)?;
        snapshot.narrow_to(name);
    }
    Ok(snapshot)
}

fn epsilon(epsilon: Option<Epsilon>) -> [String; 2] {
    let figures = |e: Epsilon| {
        [
            format!("{:.3} ({:.3} to {:.3})", e.estimate, e.lower, e.upper),
            format!("{:.3}", e.limit),
        ]
    };
    epsilon.map_or(["-".into(), "-".into()], figures)
}

/// A few of many names.
fn some(names: &[String]) -> String {
    match names {
        [] => "nothing".into(),
        _ if names.len() <= 3 => names.join(", "),
        _ => format!("{} and {} more", names[..3].join(", "), names.len() - 3),
    }
}

fn conclusion(snapshot: &Snapshot) -> String {
    let lost = snapshot
        .archives
        .iter()
        .filter(|archive| archive.state == ArchiveState::Lost)
        .count();
    let running = !snapshot.auditors.is_empty();
    match snapshot.standing() {
        _ if snapshot.nodes.is_empty() && snapshot.archives.is_empty() => {
            "There are no nodes yet; add one with `holdfast node add`.".into()
        }
        Standing::Proven if snapshot.archives.is_empty() => {
            "Nothing is stored yet; store something with `holdfast put`.".into()
        }
        Standing::Proven => format!(
            "Everything is proven healthy{}.",
            if running {
                ""
            } else {
                "; no auditor is running"
            }
        ),
        Standing::Damaged if lost > 0 => format!(
            "{} lost; `holdfast events` tells what was tried.",
            count(lost, "archive is", "archives are")
        ),
        Standing::Damaged if running => "There is damage, and the auditor is seeing to it.".into(),
        Standing::Damaged => "There is damage; run `holdfast repair`.".into(),
        Standing::Incomplete if running => {
            "Not everything is proven yet; the auditor is running.".into()
        }
        Standing::Incomplete => "Not everything is proven; `holdfast audit` checks now, and \
                                 `holdfast repair` places missing copies."
            .into(),
    }
}

pub fn describe(snapshot: &Snapshot) -> Vec<String> {
    let nodes = snapshot.nodes.iter().map(|node| {
        let [estimate, limit] = epsilon(node.epsilon);
        let state = if node.replicas == 0 && node.state == State::Unproven {
            "empty".into()
        } else {
            node.state.to_string()
        };
        [
            node.name.clone(),
            node.provider.clone(),
            state,
            estimate,
            limit,
            format!("{} of {}", node.failures, node.challenges),
            node.replicas.to_string(),
        ]
    });
    let archives = snapshot.archives.iter().map(|a| {
        [
            a.name.clone(),
            a.state.to_string(),
            size(a.bytes),
            a.scheme.clone(),
            a.kind.clone(),
        ]
    });
    let troubled = snapshot
        .replicas
        .iter()
        .filter(|replica| replica.state != State::Healthy)
        .map(|replica| {
            [
                format!("{} volume {}", replica.archive, replica.volume),
                replica.node.clone(),
                replica.state.to_string(),
                replica.note.clone().unwrap_or_default(),
            ]
        });
    let providers = snapshot
        .providers
        .iter()
        .filter(|provider| provider.stored_bytes > 0);
    let providers = providers.map(|provider| {
        [
            provider.name.clone(),
            some(&provider.would_lose),
            some(&provider.would_degrade),
        ]
    });
    let unreachable = snapshot
        .nodes
        .iter()
        .filter_map(|node| Some(format!("node {:?} {}", node.name, node.trouble.as_ref()?)));
    let emptied = snapshot
        .nodes
        .iter()
        .filter(|node| node.state == State::Failed && node.replicas == 0);
    let emptied = emptied.map(|node| {
        format!(
            "node {:?} failed, and holds nothing now; `holdfast node ack` trusts it again",
            node.name
        )
    });
    let running = snapshot
        .incidents
        .iter()
        .filter(|incident| incident.outcome == Outcome::Running);
    let running = running.map(|incident| {
        format!(
            "{:?} volume {}: {}, now at {}",
            incident.archive, incident.volume, incident.task, incident.progress.step
        )
    });
    let unseen = snapshot.archives.iter().filter_map(ls::unseen);
    let lacks = snapshot.archives.iter().filter_map(|archive| {
        Some(format!(
            "the newest version of {:?} {}",
            archive.name,
            archive.lack.as_ref()?
        ))
    });
    let partial = snapshot::partial_view(&snapshot.unlisted());
    let sections = [
        table(
            [
                "NODE",
                "PROVIDER",
                "STATE",
                "ε (95% INTERVAL)",
                "LIMIT",
                "FAILED",
                "REPLICAS",
            ],
            nodes,
        ),
        table(["ARCHIVE", "STATE", "SIZE", "SCHEME", "KEPT AS"], archives),
        table(
            ["WITHOUT PROVIDER", "YOU WOULD LOSE", "AND HAVE TO REPAIR"],
            providers,
        ),
        table(["REPLICA", "NODE", "STATE", "NOTE"], troubled),
        unreachable
            .chain(partial)
            .chain(unseen)
            .chain(lacks)
            .chain(emptied)
            .chain(running)
            .collect(),
        vec![conclusion(snapshot)],
    ];
    Vec::from_iter(sections.into_iter().filter(|section| !section.is_empty())).join(&String::new())
}
