//! What is wrong with a fleet, in terms that are worth waking someone for.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use snapshot::{Archive, ArchiveState, Event, EventKind, Level, Node, Replica, Snapshot, State};

/// How many archives one message names.
const NAMES_SHOWN: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TroubleKind {
    NodeDamaged,
    NodeUnreachable,
    ArchiveLost,
    ArchivesAtRisk,
    ArchivesDegraded,
    ArchiveStale,
    /// From `doctor`.
    Test,
}

impl TroubleKind {
    pub fn word(self) -> &'static str {
        match self {
            Self::NodeDamaged => "node-damaged",
            Self::NodeUnreachable => "node-unreachable",
            Self::ArchiveLost => "archive-lost",
            Self::ArchivesAtRisk => "archives-at-risk",
            Self::ArchivesDegraded => "archives-degraded",
            Self::ArchiveStale => "archive-stale",
            Self::Test => "test",
        }
    }

    fn severity(self) -> Level {
        match self {
            Self::NodeDamaged | Self::ArchiveLost | Self::ArchivesAtRisk => Level::Critical,
            Self::NodeUnreachable | Self::ArchivesDegraded | Self::ArchiveStale => Level::Warning,
            Self::Test => Level::Info,
        }
    }

    fn may_pass(self) -> bool {
        !matches!(
            self,
            Self::NodeDamaged | Self::ArchiveLost | Self::ArchiveStale
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trouble {
    pub(super) kind: TroubleKind,
    pub(super) severity: Level,
    pub(super) node: Option<String>,
    pub(super) archive: Option<String>,
    pub(super) message: String,
    /// It may pass by itself, so it must last a while before anyone is told.
    pub(super) passing: bool,
}

impl Trouble {
    fn new(kind: TroubleKind, message: String) -> Trouble {
        Trouble {
            kind,
            severity: kind.severity(),
            node: None,
            archive: None,
            message,
            passing: kind.may_pass(),
        }
    }

    fn key(&self) -> String {
        let subject = self.node.as_deref().or(self.archive.as_deref());
        format!("{}/{}", self.kind.word(), subject.unwrap_or(""))
    }
}

/// By a key that stays the same for as long as the trouble does.
pub type Troubles = BTreeMap<String, Trouble>;

/// `events` are those since the last look. Damage that was mended in between shows only there.
pub fn troubles(snapshot: &Snapshot, events: &[Event]) -> Troubles {
    let found = snapshot
        .replicas
        .iter()
        .filter_map(damaged_replica)
        .chain(events.iter().filter_map(logged_damage))
        .chain(snapshot.nodes.iter().filter_map(unreachable_node))
        .chain(archives_in(snapshot, ArchiveState::Lost).map(lost_archive))
        .chain(archives_at_risk(snapshot))
        .chain(snapshot.archives.iter().filter_map(stale_archive))
        .chain(degraded_archives(snapshot));

    let mut all = Troubles::new();
    for trouble in found {
        all.insert(trouble.key(), trouble);
    }
    all
}

fn damaged_replica(replica: &Replica) -> Option<Trouble> {
    if !replica.damaged {
        return None;
    }

    let note = replica.note.as_deref().unwrap_or("it fails challenges");
    let message = format!(
        "node {:?} has a damaged replica of {:?}: {note}",
        replica.node, replica.archive
    );
    Some(Trouble {
        node: Some(replica.node.clone()),
        ..Trouble::new(TroubleKind::NodeDamaged, message)
    })
}

fn logged_damage(event: &Event) -> Option<Trouble> {
    let is_damage = matches!(
        event.kind,
        EventKind::ChallengeFailed
            | EventKind::Damage
            | EventKind::Condemned
            | EventKind::WrittenOff
    );

    is_damage.then(|| Trouble {
        node: event.node.clone(),
        ..Trouble::new(TroubleKind::NodeDamaged, event.message.clone())
    })
}

fn unreachable_node(node: &Node) -> Option<Trouble> {
    let why = match &node.trouble {
        _ if node.away_until.is_some() => return None,
        Some(trouble) => trouble,
        None if node.state == State::Unreachable => "says that its storage is unavailable",
        None => return None,
    };

    let message = format!("node {:?} {why}", node.name);
    Some(Trouble {
        node: Some(node.name.clone()),
        ..Trouble::new(TroubleKind::NodeUnreachable, message)
    })
}

fn lost_archive(name: &str) -> Trouble {
    let message = format!("archive {name:?} is lost: every way of getting it back has failed");
    Trouble {
        archive: Some(name.to_owned()),
        ..Trouble::new(TroubleKind::ArchiveLost, message)
    }
}

fn stale_archive(archive: &Archive) -> Option<Trouble> {
    Some(Trouble {
        archive: Some(archive.name.clone()),
        ..Trouble::new(TroubleKind::ArchiveStale, archive.staleness()?)
    })
}

fn archives_at_risk(snapshot: &Snapshot) -> Option<Trouble> {
    let names = name_together(snapshot, ArchiveState::AtRisk)?;
    let message = format!("too few healthy replicas are left to rebuild {names}");

    Some(Trouble::new(TroubleKind::ArchivesAtRisk, message))
}

fn degraded_archives(snapshot: &Snapshot) -> Option<Trouble> {
    let names = name_together(snapshot, ArchiveState::Degraded)?;
    let message = format!("some replicas are not healthy, of {names}");

    Some(Trouble::new(TroubleKind::ArchivesDegraded, message))
}

fn archives_in(snapshot: &Snapshot, state: ArchiveState) -> impl Iterator<Item = &str> {
    snapshot
        .archives
        .iter()
        .filter(move |archive| archive.state == state && !archive.awaits_a_disk)
        .map(|archive| archive.name.as_str())
}

/// Names the archives in a state, if there are any. One dead node touches many archives, which is
/// still one piece of news.
fn name_together(snapshot: &Snapshot, state: ArchiveState) -> Option<String> {
    let names = Vec::from_iter(archives_in(snapshot, state));
    if names.is_empty() {
        return None;
    }

    let quoted = names
        .iter()
        .take(NAMES_SHOWN)
        .map(|name| format!("{name:?}"));
    let shown = Vec::from_iter(quoted).join(", ");
    if names.len() > NAMES_SHOWN {
        Some(format!("{shown} and {} more", names.len() - NAMES_SHOWN))
    } else {
        Some(shown)
    }
}
