//! The merges that are due in one archive, and why others are not done.

use std::collections::{BTreeSet, HashMap, HashSet};

use common::{FileCount, Version};
use por::Scheme;
use proto::{Id, PeerId, limits};
use snapshot::Time;

use super::grouping::{Cause, Item, Rules};
use super::leftovers::tangles;
use super::usage::{Live, Usage};
use crate::holdings::{Holdings, ReplicaEntry, Role, VolumeEntry};
use crate::keeping::Way;
use crate::node::Node;
use crate::volume::Volume;

/// The volumes that could be merged further and may stay: of one kind, of all kinds, and at least.
pub(super) const ALLOWANCE: usize = 10;
const TOTAL_ALLOWANCE: usize = 12;
const LEAST_ALLOWANCE: usize = 3;

/// A node that cannot delete keeps what is merged, so there no volume is made larger than this. Half
/// of it is about what a volume costs to audit for a year.
const APPEND_ONLY_BYTES: u64 = 64 << 20;

/// The files of a mirror that one volume can have.
pub(super) const LISTABLE: FileCount = FileCount {
    files: limits::MIRROR_FILES as u64,
    name_bytes: limits::MIRROR_NAME_BYTES as u64,
    largest: 0,
};

/// What may be merged.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// The most in a merged volume, and in one that is spread. Zero if nothing is to be merged.
    pub bytes: u64,
    pub spread_bytes: u64,
    /// Even volumes that a grant may name.
    pub includes_public: bool,
    /// A merge by another home that was made since may still be under way.
    pub settled_before: Time,
    pub now: Time,
}

/// Some volumes that are to become one.
#[derive(Clone, Debug)]
pub struct Plan {
    /// Those whose bytes can best be trusted come first, and then the largest.
    pub sources: Vec<Volume>,
    /// Leftovers that cannot be read, and go with them.
    pub discards: Vec<Volume>,
    pub cause: Cause,
    /// Of the new volume, about.
    pub bytes: u64,
    /// Those to choose from.
    pub nodes: Vec<PeerId>,
    /// Rotated disks that are absent, and get the new volume when they are back.
    pub awaited: Vec<PeerId>,
    /// None of them is append-only.
    pub can_free: bool,
}

/// Why volumes stay as they are.
#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    TurnedOff,
    TooLarge,
    MayBeGranted,
    AppendOnly(String),
    NodeAway(String),
    NeedsRepair,
    /// A mirror has not been proven to hold the newest adoption.
    Lagging,
    /// A version that is out of sight may need any of their bytes.
    UnseenVersion,
    /// So many versions were removed by another catalog, which frees nothing here.
    HiddenVersions(usize),
}

#[derive(Default)]
pub struct Outlook {
    pub plans: Vec<Plan>,
    pub obstacle: Option<Obstacle>,
}

pub struct Planner<'a> {
    /// Of one archive.
    pub holdings: &'a Holdings,
    pub nodes: &'a HashMap<PeerId, &'a Node>,
    pub usage: Option<&'a Usage>,
    pub terms: Terms,
}

/// Volumes merge only with their own kind.
#[derive(Clone, PartialEq)]
struct Kind {
    scheme: Scheme,
    parity: u8,
    copies: u8,
    way: Way,
    /// Where only whole volumes can be read, an index must not end up among the data.
    holds_indexes: bool,
    /// The nodes that it has to keep to. Empty if any that has such a volume will do.
    nodes: Vec<PeerId>,
}

struct Class<'a> {
    kind: Kind,
    members: Vec<&'a VolumeEntry>,
}

fn holding_nodes<'a>(entries: impl IntoIterator<Item = &'a VolumeEntry>) -> Vec<PeerId> {
    let replicas = entries.into_iter().flat_map(VolumeEntry::counting);
    BTreeSet::from_iter(replicas.map(|one| one.replica.node))
        .into_iter()
        .collect()
}

impl<'a> Planner<'a> {
    pub fn outlook(&self) -> Outlook {
        let mut outlook = Outlook::default();
        let tangles = tangles(self.holdings, |entry| self.can_be_deleted(entry));
        let tangled = HashSet::from_iter(tangles.iter().flatten().map(|entry| entry.volume.id));

        for tangle in &tangles {
            match self.untangle(tangle) {
                Ok(plan) => outlook.plans.extend(plan),
                Err(obstacle) => outlook.obstacle = Some(obstacle),
            }
        }

        let classes = self.classes(&tangled);
        let allowance = (TOTAL_ALLOWANCE / classes.len().max(1)).clamp(LEAST_ALLOWANCE, ALLOWANCE);
        for class in &classes {
            let plans = self.plans(class, allowance);
            if plans.is_empty() && outlook.obstacle.is_none() {
                outlook.obstacle = self.obstacle_in(class, allowance);
            }
            outlook.plans.extend(plans);
        }

        outlook.obstacle = outlook.obstacle.or_else(|| self.hidden_versions());
        outlook
    }

