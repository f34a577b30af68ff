//! The gate's judgement. Only this module can make a permit, and nothing is deleted without one.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::RangeInclusive;

use common::{Result, Version};
use proto::{Id, PeerId};
use snapshot::Time;

use crate::evidence::Evidence;
use crate::holdings::{Authority, Holdings, Mark, ReplicaEntry, Role, VolumeEntry};
use crate::node::Node;
use crate::retention;

/// Allows one replica to be deleted from its node.
#[must_use]
pub struct ReplicaPermit {
    replica: Id,
    node: PeerId,
    bytes: u64,
}

impl ReplicaPermit {
    pub fn replica(&self) -> Id {
        self.replica
    }

    pub fn node(&self) -> PeerId {
        self.node
    }

    /// What the node gains.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

/// Allows the rescue file of one volume to be deleted.
#[must_use]
pub struct RescuePermit(Id);

impl RescuePermit {
    pub fn volume(&self) -> Id {
        self.0
    }
}

/// Allows a node to be forgotten.
#[must_use]
pub struct NodePermit(PeerId);

impl NodePermit {
    /// The user's way past the gate.
    pub fn forced(node: PeerId) -> NodePermit {
        NodePermit(node)
    }

    pub fn node(&self) -> PeerId {
        self.0
    }
}

/// Why something is kept for now.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// This node has not been listed since the removal, and may hold a version that needs it.
    Unlisted(String),
    /// A version that was stored at this time needs it, and has not been found.
    Unseen(Time),
    /// What is to stay has not been proven to restore.
    Unproven,
    /// This rotated disk has yet to get what takes its place.
    Behind(String),
}

/// What counts as fresh evidence.
#[derive(Clone, Debug)]
pub struct Freshness {
    /// When a round must have begun.
    pub span: RangeInclusive<Time>,
    /// Replicas that their nodes no longer list.
    pub vanished: HashSet<Id>,
    /// Rotated disks that are absent, and may be.
    pub excused: HashSet<PeerId>,
}

impl Freshness {
    /// Whether a replica's certificate is fresh, and nothing has gone wrong since.
    pub fn covers(&self, evidence: &Evidence) -> bool {
        evidence
            .certificate
            .is_some_and(|certificate| self.span.contains(&certificate.at))
            && !evidence.is_failed()
            && evidence.hindrance.is_none()
    }

    pub fn proves(&self, entry: &ReplicaEntry) -> bool {
        self.covers(&entry.evidence)
            && entry.mark.is_none()
            && !self.vanished.contains(&entry.replica.id)
    }

    /// How many proven replicas of those that are `counted` add to the volume's safety.
    fn count(&self, entry: &VolumeEntry, counted: impl Fn(&ReplicaEntry) -> bool) -> usize {
        let proven = entry
            .replicas
            .iter()
            .filter(|one| self.proves(one) && counted(one));
        let proven = Vec::from_iter(proven.map(|one| &one.replica));
        entry.volume.keeping().count_distinct(&proven)
    }

    pub fn restores(&self, entry: &VolumeEntry) -> bool {
        !entry.lost && self.count(entry, |_| true) >= entry.volume.needed()
    }

    /// Whether it has all its wanted replicas, with no damage known.
    pub fn is_complete(&self, entry: &VolumeEntry) -> bool {
        !entry.lost && self.count(entry, |one| !one.evidence.damaged) >= entry.volume.copies.into()
    }

    /// The same, but for the replicas that absent disks have or could take.
    pub fn is_complete_for_now(&self, entry: &VolumeEntry) -> bool {
        let absent = self
            .excused
            .iter()
            .filter(|&&node| entry.volume.keeping().fits_on(node))
            .count();
        let sound = self.count(entry, |one| !one.evidence.damaged);
        !entry.lost
            && sound >= entry.volume.needed()
            && sound + absent >= entry.volume.copies.into()
    }

