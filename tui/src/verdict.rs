//! The answer to "is my data safe?".

use snapshot::{ArchiveState, Snapshot, Standing, State};

use crate::text::{ago, count};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Answer {
    Safe,
    Unwatched,
    Empty,
    Unproven,
    Degraded,
    Damaged,
    AtRisk,
    Lost,
    #[default]
    Unknown,
}

#[derive(Clone, Debug, Default)]
pub struct Verdict {
    pub answer: Answer,
    pub reason: String,
}

pub fn of(snapshot: &Snapshot) -> Verdict {
    let all = count(snapshot.archives.len(), "archive");
    let those = |state: ArchiveState, what: &str| {
        let found = snapshot
            .archives
            .iter()
            .filter(|archive| archive.state == state);
        let names = Vec::from_iter(found.map(|archive| &*archive.name));
        let more = if names.len() > 8 { ", …" } else { "" };
        let first = names[..names.len().min(8)].join(", ");
        (!names.is_empty()).then(|| format!("{} of {all} {what}: {first}{more}", names.len()))
    };
    let replicas = || snapshot.replicas.iter();
    let damaged = replicas().filter(|replica| replica.damaged).count();
    let unproven = replicas()
        .filter(|replica| replica.state != State::Healthy)
        .count();
    let unsurveyed = snapshot.nodes.iter().filter(|node| !node.surveyed).count();
    let (answer, reason) = if let Some(lost) = those(ArchiveState::Lost, "cannot be restored") {
        (Answer::Lost, lost)
    } else if let Some(at_risk) = those(ArchiveState::AtRisk, "not proven restorable") {
        (Answer::AtRisk, at_risk)
    } else if let Some(short) = those(ArchiveState::Degraded, "short of healthy replicas") {
        (
            if damaged > 0 {
                Answer::Damaged
            } else {
                Answer::Degraded
            },
            short,
        )
    } else if damaged > 0 {
        (
            Answer::Damaged,
            format!("{} damaged, and not mended yet", count(damaged, "replica")),
        )
    } else if snapshot.standing() != Standing::Proven {
        let reason = match unsurveyed {
            0 => format!("{} without a valid proof", count(unproven, "replica")),
            _ => format!(
                "{} not yet surveyed for replicas",
                count(unsurveyed, "node")
            ),
        };
        (Answer::Unproven, reason)
    } else if snapshot.archives.is_empty() {
        (Answer::Empty, "nothing is stored yet".into())
    } else {
        let oldest = replicas().filter_map(|replica| replica.certified).min();
        let oldest = oldest.map(|at| format!("; oldest proof {}", ago(snapshot.time, Some(at))));
        (
            Answer::Safe,
            format!("{all} proven retrievable{}", oldest.unwrap_or_default()),
        )
    };
    Verdict { answer, reason }
}