    fn is_excused(&self, node: PeerId) -> bool {
        self.nodes
            .get(&node)
            .is_some_and(|node| node.is_excused(self.terms.now))
    }

    /// Whether it has all its replicas but those that absent disks could take, and can be read without them.
    fn is_complete_for_now(&self, entry: &VolumeEntry) -> bool {
        let present = entry
            .counting()
            .filter(|one| !self.is_excused(one.replica.node))
            .count();
        let absent = self
            .nodes
            .keys()
            .filter(|&&node| self.is_excused(node))
            .count();
        present >= entry.volume.needed() && present + absent >= entry.volume.copies.into()
    }

    /// The absent disks that have these volumes or await them, as far as there is a copy for each.
    fn awaited_by(&self, sources: &[&VolumeEntry], nodes: &[PeerId]) -> Vec<PeerId> {
        let earlier = sources
            .iter()
            .flat_map(|entry| entry.volume.awaited())
            .copied();
        let mut awaited = BTreeSet::from_iter(
            holding_nodes(sources.iter().copied())
                .into_iter()
                .chain(earlier),
        );

        let copies = sources
            .first()
            .map_or(0, |entry| usize::from(entry.volume.copies));
        if nodes.len()
            + awaited
                .iter()
                .filter(|&&node| self.is_excused(node))
                .count()
            < copies
        {
            awaited.extend(self.nodes.keys());
        }
        let spare = copies.saturating_sub(sources.first().map_or(0, |entry| entry.volume.needed()));
        awaited
            .into_iter()
            .filter(|&node| self.is_excused(node))
            .take(spare)
            .collect()
    }

    fn can_be_deleted(&self, entry: &VolumeEntry) -> bool {
        let nodes = entry
            .replicas
            .iter()
            .filter_map(|one| self.nodes.get(&one.replica.node));
        nodes.into_iter().any(|node| !node.contact.append_only)
    }

