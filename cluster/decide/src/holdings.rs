//! All that the nodes are known to hold, and what each volume of it is for.
//!
//! Removing something only marks it. It stays in the catalog until its node no longer has it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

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
    /// Others with the same bytes serve in its place: it was coded anew, or merged.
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

/// What makes a version use one volume rather than another that has the same name, weightiest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Preference {
    is_finished: bool,
    suffices: bool,
    is_not_lost: bool,
    has_enough: bool,
    is_kept: bool,
    is_trusted: bool,
    /// A merge takes over only once what it was made of is dropped.
    depth: Reverse<u32>,
    id: Id,
}

/// What this catalog has seen for itself of merged volumes, which go by their origins here.
#[derive(Clone, Debug, Default)]
pub struct Checks {
    /// Those that it made, of bytes that had their hashes.
    pub own: HashSet<Id>,
    /// Whether one has all that a version needs of it, though it was not made for that version.
    pub resolutions: HashMap<Pairing, bool>,
    /// The versions that stay restorable for now, because `adopt --sync` has pruned files of theirs.
    pub held: HashSet<Id>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pairing {
    pub version: Id,
    pub volume: Id,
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
    checks: Checks,
    /// For each origin, the volume that serves for it.
    serving: HashMap<Id, Id>,
    /// For each name, the origins of the merged volumes that have a part of it.
    merged_into: HashMap<Id, Vec<Id>>,
    /// The origins that kept versions use.
    needed: HashSet<Id>,
    /// For each origin that a kept version could use and does not, those that it uses instead.
    successors: HashMap<Id, BTreeSet<Id>>,
    named_by_removed: HashSet<Id>,
}

impl Holdings {
    pub fn new(
        mut versions: Vec<VersionEntry>,
        volumes: BTreeMap<Id, VolumeEntry>,
        unseen: Vec<Notice>,
        checks: Checks,
    ) -> Holdings {
        versions.sort_by_key(|entry| entry.version.age());

        let mut serving = HashMap::with_capacity(volumes.len());
        for (&id, entry) in &volumes {
            let best = serving.entry(entry.volume.origin()).or_insert(id);
            if *best != id && entry.rank() > volumes[best].rank() {
                *best = id;
            }
        }

        let mut merged_into: HashMap<Id, Vec<Id>> = HashMap::new();
        for (&origin, id) in &serving {
            for name in volumes[id].volume.names().filter(|&name| name != origin) {
                merged_into.entry(name).or_default().push(origin);
            }
        }

        let removed = versions.iter().filter(|entry| entry.mark.is_some());
        let named_by_removed = removed
            .flat_map(|entry| &entry.version.volumes)
            .copied()
            .collect();

        let mut holdings = Holdings {
            versions,
            volumes,
            unseen,
            checks,
            serving,
            merged_into,
            needed: HashSet::new(),
            successors: HashMap::new(),
            named_by_removed,
        };
        holdings.find_what_is_needed();
        holdings
    }

    fn find_what_is_needed(&mut self) {
        let mut needed = HashSet::new();
        let mut successors: HashMap<Id, BTreeSet<Id>> = HashMap::new();

        for version in self.kept() {
            for &name in &version.volumes {
                if !self.merged_into.contains_key(&name) {
                    needed.insert(name);
                    continue;
                }

                // While none is known to suffice, any may turn out to.
                let holder = self
                    .holder(version, name)
                    .map(|entry| entry.volume.origin());
                for origin in self.having(name).map(|entry| entry.volume.origin()) {
                    match holder {
                        Some(holder) if holder != origin => {
                            successors.entry(origin).or_default().insert(holder)
                        }
                        _ => needed.insert(origin),
                    };
                }
            }
        }

        self.needed = needed;
        self.successors = successors;
    }

    /// The versions that are not removed, oldest first.
    pub fn kept(&self) -> Vec<&Version> {
        let kept = self.versions.iter().filter(|entry| entry.mark.is_none());
        kept.map(|entry| &entry.version).collect()
    }

    /// Of the volumes that have all the bytes of `origin` under some layout, the one that serves.
    pub fn serving(&self, origin: Id) -> Option<&VolumeEntry> {
        self.volumes.get(self.serving.get(&origin)?)
    }

    /// Each volume that has a part of what versions name so, or all of it.
    pub fn having(&self, name: Id) -> impl Iterator<Item = &VolumeEntry> {
        let merged = self.merged_into.get(&name).into_iter().flatten().copied();
        let origins = std::iter::once(name).chain(merged);
        origins.filter_map(|origin| self.serving(origin))
    }

    /// Whether a `volume` that has a part of `name` is known to have all that a version needs of it.
    pub fn suffices(&self, volume: &Volume, version: &Version, name: Id) -> bool {
        volume.origin() == name || self.resolution(volume, version) == Some(true)
    }

    /// Whether a merged volume has all that a version needs of its parts, if that is known.
    pub fn resolution(&self, volume: &Volume, version: &Version) -> Option<bool> {
        let merger = volume.merged.as_ref()?;
        if merger.made_for.binary_search(&version.id).is_ok() {
            return Some(true);
        }

        let pairing = Pairing {
            version: version.id,
            volume: volume.origin(),
        };
        self.checks.resolutions.get(&pairing).copied()
    }

