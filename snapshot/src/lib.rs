//! What Holdfast knows about a fleet at one moment. The same value feeds the console, `status`,
//! its JSON and the metrics, so the names here are part of what scripts rely on.

mod kinds;
pub mod report;
mod state;
mod time;

use std::time::Duration;

pub use kinds::{EventKind, Stage, TaskKind};
use serde::{Deserialize, Serialize};
pub use state::{ArchiveState, Level, Outcome, Standing, State};
pub use time::Time;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Snapshot {
    pub time: Time,
    /// Those that are running now.
    pub auditors: Vec<Auditor>,
    pub nodes: Vec<Node>,
    pub replicas: Vec<Replica>,
    pub archives: Vec<Archive>,
    pub providers: Vec<Provider>,
    /// Newest first.
    pub incidents: Vec<Incident>,
    pub unfinished: Vec<Unfinished>,
    /// If the spool could not hold a repair of the largest volume.
    pub spool_shortage: Option<SpoolShortage>,
    /// Oldest first. Only the console asks for them.
    #[serde(skip)]
    pub events: Vec<Event>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Auditor {
    pub name: String,
    pub seen: Time,
    /// How many nodes it audits, and how many incidents it works on.
    pub nodes: usize,
    pub incidents: usize,
}

/// What an interrupted put has left on the nodes, for the next one to go on from.
#[derive(Clone, Debug, Serialize)]
pub struct Unfinished {
    pub archive: String,
    pub whole_replicas: u64,
    pub partial_replicas: u64,
    pub kept_until: Time,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct SpoolShortage {
    pub free_bytes: u64,
    pub needed_bytes: u64,
}

/// The share of challenges that fail, with its 95% confidence sequence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Epsilon {
    pub estimate: f64,
    pub lower: f64,
    pub upper: f64,
    /// The largest ε at which extraction is guaranteed.
    pub limit: f64,
}

/// The sequential test in progress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Round {
    pub score: f64,
    pub certifies_at: f64,
    pub condemns_at: f64,
}

/// How a round ended.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Point {
    pub time: Time,
    pub epsilon: Epsilon,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Node {
    pub name: String,
    pub state: State,
    pub challenges: u64,
    pub failures: u64,
    /// Of the replica that is nearest to, or furthest past, its limit.
    pub epsilon: Option<Epsilon>,
    /// Of that same replica.
    pub round: Option<Round>,
    pub provider: String,
    pub id: String,
    pub address: String,
    pub draining: bool,
    /// Whether the catalog has seen the node's own list of replicas.
    pub surveyed: bool,
    pub replicas: usize,
    pub stored_bytes: u64,
    pub free_bytes: Option<u64>,
    pub last_contact: Option<Time>,
    pub latency_ms: Option<f64>,
    /// Why it cannot be audited.
    pub trouble: Option<String>,
    /// It is a rotated disk that is absent, and may be until then.
    pub away_until: Option<Time>,
    /// Of a store with no node.
    pub exports: Vec<Export>,
    /// Oldest first. Only the console asks for it.
    #[serde(skip)]
    pub history: Vec<Point>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Export {
    pub name: String,
    pub place: String,
    pub writable: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Replica {
    pub archive: String,
    pub volume: u32,
    pub node: String,
    pub scheme: String,
    pub state: State,
    pub challenges: u64,
    pub failures: u64,
    pub epsilon: Option<Epsilon>,
    pub round: Round,
    pub id: String,
    /// Which share of a spread volume this is.
    pub share: Option<u8>,
    /// A challenge failed, and it is not mended yet.
    pub damaged: bool,
    pub stored_bytes: u64,
    pub certified: Option<Time>,
    /// When the last full audit began in which every block verified.
    pub scrubbed: Option<Time>,
    /// How far the auditor has come with the next, from 0 to 1.
    pub scrubbing: Option<f64>,
    /// Precomputed answers that are not spent, under a scheme that has them.
    pub answers_left: Option<u32>,
    /// What last failed, or what keeps the audit from going on.
    pub note: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Archive {
    pub name: String,
    /// Of the newest version.
    pub bytes: u64,
    pub state: ArchiveState,
    /// It is not safe, but only because rotated disks are absent for as long as they may be.
    pub awaits_a_disk: bool,
    pub scheme: String,
    /// How it is kept: "2 copies", "spread 4/6" or "adopted".
    pub kind: String,
    pub versions: usize,
    pub volumes: usize,
    /// Volumes that were found on nodes, and belong to no known version.
    pub stray_volumes: usize,
    /// Versions that a node has told of, and that are on no node that has answered.
    pub unseen_versions: usize,
    /// What the newest version lacks, as the rest of a sentence about it.
    pub lack: Option<String>,
    /// How often a new version is due.
    pub every_seconds: Option<f64>,
    /// When the newest version was made that has not collapsed.
    pub last_stored: Option<Time>,
    /// Twice `every` after that.
    pub stale_from: Option<Time>,
    pub stale: bool,
    /// The oldest among its replicas, if all have been scrubbed.
    pub scrubbed: Option<Time>,
    /// Of all its replicas together.
    pub cost: Cost,
    /// What the merges that are due would do.
    pub merge: Option<DueMerge>,
    /// Why volumes that should be merged are not, as the rest of a sentence that begins with "since".
    pub unmerged: Option<String>,
    /// If it is adopted.
    pub parity: Option<Parity>,
}

/// What the parity beside one mirror can do by itself.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Parity {
    /// Any one lost file of up to this size can be rebuilt.
    pub rebuilds_bytes: u64,
    pub largest_file_bytes: Option<u64>,
    pub mirrors: u8,
}

/// A month is 30 days, with one round for each replica in every period.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Cost {
    pub replicas: usize,
    pub stored_bytes: u64,
    pub audit_bytes_per_month: u64,
    /// Those that the nodes would make, if all kept their replicas in buckets.
    pub store_requests_per_month: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct DueMerge {
    /// So many volumes become so many.
    pub volumes: usize,
    pub into: usize,
    pub upload_bytes: u64,
    pub frees_bytes: u64,
    pub saves_audit_bytes_per_month: u64,
}

impl Archive {
    /// Says so in a sentence, if its backups have stopped.
    pub fn staleness(&self) -> Option<String> {
        let every = Duration::from_secs_f64(self.every_seconds.filter(|_| self.stale)?);
        let last = match self.last_stored {
            Some(time) => format!("its last good one is dated {time}"),
            None => "it has no good one".into(),
        };
        Some(format!(
            "{:?} is stale: a version is due every {}, and {last}",
            self.name,
            humantime::format_duration(every)
        ))
    }
}

impl Parity {
    /// Whether some file could be lost for good with its only mirror's copy.
    pub fn is_too_thin(&self) -> bool {
        self.mirrors < 2 && self.largest_file_bytes > Some(self.rebuilds_bytes)
    }
}

impl Cost {
    pub fn add(&mut self, other: Cost) {
        self.replicas += other.replicas;
        self.stored_bytes += other.stored_bytes;
        self.audit_bytes_per_month += other.audit_bytes_per_month;
        self.store_requests_per_month += other.store_requests_per_month;
    }
}

/// What the loss of one provider would cost.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Provider {
    pub name: String,
    pub nodes: usize,
    pub stored_bytes: u64,
    /// Archives that could not be rebuilt without it.
    pub would_lose: Vec<String>,
    /// Archives that would have to be repaired.
    pub would_degrade: Vec<String>,
}

/// One piece of background work on a volume.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Incident {
    pub id: String,
    pub archive: String,
    pub volume: u32,
    /// The node whose replica set it off.
    pub node: Option<String>,
    pub task: TaskKind,
    pub cause: String,
    pub outcome: Outcome,
    /// How it ended, in a sentence.
    pub summary: String,
    pub started: Time,
    pub ended: Option<Time>,
    pub progress: Progress,
    pub step_started: Time,
    /// The hardest step of the ladder that was needed.
    pub method: Option<String>,
    pub acknowledged: bool,
}