    /// Whether a `successor` is complete, or as safe on the nodes that are present as the `old` volume.
    fn can_succeed(&self, successor: &VolumeEntry, old: &VolumeEntry) -> bool {
        let present = old
            .counting()
            .filter(|one| !self.excused.contains(&one.replica.node))
            .count();
        self.is_complete(successor)
            || self.is_complete_for_now(successor)
                && self.count(successor, |one| !one.evidence.damaged) >= present
    }
}

/// What the gate allows, and why not more.
#[derive(Default)]
pub struct Ruling {
    pub replicas: Vec<ReplicaPermit>,
    pub rescues: Vec<RescuePermit>,
    pub doubts: BTreeSet<Doubt>,
}

/// Something that this catalog has dropped, and that may be freed.
pub struct Candidate<'a> {
    pub volume: &'a VolumeEntry,
    pub ground: Ground<'a>,
    /// Those of its replicas that would go.
    pub replicas: Vec<&'a ReplicaEntry>,
    /// Whether a rescue file would.
    pub rescue: bool,
}

pub enum Ground<'a> {
    /// No version needs the volume. Those of the `conditional` removals did.
    Unneeded {
        mark: Mark,
        conditional: Vec<&'a Version>,
    },
    /// This other volume has the same bytes.
    Superseded(&'a VolumeEntry),
    /// It was merged, or is a merge that never took over. The kept versions use its `successors`, and
    /// those of the `conditional` removals may have had no other place.
    Merged {
        mark: Mark,
        successors: Vec<&'a VolumeEntry>,
        conditional: Vec<&'a Version>,
    },
    /// The volume has other replicas.
    Spare,
    /// This process made it a moment ago, from data that it had read and checked.
    Withdrawn,
}

/// What could be freed, if the evidence allows. The `rescued` volumes have rescue files.
pub fn candidates<'a>(holdings: &'a Holdings, rescued: &[Id]) -> Vec<Candidate<'a>> {
    let mut candidates = Vec::new();
    for volume in holdings.volumes.values() {
        let rescue = rescued.contains(&volume.volume.id);
        if let Some(ground) = ground_for(holdings, volume) {
            candidates.push(Candidate {
                volume,
                ground,
                replicas: volume.replicas.iter().collect(),
                rescue,
            });
            continue;
        }

        let is_active = holdings.role(volume).is_active();
        for replica in &volume.replicas {
            let ground = match replica.mark {
                Some(Mark {
                    authority: Authority::Forced,
                    ..
                }) => Ground::Withdrawn,
                Some(_) if is_active => Ground::Spare,
                _ => continue,
            };
            candidates.push(Candidate {
                volume,
                ground,
                replicas: vec![replica],
                rescue: false,
            });
        }

        if rescue && is_active {
            candidates.push(Candidate {
                volume,
                ground: Ground::Spare,
                replicas: Vec::new(),
                rescue,
            });
        }
    }
    candidates
}

/// Why a whole volume could be freed.
pub fn ground_for<'a>(holdings: &'a Holdings, entry: &'a VolumeEntry) -> Option<Ground<'a>> {
    let mark = entry.mark.filter(|_| entry.is_ours_to_free())?;
    let serves_its_origin = holdings
        .serving(entry.volume.origin())
        .is_some_and(|serving| serving.volume.id == entry.volume.id);
    if serves_its_origin && holdings.is_held(&entry.volume) {
        return None;
    }

    let successors = holdings.successors(&entry.volume);
    let is_merged_away = !successors.is_empty() && !holdings.is_needed(&entry.volume);

    match holdings.role(entry) {
        Role::Superseded if mark.authority == Authority::Forced => Some(Ground::Withdrawn),
        Role::Superseded if is_merged_away => ground_of_a_merge(holdings, entry, mark, successors),
        Role::Superseded => holdings
            .serving(entry.volume.origin())
            .map(Ground::Superseded),
        Role::Hidden => {
            let conditional = conditional(holdings.removed_with(&entry.volume))?;
            Some(Ground::Unneeded { mark, conditional })
        }
        Role::Serving | Role::Stray | Role::Unfinished => None,
    }
}

