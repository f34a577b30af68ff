//! What is wrong with a fleet, in terms that are worth waking someone for.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use snapshot::{ArchiveState, Event, Level, Snapshot, State};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trouble {
    pub(super) kind: String,
    pub(super) severity: Level,
    pub(super) node: Option<String>,
    pub(super) archive: Option<String>,
    pub(super) message: String,
    /// It may pass by itself, so it must last a while before anyone is told.
    pub(super) passing: bool,
}

/// By a key that stays the same for as long as the trouble does.
pub type Troubles = BTreeMap<String, Trouble>;

fn names(names: &[&str]) -> String {
    let shown = Vec::from_iter(names.iter().take(5).map(|name| format!("{name:?}"))).join(", ");
    if names.len() > 5 {
        format!("{shown} and {} more", names.len() - 5)
    } else {
        shown
    }
}

/// `events` are those since the last look. Damage that was mended in between shows only there.
pub fn troubles(snapshot: &Snapshot, events: &[Event]) -> Troubles {
    let mut all = Troubles::new();
    let mut add = |kind: &str, node: Option<&String>, archive: Option<&String>, message: String| {
        let (severity, passing) = match kind {
            "node-damaged" | "archive-lost" => (Level::Critical, false),
            "archives-at-risk" => (Level::Critical, true),
            _ => (Level::Warning, true),
        };
        let key = format!("{kind}/{}", node.or(archive).map_or("", String::as_str));
        all.insert(
            key,
            Trouble {
                kind: kind.into(),
                severity,
                node: node.cloned(),
                archive: archive.cloned(),
                message,
                passing,
            },
        );
    };
    let damaged = snapshot.replicas.iter().filter(|replica| replica.damaged);
    for replica in damaged {
        let note = replica.note.as_deref().unwrap_or("it fails challenges");
        add(
            "node-damaged",
            Some(&replica.node),
            None,
            format!(
                "node {:?} has a damaged replica of {:?}: {note}",
                replica.node, replica.archive
            ),
        );
    }
    for event in events.iter().filter(|event| {
        matches!(
            &*event.kind,
            "challenge-failed" | "damage" | "condemned" | "written-off"
        )
    }) {
        add(
            "node-damaged",
            event.node.as_ref(),
            None,
            event.message.clone(),
        );
    }
    for node in snapshot
        .nodes
        .iter()
        .filter(|node| node.trouble.is_some() || node.state == State::Unreachable)
    {
        let why = node
            .trouble
            .as_deref()
            .unwrap_or("says that its storage is unavailable");
        add(
            "node-unreachable",
            Some(&node.name),
            None,
            format!("node {:?} {why}", node.name),
        );
    }
    let in_state = |state: ArchiveState| {
        snapshot
            .archives
            .iter()
            .filter(move |archive| archive.state == state)
            .map(|archive| &archive.name)
    };
    for name in in_state(ArchiveState::Lost) {
        add(
            "archive-lost",
            None,
            Some(name),
            format!("archive {name:?} is lost: every way of getting it back has failed"),
        );
    }
    // One dead node touches many archives, which is still one piece of news.
    for (state, kind, words) in [
        (
            ArchiveState::AtRisk,
            "archives-at-risk",
            "too few healthy replicas are left to rebuild",
        ),
        (
            ArchiveState::Degraded,
            "archives-degraded",
            "some replicas are not healthy, of",
        ),
    ] {
        let archives = Vec::from_iter(in_state(state).map(String::as_str));
        if !archives.is_empty() {
            add(kind, None, None, format!("{words} {}", names(&archives)));
        }
    }
    all
}
