//! All that the nodes are known to hold, and what each volume of it is for.
//!
//! Removing something only marks it. It stays in the catalog until its node no longer has it.

use std::collections::{BTreeMap, HashMap, HashSet};

use common::Version;
use proto::Id;

use crate::evidence::Evidence;
use crate::ledger::Notice;
use crate::replica::Replica;
use crate::volume::Volume;

/// On whose word something was dropped, weakest first. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Authority {
    /// A record on a node says so. That hides it, and never frees it.
    Hearsay = 0,
    /// This catalog dropped it because something else takes its place, which must be proven.
    Conditional = 1,
    /// This catalog dropped it, and nothing is to take its place.
    Outright = 2,
    /// No doubt holds it back: the user said `--force`, or this process has only just made it.
    Forced = 3,
}

/// Says that a version, a volume or a replica was dropped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub authority: Authority,
    /// Counts up through this catalog's own marks.
    pub serial: i64,
}

#[derive(Clone, Debug)]
pub struct VersionEntry {
    pub version: Version,
    pub mark: Option<Mark>,
}

#[derive(Clone, Debug)]
pub struct VolumeEntry {
    pub volume: Volume,
    pub mark: Option<Mark>,
    /// Every way of getting it back has failed.
    pub lost: bool,
    /// The put or the repair that makes it has not entered it.
    pub unfinished: bool,
    /// Those on nodes of this catalog.
    pub replicas: Vec<ReplicaEntry>,
}

#[derive(Clone, Debug)]
pub struct ReplicaEntry {
    pub replica: Replica,
    pub evidence: Evidence,
    /// A retired replica no longer counts, but is read as a last resort.
    pub mark: Option<Mark>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A version needs it.
    Serving,
    /// No known version names it, so one that is not known may.
    Stray,
    /// Another volume with the same bytes serves in its place.
    Superseded,
    /// Only removed versions name it, or it was dropped itself.
    Hidden,
    Unfinished,
}

impl Role {
    /// Whether such a volume is audited and repaired.
    pub fn is_active(self) -> bool {
        matches!(self, Role::Serving | Role::Stray)
    }
}

/// What makes one volume serve rather than another, weightiest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    is_finished: bool,
    is_not_lost: bool,
    has_enough: bool,
    is_kept: bool,
    generation: u32,
    id: Id,
}

impl VolumeEntry {
    /// Its replicas that are not retired.
    pub fn counting(&self) -> impl Iterator<Item = &ReplicaEntry> {
        self.replicas.iter().filter(|entry| entry.mark.is_none())
    }

    pub fn is_ours_to_free(&self) -> bool {
        self.mark
            .is_some_and(|mark| mark.authority > Authority::Hearsay)
    }

    /// Among volumes with the same bytes, the greatest serves.
    pub fn rank(&self) -> Rank {
        Rank {
            is_finished: !self.unfinished,
            is_not_lost: !self.lost,
            has_enough: self.counting().count() >= self.volume.needed(),
            is_kept: self.mark.is_none(),
            generation: self.volume.generation,
            id: self.volume.id,
        }
    }
}

pub struct Holdings {
    /// Oldest first, the removed ones too.
    pub versions: Vec<VersionEntry>,
    pub volumes: BTreeMap<Id, VolumeEntry>,
    /// Versions that a node has told of, and whose own records have not been found.
    pub unseen: Vec<Notice>,
    /// For each volume that a version may name, the one that serves for it.
    serving: HashMap<Id, Id>,
    named_by_kept: HashSet<Id>,
    named_by_removed: HashSet<Id>,
}

impl Holdings {
    pub fn new(
        mut versions: Vec<VersionEntry>,
        volumes: BTreeMap<Id, VolumeEntry>,
        unseen: Vec<Notice>,
    ) -> Holdings {
        versions.sort_by_key(|entry| entry.version.age());
        let mut named_by_kept = HashSet::new();
        let mut named_by_removed = HashSet::new();
        for entry in &versions {
            let named = if entry.mark.is_none() {
                &mut named_by_kept
            } else {
                &mut named_by_removed
            };
            named.extend(&entry.version.volumes);
        }

        let mut serving = HashMap::with_capacity(volumes.len());
        for (&id, entry) in &volumes {
            let best = serving.entry(entry.volume.origin()).or_insert(id);
            if *best != id && entry.rank() > volumes[best].rank() {
                *best = id;
            }
        }

        Holdings {
            named_by_kept,
            named_by_removed,
            serving,
            versions,
            volumes,
            unseen,
        }
    }

    /// The versions that are not removed, oldest first.
    pub fn kept(&self) -> Vec<&Version> {
        let kept = self.versions.iter().filter(|entry| entry.mark.is_none());
        kept.map(|entry| &entry.version).collect()
    }

    /// The volume that holds the bytes of `origin` now.
    pub fn serving(&self, origin: Id) -> Option<&VolumeEntry> {
        self.volumes.get(self.serving.get(&origin)?)
    }

    pub fn role(&self, entry: &VolumeEntry) -> Role {
        let origin = entry.volume.origin();
        let serves = self.serving.get(&origin) == Some(&entry.volume.id);
        let is_needed = self.named_by_kept.contains(&origin);
        let all_dropped = || {
            self.serving(origin)
                .is_some_and(|serving| serving.mark.is_some())
        };

        if entry.unfinished {
            Role::Unfinished
        } else if !is_needed && (self.named_by_removed.contains(&origin) || all_dropped()) {
            Role::Hidden
        } else if !serves {
            Role::Superseded
        } else if is_needed {
            Role::Serving
        } else {
            Role::Stray
        }
    }

    pub fn in_role(&self, role: Role) -> impl Iterator<Item = &VolumeEntry> {
        self.volumes
            .values()
            .filter(move |entry| self.role(entry) == role)
    }

    /// The removed versions that name a volume, with their marks.
    pub fn removed_with(&self, volume: &Volume) -> impl Iterator<Item = (&Version, Mark)> {
        let origin = volume.origin();
        let naming = self
            .versions
            .iter()
            .filter(move |entry| entry.version.volumes.contains(&origin));
        naming.filter_map(|entry| Some((&entry.version, entry.mark?)))
    }

    /// Whether the nodes still hold all the volumes of a version.
    pub fn has_all_of(&self, version: &Version) -> bool {
        let exists = |origin: &Id| {
            self.serving(*origin)
                .is_some_and(|one| !one.replicas.is_empty())
        };
        version.volumes.iter().all(exists)
    }
}