/// Those of the removals that need cover. `None` if one is only hearsay.
fn conditional<'a>(removed: impl Iterator<Item = (&'a Version, Mark)>) -> Option<Vec<&'a Version>> {
    let mut conditional = Vec::new();
    for (version, removal) in removed {
        match removal.authority {
            Authority::Hearsay => return None,
            Authority::Conditional => conditional.push(version),
            Authority::Outright | Authority::Forced => {}
        }
    }
    Some(conditional)
}

/// Some home may be about to free a successor that is marked, and be counting on this volume.
fn ground_of_a_merge<'a>(
    holdings: &'a Holdings,
    entry: &'a VolumeEntry,
    mark: Mark,
    successors: Vec<&'a VolumeEntry>,
) -> Option<Ground<'a>> {
    let will_stay = |one: &&VolumeEntry| one.mark.is_none() && holdings.is_trusted(&one.volume);
    if !successors.iter().all(will_stay) {
        return None;
    }

    let would_suffer = |(version, _): &(&Version, Mark)| {
        let mut names = version
            .volumes
            .iter()
            .filter(|&&name| entry.volume.has_name(name));
        let stays = |&name: &Id| {
            holdings
                .holder(version, name)
                .as_ref()
                .is_some_and(will_stay)
        };
        holdings.has_all_of(version) && !names.all(stays)
    };
    let conditional = conditional(holdings.removed_with(&entry.volume).filter(would_suffer))?;

    Some(Ground::Merged {
        mark,
        successors,
        conditional,
    })
}

/// One archive at one moment, after the nodes were told of its marks and then listed.
pub struct Hearing<'a> {
    pub holdings: &'a Holdings,
    pub nodes: &'a [Node],
    pub freshness: &'a Freshness,
}

