//! The answer to "is my data safe?".

use snapshot::{Archive, ArchiveState, Snapshot, Standing, State};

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

impl Verdict {
    pub fn new(answer: Answer, reason: impl Into<String>) -> Verdict {
        Verdict {
            answer,
            reason: reason.into(),
        }
    }
}

pub fn of(snapshot: &Snapshot) -> Verdict {
    let archives = |state, what| name_archives(snapshot, state, what);
    if let Some(reason) = archives(ArchiveState::Lost, "cannot be restored") {
        return Verdict::new(Answer::Lost, reason);
    }
    if let Some(reason) = archives(ArchiveState::AtRisk, "not proven restorable") {
        return Verdict::new(Answer::AtRisk, reason);
    }

    let damaged = snapshot
        .replicas
        .iter()
        .filter(|replica| replica.damaged)
        .count();
    if let Some(reason) = archives(ArchiveState::Degraded, "short of healthy replicas") {
        let answer = if damaged > 0 {
            Answer::Damaged
        } else {
            Answer::Degraded
        };
        return Verdict::new(answer, reason);
    }
    if damaged > 0 {
        let reason = format!("{} damaged, and not mended yet", count(damaged, "replica"));
        return Verdict::new(Answer::Damaged, reason);
    }

    if snapshot.standing() != Standing::Proven {
        Verdict::new(Answer::Unproven, why_unproven(snapshot))
    } else if snapshot.archives.is_empty() {
        Verdict::new(Answer::Empty, "nothing is stored yet")
    } else {
        Verdict::new(Answer::Safe, why_safe(snapshot))
    }
}

/// Says `what` of the archives in a state, if there are any.
fn name_archives(snapshot: &Snapshot, state: ArchiveState, what: &str) -> Option<String> {
    let found = snapshot
        .archives
        .iter()
        .filter(|archive| archive.state == state);
    let names = Vec::from_iter(found.map(|archive| &*archive.name));
    if names.is_empty() {
        return None;
    }

    let all = count(snapshot.archives.len(), "archive");
    let first = names[..names.len().min(8)].join(", ");
    let more = if names.len() > 8 { ", …" } else { "" };
    Some(format!("{} of {all} {what}: {first}{more}", names.len()))
}

fn why_unproven(snapshot: &Snapshot) -> String {
    if let Some(staleness) = snapshot.archives.iter().find_map(Archive::staleness) {
        return staleness;
    }

    let unsurveyed = snapshot.nodes.iter().filter(|node| !node.surveyed).count();
    if unsurveyed > 0 {
        let nodes = count(unsurveyed, "node");
        return format!("{nodes} not yet surveyed for replicas");
    }

    let unproven = snapshot
        .replicas
        .iter()
        .filter(|replica| replica.state != State::Healthy)
        .count();
    format!("{} without a valid proof", count(unproven, "replica"))
}

fn why_safe(snapshot: &Snapshot) -> String {
    let all = count(snapshot.archives.len(), "archive");
    let mut reason = format!("{all} proven retrievable");

    let oldest = snapshot
        .replicas
        .iter()
        .filter_map(|replica| replica.certified)
        .min();
    if oldest.is_some() {
        reason += &format!("; oldest proof {}", ago(snapshot.time, oldest));
    }
    reason
}