    fn append_only_node(&self, entries: &[&VolumeEntry]) -> Option<&'a Node> {
        let holders = holding_nodes(entries.iter().copied());
        holders
            .iter()
            .filter_map(|id| self.nodes.get(id).copied())
            .find(|node| node.contact.append_only)
    }

    /// While one is away the gate frees nothing, so a merge that is only for room would take more.
    fn unlisted_node(&self) -> Option<Obstacle> {
        let unlisted = self.nodes.values().filter(|node| {
            !node.reachable() && !node.is_excused(self.terms.now) || node.unsurveyed
        });
        unlisted
            .map(|node| node.name.clone())
            .min()
            .map(Obstacle::NodeAway)
    }

    /// Those that only a record has removed, and that merged volumes are kept whole for.
    fn hidden_versions(&self) -> Option<Obstacle> {
        let is_merged = |version: &&Version| {
            self.holdings
                .holders(version)
                .iter()
                .any(|entry| entry.volume.merged.is_some())
        };
        let kept = HashSet::<Id>::from_iter(self.holdings.kept().iter().map(|version| version.id));
        let hidden = self
            .holdings
            .protected()
            .into_iter()
            .filter(|version| !kept.contains(&version.id));

        let count = hidden.filter(is_merged).count();
        (count > 0).then_some(Obstacle::HiddenVersions(count))
    }

    /// Under `--sync` the others are left to the next adoption.
    fn is_known_to_be_whole(&self, entry: &VolumeEntry) -> bool {
        let is_measured = self
            .usage
            .is_some_and(|usage| usage.is_current(self.holdings));
        is_measured && self.item(entry).live.bytes >= entry.volume.length()
    }

    fn item(&self, entry: &VolumeEntry) -> Item {
        let volume = &entry.volume;
        let measured = self
            .usage
            .and_then(|usage| usage.volumes.get(&volume.origin()));
        Item {
            id: volume.id,
            length: volume.length(),
            live: measured.copied().unwrap_or(Live::all_of(volume)),
            names: volume.names().count(),
        }
    }

    /// A volume keeps to the nodes that were named for the newest version that uses it. Mirrors that
    /// only older versions use are about to go.
    fn classes(&self, tangled: &HashSet<Id>) -> Vec<Class<'a>> {
        let kept = self.holdings.kept();
        let heads = kept.iter().filter(|version| version.has_an_index_volume());
        let heads = HashSet::<Id>::from_iter(heads.map(|version| version.head()));

        let mut seen = tangled.clone();
        let mut classes: Vec<Class> = Vec::new();
        for (age, version) in kept.iter().rev().enumerate() {
            if version.adopted && age > 0 {
                break;
            }

            for entry in self.holdings.holders(version) {
                if !seen.insert(entry.volume.id) || self.holdings.role(entry) != Role::Serving {
                    continue;
                }

                if version.synced && (kept.len() > 1 || !self.is_known_to_be_whole(entry)) {
                    continue;
                }

                let is_index = entry.volume.is_index || heads.contains(&entry.volume.origin());
                let kind = self.kind(entry, is_index, &version.on);
                match classes.iter_mut().find(|class| class.kind == kind) {
                    Some(class) => class.members.push(entry),
                    None => classes.push(Class {
                        kind,
                        members: vec![entry],
                    }),
                }
            }
        }
        classes
    }

    fn kind(&self, entry: &VolumeEntry, is_index: bool, named: &[PeerId]) -> Kind {
        let volume = &entry.volume;
        let is_read_whole = volume.way.shares_needed().is_some() || volume.scheme.has_sentinels();
        let is_usable = |id: &PeerId| self.nodes.get(id).is_some_and(|node| !node.draining);
        let keeps_to_named = named.iter().all(is_usable)
            && entry
                .counting()
                .all(|one| named.contains(&one.replica.node));

        let nodes = match self.append_only_node(&[entry]) {
            Some(_) => holding_nodes([entry]),
            None if keeps_to_named => named.to_vec(),
            None => Vec::new(),
        };
        Kind {
            scheme: volume.scheme,
            parity: volume.geometry.parity,
            copies: volume.copies,
            way: volume.way.for_data(0),
            holds_indexes: is_index && is_read_whole,
            nodes,
        }
    }

    /// As they would be if nothing stood in the way.
    fn natural_rules(&self, class: &Class, allowance: usize) -> Rules {
        let Kind { scheme, way, .. } = &class.kind;
        let is_mirror = matches!(way, Way::Mirrors(_));

        let kept = self.holdings.kept();

        Rules {
            bytes: match way.shares_needed() {
                Some(_) => scheme.largest_volume().min(self.terms.spread_bytes),
                None => scheme.largest_volume(),
            },
            files: is_mirror.then_some(LISTABLE),
            allowance,
            compacts: !is_mirror,
            has_removals: kept
                .last()
                .is_some_and(|newest| newest.number as usize > kept.len()),
        }
    }

    fn rules(&self, class: &Class, allowance: usize) -> Rules {
        let mut rules = self.natural_rules(class, allowance);
        rules.bytes = rules.bytes.min(self.terms.bytes);
        rules.compacts &= self.unlisted_node().is_none();

        if self.append_only_node(&class.members).is_some() {
            rules.bytes = rules.bytes.min(APPEND_ONLY_BYTES);
            rules.compacts = false;
        }
        rules
    }

    fn plans(&self, class: &Class, allowance: usize) -> Vec<Plan> {
        let rules = self.rules(class, allowance);
        let able = class
            .members
            .iter()
            .filter(|entry| self.hindrance(entry).is_none());
        let mut items = Vec::from_iter(able.map(|entry| self.item(entry)));

        let mut plans = Vec::new();
        while let Some(group) = rules.choose(&items) {
            let chosen = HashSet::<Id>::from_iter(group.items.iter().map(|item| item.id));
            items.retain(|item| !chosen.contains(&item.id));

            let sources = Vec::from_iter(chosen.iter().map(|id| &self.holdings.volumes[id]));
            let mut plan = self.plan(sources, group.cause);
            if !class.kind.nodes.is_empty() {
                plan.nodes = class.kind.nodes.clone();
                plan.nodes.retain(|&node| !self.is_excused(node));
            }
            plans.push(plan);
        }
        plans
    }

    fn plan(&self, mut sources: Vec<&VolumeEntry>, cause: Cause) -> Plan {
        sources.sort_by_key(|entry| {
            let volume = &entry.volume;
            let doubt = if cause == Cause::Unfinished {
                (!self.holdings.is_trusted(volume), volume.depth())
            } else {
                (false, 0)
            };
            (
                doubt,
                std::cmp::Reverse(volume.length()),
                volume.number,
                volume.id,
            )
        });

        let serving = sources
            .iter()
            .filter(|entry| self.holdings.is_needed(&entry.volume));
        let mut nodes = holding_nodes(serving.clone().copied());
        nodes.retain(|&node| !self.is_excused(node));

        Plan {
            awaited: self.awaited_by(&sources, &nodes),
            bytes: serving.map(|entry| self.item(entry).live.bytes).sum(),
            nodes,
            sources: sources.iter().map(|entry| entry.volume.clone()).collect(),
            discards: Vec::new(),
            can_free: self.append_only_node(&sources).is_none(),
            cause,
        }
    }

    fn obstacle_in(&self, class: &Class, allowance: usize) -> Option<Obstacle> {
        let items = Vec::from_iter(class.members.iter().map(|entry| self.item(entry)));
        let wanted = self.natural_rules(class, allowance).choose(&items)?;

        let mut entries = wanted
            .items
            .iter()
            .map(|item| &self.holdings.volumes[&item.id]);
        let append_only = self.append_only_node(&class.members);
        entries
            .find_map(|entry| self.hindrance(entry))
            .or(append_only.map(|node| Obstacle::AppendOnly(node.name.clone())))
            .or(self.unlisted_node())
            .or(Some(Obstacle::TooLarge))
    }

    /// Why a volume that serves cannot be merged just now. Repairs come first.
    fn hindrance(&self, entry: &VolumeEntry) -> Option<Obstacle> {
        let volume = &entry.volume;
        if self.terms.bytes == 0 {
            return Some(Obstacle::TurnedOff);
        }
        if volume.scheme.is_public() && !self.terms.includes_public {
            return Some(Obstacle::MayBeGranted);
        }
        if !self.holdings.unseen.is_empty() {
            return Some(Obstacle::UnseenVersion);
        }
        if entry.lost || !self.is_complete_for_now(entry) {
            let absent = entry
                .counting()
                .find(|one| self.is_excused(one.replica.node));
            let absent = absent.and_then(|one| self.nodes.get(&one.replica.node));
            return Some(absent.map_or(Obstacle::NeedsRepair, |node| {
                Obstacle::NodeAway(node.name.clone())
            }));
        }

        let mut present = entry
            .counting()
            .filter(|one| !self.is_excused(one.replica.node));
        present.find_map(|one| {
            let node = self.nodes.get(&one.replica.node)?;
            if !node.reachable() {
                Some(Obstacle::NodeAway(node.name.clone()))
            } else if volume.keeping().is_catching_up(&one.evidence) {
                Some(Obstacle::Lagging)
            } else {
                let is_unsound = node.draining || one.evidence.damaged || one.evidence.is_failed();
                is_unsound.then_some(Obstacle::NeedsRepair)
            }
        })
    }

    fn untangle(&self, tangle: &[&'a VolumeEntry]) -> Result<Option<Plan>, Obstacle> {
        self.unlisted_node().map_or(Ok(()), Err)?;

        let is_recent = |entry: &&VolumeEntry| {
            let made = entry.volume.merged.as_ref().map(|merger| merger.made);
            !self.holdings.is_trusted(&entry.volume) && made >= Some(self.terms.settled_before)
        };
        if tangle.iter().any(is_recent) {
            return Ok(None);
        }

        let mut sources = Vec::new();
        let mut discards = Vec::new();
        for &entry in tangle {
            let is_sound = |one: &&ReplicaEntry| !one.evidence.is_failed();
            let can_be_read =
                !entry.lost && entry.counting().filter(is_sound).count() >= entry.volume.needed();

            if self.holdings.is_needed(&entry.volume) {
                self.hindrance(entry).map_or(Ok(()), Err)?;
            } else if !can_be_read {
                discards.push(entry.volume.clone());
                continue;
            }
            sources.push(entry);
        }

        let plan = Plan {
            discards,
            ..self.plan(sources, Cause::Unfinished)
        };
        if plan.bytes > self.terms.bytes {
            return Err(Obstacle::TooLarge);
        }
        Ok(Some(plan).filter(|plan| !plan.sources.is_empty()))
    }
}

impl std::fmt::Display for Obstacle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Obstacle::TurnedOff => write!(f, "`merge_size` is off"),
            Obstacle::TooLarge => {
                write!(
                    f,
                    "the result would be larger than `merge_size` or `volume_size` allows"
                )
            }
            Obstacle::MayBeGranted => write!(
                f,
                "a grant may name its sw-public volumes; `holdfast repair --merge-public` merges them, \
                 and they then need a new grant"
            ),
            Obstacle::AppendOnly(node) => {
                write!(
                    f,
                    "node {node:?} is append-only, so only small volumes merge there"
                )
            }
            Obstacle::NodeAway(node) => write!(f, "node {node:?} is away"),
            Obstacle::NeedsRepair => write!(f, "some of its volumes have to be repaired first"),
            Obstacle::Lagging => write!(f, "a mirror has not caught up with the last adoption"),
            Obstacle::HiddenVersions(count) => write!(
                f,
                "they hold {count} versions that another catalog removed; `holdfast ls --removed` lists \
                 those, and `holdfast rm --version` frees each"
            ),
            Obstacle::UnseenVersion => {
                write!(f, "one of its versions is on no node that has answered")
            }
        }
    }
}