impl Hearing<'_> {
    pub fn restores(&self, version: &Version) -> bool {
        let holders = self.holdings.all_holders(version);
        holders.is_some_and(|all| all.iter().all(|entry| self.freshness.restores(entry)))
    }

    pub fn rule(&self, candidates: &[Candidate]) -> Result<Ruling> {
        let mut ruling = Ruling::default();
        for candidate in candidates {
            let doubts = self.doubts(candidate)?;
            if !doubts.is_empty() {
                ruling.doubts.extend(doubts);
                continue;
            }

            let volume = &candidate.volume.volume;
            ruling
                .rescues
                .extend(candidate.rescue.then_some(RescuePermit(volume.id)));
            for entry in &candidate.replicas {
                let node = entry.replica.node;
                match self.disk_that_lags(candidate, node) {
                    Some(disk) => drop(ruling.doubts.insert(Doubt::Behind(disk.name.clone()))),
                    None => ruling.replicas.push(ReplicaPermit {
                        replica: entry.replica.id,
                        node,
                        bytes: volume.stored_bytes(),
                    }),
                }
            }
        }
        Ok(ruling)
    }

    /// A rotated disk keeps its old volumes for as long as a new one that lacks a replica is not certified
    /// there. So it always has some version whole.
    fn disk_that_lags(&self, candidate: &Candidate, node: PeerId) -> Option<&Node> {
        let is_replaced = match &candidate.ground {
            Ground::Unneeded { mark, .. } => mark.authority == Authority::Conditional,
            Ground::Superseded(_) | Ground::Merged { .. } => true,
            Ground::Spare | Ground::Withdrawn => false,
        };
        let disk = self.nodes.iter().find(|one| {
            one.id == node && one.setup.away.is_some() && !one.draining && is_replaced
        })?;

        let is_owed =
            |entry: &VolumeEntry| match entry.counting().find(|one| one.replica.node == node) {
                Some(one) => one.evidence.certificate.is_none(),
                None => {
                    entry.volume.keeping().fits_on(node)
                        && entry.counting().count() < entry.volume.copies.into()
                }
            };
        self.holdings
            .in_role(Role::Serving)
            .any(is_owed)
            .then_some(disk)
    }

    fn doubts(&self, candidate: &Candidate) -> Result<Vec<Doubt>> {
        let unless = |proven: bool| Vec::from_iter((!proven).then_some(Doubt::Unproven));
        Ok(match &candidate.ground {
            Ground::Withdrawn => Vec::new(),
            Ground::Unneeded { mark, .. } if mark.authority == Authority::Forced => Vec::new(),
            Ground::Superseded(successor) => {
                unless(self.freshness.can_succeed(successor, candidate.volume))
            }
            Ground::Merged {
                mark,
                successors,
                conditional,
            } => {
                let mut doubts = self.unseen_needs(candidate.volume, *mark);
                if doubts.is_empty() {
                    let is_complete = successors
                        .iter()
                        .all(|one| self.freshness.can_succeed(one, candidate.volume));
                    doubts = unless(is_complete && self.are_covered(conditional)?);
                }
                doubts
            }
            Ground::Spare => unless(self.can_spare(candidate)),
            Ground::Unneeded { mark, conditional } => {
                let mut doubts = self.unseen_needs(candidate.volume, *mark);
                if doubts.is_empty() {
                    doubts = unless(self.are_covered(conditional)?);
                }
                doubts
            }
        })
    }

    /// What stands against the belief that no version which this catalog has not seen needs a volume.
    pub fn unseen_needs(&self, entry: &VolumeEntry, mark: Mark) -> Vec<Doubt> {
        let unlisted = self.nodes.iter().filter(|node| {
            node.unsurveyed || node.told < mark.serial && !self.freshness.excused.contains(&node.id)
        });
        let needing = self.holdings.unseen.iter().filter(|notice| {
            notice
                .volumes
                .iter()
                .any(|&name| entry.volume.has_name(name))
        });

        let nodes = unlisted.map(|node| Doubt::Unlisted(node.name.clone()));
        nodes
            .chain(needing.map(|notice| Doubt::Unseen(notice.created)))
            .collect()
    }

    fn are_covered(&self, removed: &[&Version]) -> Result<bool> {
        let staying = self.holdings.kept();
        for version in removed {
            if retention::cover(version, &staying, &|other| Ok(self.restores(other)))?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A replica can be spared if the volume is complete without it, or has a proven replacement.
    fn can_spare(&self, candidate: &Candidate) -> bool {
        let entry = candidate.volume;
        let is_replaced = |old: &&ReplicaEntry| {
            let mut proven = entry
                .replicas
                .iter()
                .filter(|new| self.freshness.proves(new));
            proven.any(|new| new.replica.replaces == Some(old.replica.id))
        };
        self.freshness.is_complete(entry)
            || self.freshness.restores(entry) && candidate.replicas.iter().any(is_replaced)
    }

    /// The volumes that must restore without `node`, since it holds them in some form.
    pub fn depending_on(holdings: &Holdings, node: PeerId) -> Vec<&VolumeEntry> {
        let is_there =
            |entry: &&VolumeEntry| entry.replicas.iter().any(|one| one.replica.node == node);
        let there = holdings.volumes.values().filter(is_there);
        let origins = BTreeSet::from_iter(there.map(|entry| entry.volume.origin()));

        let serving = origins
            .into_iter()
            .filter_map(|origin| holdings.serving(origin));

        let mut depending = BTreeMap::new();
        for entry in serving {
            for one in holdings
                .successors(&entry.volume)
                .into_iter()
                .chain([entry])
            {
                if holdings.role(one).is_active() {
                    depending.insert(one.volume.id, one);
                }
            }
        }
        depending.into_values().collect()
    }

    /// Allows `node` to be forgotten, or gives a volume that might not restore without it.
    pub fn without(&self, node: PeerId) -> std::result::Result<NodePermit, &VolumeEntry> {
        let is_endangered = |entry: &&VolumeEntry| {
            let elsewhere = self.freshness.count(entry, |one| one.replica.node != node);
            entry.lost || elsewhere < entry.volume.needed()
        };
        let endangered = Hearing::depending_on(self.holdings, node)
            .into_iter()
            .find(is_endangered);
        endangered.map_or(Ok(NodePermit(node)), Err)
    }
}