/// How far a piece of work is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub step: Stage,
    /// In bytes, of this step or pass.
    pub done: u64,
    pub total: u64,
    /// The rest are counted by an extraction.
    pub pass: u32,
    pub votes: u64,
    pub corrections: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Event {
    pub id: i64,
    pub time: Time,
    pub level: Level,
    pub kind: EventKind,
    pub node: Option<String>,
    pub archive: Option<String>,
    pub message: String,
}

/// Something that an operator asks of the auditor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    AuditNode(String),
    AuditArchive(String),
    /// Try every repair that this archive needs, now.
    RepairArchive(String),
    /// Get the data out of this node's replicas, by extraction if need be, and place it anew.
    RescueNode(String),
    Drain(String),
    /// Takes back the mark of a node that failed.
    AcknowledgeNode(String),
    AcknowledgeIncident(String),
}

/// Says that a view is partial, if any nodes are `unlisted`.
pub fn partial_view(unlisted: &[String]) -> Option<String> {
    let nodes = match unlisted {
        [] => return None,
        [name] => format!("node {name:?} has"),
        [name, others @ ..] => format!("node {name:?} and {} more have", others.len()),
    };

    Some(format!(
        "the view is partial, since {nodes} not been listed since `recover` or `node add`"
    ))
}

impl Snapshot {
    /// The worst that is known.
    pub fn standing(&self) -> Standing {
        let lost = self
            .archives
            .iter()
            .any(|archive| archive.state == ArchiveState::Lost);
        let damaged = self.replicas.iter().any(|replica| replica.damaged);

        let all_safe = self
            .archives
            .iter()
            .all(|archive| archive.state == ArchiveState::Safe);
        let all_healthy = self
            .replicas
            .iter()
            .all(|replica| replica.state == State::Healthy);
        let all_surveyed = self.nodes.iter().all(|node| node.surveyed);
        let is_any_stale = self.archives.iter().any(|archive| archive.stale);

        if lost || damaged {
            Standing::Damaged
        } else if all_safe && all_healthy && all_surveyed && !is_any_stale {
            Standing::Proven
        } else {
            Standing::Incomplete
        }
    }

    /// The nodes that have not been listed since `recover` or `node add`. While there are any, this
    /// view is partial.
    pub fn unlisted(&self) -> Vec<String> {
        self.nodes
            .iter()
            .filter(|node| !node.surveyed)
            .map(|node| node.name.clone())
            .collect()
    }

    /// Leaves out all that does not concern one archive. A node that has not been listed may.
    pub fn narrow_to(&mut self, archive: &str) {
        self.archives.retain(|kept| kept.name == archive);
        self.replicas.retain(|kept| kept.archive == archive);
        self.incidents.retain(|kept| kept.archive == archive);
        self.unfinished.retain(|kept| kept.archive == archive);

        let holds_some = |node: &Node| {
            self.replicas
                .iter()
                .any(|replica| replica.node == node.name)
        };
        self.nodes.retain(|node| !node.surveyed || holds_some(node));
    }
}

impl Round {
    /// How far the round is towards either boundary, from 0 to 1.
    pub fn progress(&self) -> f64 {
        let boundary = if self.score < 0.0 {
            self.certifies_at
        } else {
            self.condemns_at
        };

        let share = self.score / boundary;
        if share.is_finite() {
            share.clamp(0.0, 1.0)
        } else {
            0.0
        }
    }
}
