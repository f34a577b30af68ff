use cluster::{Owner, Result, View};
use snapshot::{
    Archive, ArchiveState, Epsilon, Node, Outcome, Parity, Replica, Snapshot, SpoolShortage,
    Standing, State, Time, Unfinished,
};

use super::ls;
use crate::context::Context;
use crate::output::{self, Exit, count, size};
use crate::table::table;

pub const STALE: &str = "A backup has stopped; see why its `put` or `adopt` no longer runs.";

/// Show what the catalog knows; exits 0 only if everything is proven healthy
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  holdfast status --json | jq '.archives[] | select(.state != \
                        \"safe\")'"
)]
pub struct Args {
    /// Only this archive, with a line for each of its replicas
    name: Option<String>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let snapshot = snapshot(&*context.owner()?, args.name.as_deref())?;
    let shown = if args.name.is_some() {
        Shown::All
    } else {
        Shown::Troubled
    };
    context.report(&snapshot, || describe(&snapshot, shown));

    if context.json()
        && let Some(partial) = snapshot::partial_view(&snapshot.unlisted())
    {
        output::warn(&partial);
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

/// The replicas that get a line each.
#[derive(Clone, Copy, PartialEq)]
pub enum Shown {
    All,
    Troubled,
}

pub fn describe(snapshot: &Snapshot, shown: Shown) -> Vec<String> {
    let mut sections = vec![
        nodes(snapshot),
        archives(snapshot),
        providers(snapshot),
        replicas(snapshot, shown),
        remarks(snapshot),
        vec![conclusion(snapshot)],
    ];

    sections.retain(|section| !section.is_empty());
    sections.join(&String::new())
}

fn nodes(snapshot: &Snapshot) -> Vec<String> {
    let header = [
        "NODE",
        "PROVIDER",
        "STATE",
        "ε (95% INTERVAL)",
        "LIMIT",
        "FAILED",
        "REPLICAS",
    ];
    table(header, snapshot.nodes.iter().map(node_row))
}

fn node_row(node: &Node) -> [String; 7] {
    let is_empty = node.replicas == 0 && node.state == State::Unproven;
    let state = if is_empty { "empty" } else { node.state.word() };
    let [estimate, limit] = epsilon(node.epsilon);

    [
        node.name.clone(),
        node.provider.clone(),
        state.into(),
        estimate,
        limit,
        format!("{} of {}", node.failures, node.challenges),
        node.replicas.to_string(),
    ]
}

fn epsilon(epsilon: Option<Epsilon>) -> [String; 2] {
    let Some(Epsilon {
        estimate,
        lower,
        upper,
        limit,
    }) = epsilon
    else {
        return ["-".into(), "-".into()];
    };

    [
        format!("{estimate:.3} ({lower:.3} to {upper:.3})"),
        format!("{limit:.3}"),
    ]
}

fn archives(snapshot: &Snapshot) -> Vec<String> {
    let rows = snapshot.archives.iter().map(|archive| {
        [
            archive.name.clone(),
            archive.state.to_string(),
            size(archive.bytes),
            archive.scheme.clone(),
            archive.kind.clone(),
            archive.volumes.to_string(),
            size(archive.cost.stored_bytes),
            size(archive.cost.audit_bytes_per_month),
            archive.cost.store_requests_per_month.to_string(),
            day(archive.scrubbed),
        ]
    });

    let header = [
        "ARCHIVE",
        "STATE",
        "SIZE",
        "SCHEME",
        "KEPT AS",
        "VOLUMES",
        "STORED",
        "AUDITS/MONTH",
        "REQUESTS/MONTH",
        "SCRUBBED",
    ];
    table(header, rows)
}

fn providers(snapshot: &Snapshot) -> Vec<String> {
    let in_use = snapshot
        .providers
        .iter()
        .filter(|provider| provider.stored_bytes > 0);
    let rows = in_use.map(|provider| {
        [
            provider.name.clone(),
            abridged(&provider.would_lose),
            abridged(&provider.would_degrade),
        ]
    });

    let header = ["WITHOUT PROVIDER", "YOU WOULD LOSE", "AND HAVE TO REPAIR"];
    table(header, rows)
}

/// A few of many names.
fn abridged(names: &[String]) -> String {
    match names {
        [] => "nothing".into(),
        _ if names.len() <= 3 => names.join(", "),
        _ => format!("{} and {} more", names[..3].join(", "), names.len() - 3),
    }
}

fn replicas(snapshot: &Snapshot, shown: Shown) -> Vec<String> {
    let is_shown = |replica: &&Replica| shown == Shown::All || replica.state != State::Healthy;
    let rows = snapshot.replicas.iter().filter(is_shown).map(|replica| {
        let progress = replica
            .scrubbing
            .map(|share| format!("a scrub is at {:.0}%", 100.0 * share));
        [
            format!("{} volume {}", replica.archive, replica.volume),
            replica.node.clone(),
            replica.state.to_string(),
            day(replica.scrubbed),
            replica.note.clone().or(progress).unwrap_or_default(),
        ]
    });

    table(["REPLICA", "NODE", "STATE", "SCRUBBED", "NOTE"], rows)
}

fn day(time: Option<Time>) -> String {
    time.map_or("never".into(), |time| {
        time.to_string().chars().take_while(|&c| c != 'T').collect()
    })
}

/// What the tables have no place for, a sentence each.
fn remarks(snapshot: &Snapshot) -> Vec<String> {
    let mut lines = Vec::new();

    for node in &snapshot.nodes {
        if let Some(until) = node.away_until {
            lines.push(format!(
                "node {:?} is away, as it may be until {until}",
                node.name
            ));
        } else if let Some(trouble) = &node.trouble {
            lines.push(format!("node {:?} {trouble}", node.name));
        }
    }
    lines.extend(snapshot::partial_view(&snapshot.unlisted()));

    lines.extend(snapshot.archives.iter().filter_map(ls::unseen));
    for archive in &snapshot.archives {
        if let Some(lack) = &archive.lack {
            lines.push(format!("the newest version of {:?} {lack}", archive.name));
        }
    }

    lines.extend(snapshot.archives.iter().filter_map(Archive::staleness));
    lines.extend(snapshot.archives.iter().filter_map(parity));
    lines.extend(snapshot.archives.iter().filter_map(thin_parity));
    lines.extend(snapshot.unfinished.iter().map(unfinished));
    lines.extend(snapshot.archives.iter().filter_map(unmerged));
    lines.extend(snapshot.spool_shortage.map(spool_shortage));
    if snapshot.auditors.is_empty() {
        lines.extend(snapshot.archives.iter().filter_map(due_merge));
    }

    for node in &snapshot.nodes {
        if node.state == State::Failed && node.replicas == 0 {
            lines.push(format!(
                "node {:?} failed, and holds nothing now; `holdfast node ack` trusts it again",
                node.name
            ));
        }
    }

    for incident in &snapshot.incidents {
        if incident.outcome == Outcome::Running {
            lines.push(format!(
                "{:?} volume {}: {}, now at {}",
                incident.archive, incident.volume, incident.task, incident.progress.step
            ));
        }
    }
    lines
}

pub fn parity(archive: &Archive) -> Option<String> {
    let parity = archive.parity?;
    let largest = parity
        .largest_file_bytes
        .map(|bytes| format!("; its largest is {}", size(bytes)));
    Some(format!(
        "the parity of {:?} can rebuild a lost file of up to {}{}",
        archive.name,
        size(parity.rebuilds_bytes),
        largest.unwrap_or_default()
    ))
}

pub fn thin_parity(archive: &Archive) -> Option<String> {
    archive.parity.filter(Parity::is_too_thin)?;
    Some(format!(
        "{:?} has files that are too large for its parity, and no second mirror; add one with --at",
        archive.name
    ))
}

fn spool_shortage(shortage: SpoolShortage) -> String {
    format!(
        "the spool has {} free, and a repair of the largest volume would need {}; set `spool` to a folder with \
         more room",
        size(shortage.free_bytes),
        size(shortage.needed_bytes)
    )
}

pub fn unmerged(archive: &Archive) -> Option<String> {
    let why = archive.unmerged.as_ref()?;
    Some(format!(
        "volumes of {:?} are left unmerged, since {why}",
        archive.name
    ))
}

/// For a user who runs no auditor.
pub fn due_merge(archive: &Archive) -> Option<String> {
    let merge = archive.merge?;

    let mut gains = Vec::new();
    if merge.frees_bytes > 0 {
        gains.push(format!("free {} on the nodes", size(merge.frees_bytes)));
    }
    if merge.volumes > merge.into {
        gains.push(format!(
            "save {} of audit traffic a month",
            size(merge.saves_audit_bytes_per_month)
        ));
    }

    let mut line = format!(
        "a merge is due in {:?}: `holdfast repair` would turn {} into {} by uploading {}",
        archive.name,
        count(merge.volumes, "volume", "volumes"),
        merge.into,
        size(merge.upload_bytes)
    );
    if !gains.is_empty() {
        line += &format!(". That would {}", gains.join(" and "));
    }
    Some(line)
}

/// Says on standard error which merges are due, unless an auditor is running to do them.
pub fn note_due_merges(snapshot: &Snapshot) {
    if snapshot.auditors.is_empty() {
        for line in snapshot.archives.iter().filter_map(due_merge) {
            output::remark("note", &line);
        }
    }
}

fn unfinished(put: &Unfinished) -> String {
    format!(
        "a put of {:?} was interrupted; its {} whole and {} partial replicas are kept until {}, for \
         the next put of that name to go on from",
        put.archive, put.whole_replicas, put.partial_replicas, put.kept_until
    )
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
        Standing::Proven if running => "Everything is proven healthy.".into(),
        Standing::Proven => "Everything is proven healthy; no auditor is running.".into(),
        Standing::Damaged if lost > 0 => format!(
            "{} lost; `holdfast events` tells what was tried.",
            count(lost, "archive is", "archives are")
        ),
        Standing::Damaged if running => "There is damage, and the auditor is seeing to it.".into(),
        Standing::Damaged => "There is damage; run `holdfast repair`.".into(),
        Standing::Incomplete if snapshot.archives.iter().any(|archive| archive.stale) => {
            STALE.into()
        }
        Standing::Incomplete if running => {
            "Not everything is proven yet; the auditor is running.".into()
        }
        Standing::Incomplete => "Not everything is proven; `holdfast audit` checks now, and \
                                 `holdfast repair` places missing copies."
            .into(),
    }
}
