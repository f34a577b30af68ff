//! What was proven over a span of time.

use serde::{Deserialize, Serialize};

use crate::{Archive, Incident, Point, Time};

#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    pub owner: String,
    pub generated: Time,
    pub since: Time,
    pub until: Time,
    /// As they stand when the report is made.
    pub archives: Vec<Archive>,
    /// One for each archive and each provider that holds it or held it.
    pub proofs: Vec<Proof>,
    /// Those that overlap the span, oldest first.
    pub incidents: Vec<Incident>,
    /// Oldest first.
    pub drills: Vec<Drill>,
    /// The replicas that there are when the report is made.
    pub replicas: Vec<Scrub>,
}

/// The rounds of one archive at one provider.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Proof {
    pub archive: String,
    pub provider: String,
    pub nodes: Vec<String>,
    pub scheme: String,
    /// Replicas that were or are there, and those of them that earned a certificate in the span.
    pub replicas: usize,
    pub replicas_certified: usize,
    pub rounds_certified: u64,
    pub rounds_condemned: u64,
    pub challenges: u64,
    pub failures: u64,
    pub first_certified: Option<Time>,
    pub last_certified: Option<Time>,
    /// The longest that a replica went without a new certificate, from its first in the span to
    /// the span's end if it is still there.
    pub longest_gap_seconds: u64,
    /// Each certificate says that ε was below this, with at least this confidence.
    pub epsilon_bound: f64,
    pub confidence: f64,
    /// Oldest first. Where there are many, the worst of each stretch.
    pub history: Vec<Point>,
}

/// One `get --check`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Drill {
    pub time: Time,
    pub archive: String,
    pub version: u32,
    /// Whether it was of one path only.
    pub partial: bool,
    /// The only node that it was to use.
    pub from: Option<String>,
    /// The hardest that it took. For one that failed: the one that it began with.
    pub method: String,
    pub bytes: u64,
    pub seconds: f64,
    pub passed: bool,
    pub error: Option<String>,
}

/// When every block of a replica last verified.
#[derive(Clone, Debug, Serialize)]
pub struct Scrub {
    pub archive: String,
    pub volume: u32,
    pub node: String,
    pub scrubbed: Option<Time>,
}