    /// The merged volumes that have a part of what a version names, and may or may not have enough.
    pub fn unchecked_for(&self, version: &Version) -> Vec<&Volume> {
        let merged = version
            .volumes
            .iter()
            .filter_map(|name| self.merged_into.get(name));
        let origins = BTreeSet::from_iter(merged.flatten());

        let entries = origins
            .into_iter()
            .filter_map(|&origin| self.serving(origin));
        let volumes = entries.map(|entry| &entry.volume);
        volumes
            .filter(|volume| self.resolution(volume, version).is_none())
            .collect()
    }

    /// A thief of the key can say that any bytes are a merge, so only this catalog's own free anything.
    pub fn is_trusted(&self, volume: &Volume) -> bool {
        volume.merged.is_none() || self.checks.own.contains(&volume.origin())
    }

    /// The volume from which a version gets what it names so.
    pub fn holder(&self, version: &Version, name: Id) -> Option<&VolumeEntry> {
        let preference = |entry: &&VolumeEntry| {
            let rank = entry.rank();
            Preference {
                is_finished: rank.is_finished,
                suffices: self.suffices(&entry.volume, version, name),
                is_not_lost: rank.is_not_lost,
                has_enough: rank.has_enough,
                is_kept: rank.is_kept,
                is_trusted: self.is_trusted(&entry.volume),
                depth: Reverse(entry.volume.depth()),
                id: rank.id,
            }
        };

        let best = self.having(name).max_by_key(preference)?;
        self.suffices(&best.volume, version, name).then_some(best)
    }

    /// The volumes that a version uses, each once. What no known volume holds is left out.
    pub fn holders(&self, version: &Version) -> Vec<&VolumeEntry> {
        let mut seen = HashSet::new();
        let all = version
            .volumes
            .iter()
            .filter_map(|&name| self.holder(version, name));
        all.filter(|entry| seen.insert(entry.volume.id)).collect()
    }

    /// The same, if nothing is left out.
    pub fn all_holders(&self, version: &Version) -> Option<Vec<&VolumeEntry>> {
        let is_held = |&name: &Id| self.holder(version, name).is_some();
        version
            .volumes
            .iter()
            .all(is_held)
            .then(|| self.holders(version))
    }

    /// The volumes that kept versions use in place of this one, because of a merge.
    pub fn successors(&self, volume: &Volume) -> Vec<&VolumeEntry> {
        let origins = self.successors.get(&volume.origin()).into_iter().flatten();
        origins.filter_map(|&origin| self.serving(origin)).collect()
    }

    /// Whether a kept version uses its bytes, under this layout or another.
    pub fn is_needed(&self, volume: &Volume) -> bool {
        self.needed.contains(&volume.origin())
    }

    pub fn role(&self, entry: &VolumeEntry) -> Role {
        let origin = entry.volume.origin();
        let serves = self.serving.get(&origin) == Some(&entry.volume.id);
        let is_needed = self.is_needed(&entry.volume);
        let was_removed = || {
            let is_named = entry
                .volume
                .names()
                .any(|name| self.named_by_removed.contains(&name));
            is_named
                || self
                    .serving(origin)
                    .is_some_and(|serving| serving.mark.is_some())
        };

        if entry.unfinished {
            Role::Unfinished
        } else if !is_needed && self.successors.contains_key(&origin) {
            Role::Superseded
        } else if !is_needed && was_removed() {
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

    /// The removed versions that name a volume or a part of it, with their marks.
    pub fn removed_with<'a>(
        &'a self,
        volume: &Volume,
    ) -> impl Iterator<Item = (&'a Version, Mark)> {
        let removed = self
            .versions
            .iter()
            .filter_map(|entry| Some((&entry.version, entry.mark?)));
        removed.filter(|(version, _)| version.volumes.iter().any(|&name| volume.has_name(name)))
    }

    /// Whether a version that was retired, and is to stay restorable for now, names it.
    pub fn is_held(&self, volume: &Volume) -> bool {
        self.removed_with(volume).any(|(version, mark)| {
            mark.authority == Authority::Conditional && self.checks.held.contains(&version.id)
        })
    }

    /// The versions that a merge has to keep whole, oldest first. A record on a node frees nothing, so
    /// those that only such a record has removed are among them.
    pub fn protected(&self) -> Vec<&Version> {
        let is_protected = |entry: &&VersionEntry| match entry.mark {
            None => true,
            Some(mark) => mark.authority == Authority::Hearsay && self.has_all_of(&entry.version),
        };
        self.versions
            .iter()
            .filter(is_protected)
            .map(|entry| &entry.version)
            .collect()
    }

    /// Whether the nodes still hold all the volumes of a version.
    pub fn has_all_of(&self, version: &Version) -> bool {
        let holders = self.all_holders(version);
        holders.is_some_and(|all| all.iter().all(|entry| !entry.replicas.is_empty()))
    }
}
