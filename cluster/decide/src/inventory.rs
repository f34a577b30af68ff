//! The whole fleet, or one volume of it, at one moment.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use proto::{Id, PeerId};

use crate::holdings::{Checks, Holdings, ReplicaEntry, VolumeEntry};
use crate::keeping::Held;
use crate::node::Node;
use crate::plan::{Need, Review};
use crate::policy::{Now, Policy};

pub struct Inventory {
    pub now: Now,
    pub nodes: Vec<Node>,
    pub holdings: Holdings,
    /// The volumes under review, in the order of their ids.
    reviewed: Vec<Id>,
    /// By the ids that versions name: what a node that answers has in a replica that does not count.
    reserves: HashSet<Id>,
    node_index: HashMap<PeerId, usize>,
}

impl Inventory {
    /// Reviews every volume that is not half-made, removed or superseded.
    pub fn of_all(now: Now, nodes: Vec<Node>, holdings: Holdings) -> Inventory {
        let active = holdings
            .volumes
            .values()
            .filter(|entry| holdings.role(entry).is_active());
        let reviewed = active.map(|entry| entry.volume.id).collect();
        Inventory::new(now, nodes, holdings, reviewed)
    }

    /// Reviews one volume, whatever its role. Its `lineage` is all the volumes with its bytes.
    pub fn of_one(now: Now, nodes: Vec<Node>, lineage: Vec<VolumeEntry>, volume: Id) -> Inventory {
        let volumes = lineage
            .into_iter()
            .map(|entry| (entry.volume.id, entry))
            .collect();
        let holdings = Holdings::new(Vec::new(), volumes, Vec::new(), Checks::default());
        Inventory::new(now, nodes, holdings, vec![volume])
    }

    fn new(now: Now, nodes: Vec<Node>, holdings: Holdings, reviewed: Vec<Id>) -> Inventory {
        let node_index: HashMap<PeerId, usize> = nodes
            .iter()
            .enumerate()
            .map(|(index, node)| (node.id, index))
            .collect();

        let answers = |one: &ReplicaEntry| {
            node_index
                .get(&one.replica.node)
                .is_some_and(|&index| nodes[index].reachable())
        };
        let has_reserve = |entry: &&VolumeEntry| {
            let is_idle = reviewed.binary_search(&entry.volume.id).is_err();
            entry
                .replicas
                .iter()
                .any(|one| (is_idle || one.mark.is_some()) && answers(one))
        };
        let with_reserves = holdings.volumes.values().filter(has_reserve);
        let reserves = with_reserves.map(|entry| entry.volume.origin()).collect();

        Inventory {
            now,
            nodes,
            holdings,
            reviewed,
            reserves,
            node_index,
        }
    }

    pub fn node(&self, id: PeerId) -> Option<&Node> {
        let index = *self.node_index.get(&id)?;
        Some(&self.nodes[index])
    }

    pub fn reviews(&self, policy: &Policy) -> impl Iterator<Item = Review<'_>> + use<'_> {
        let grace = policy.grace();
        let entries = self
            .reviewed
            .iter()
            .filter_map(|id| self.holdings.volumes.get(id));
        entries.map(move |entry| self.review(entry, grace))
    }

    /// Those of one `archive`, or of all.
    pub fn reviews_of<'a>(
        &'a self,
        archive: Option<&'a str>,
        policy: &Policy,
    ) -> impl Iterator<Item = Review<'a>> + use<'a> {
        let reviews = self.reviews(policy);
        reviews.filter(move |review| archive.is_none_or(|name| name == review.volume.archive))
    }

    fn review<'a>(&'a self, entry: &'a VolumeEntry, grace: Duration) -> Review<'a> {
        let held = entry.counting().filter_map(
            |ReplicaEntry {
                 replica, evidence, ..
             }| {
                let node = self.node(replica.node)?;
                Some(Held {
                    replica,
                    evidence,
                    node,
                })
            },
        );

        let mut awaited = Vec::from_iter(
            entry
                .volume
                .awaited()
                .iter()
                .filter_map(|&id| self.node(id)),
        );
        awaited.retain(|node| {
            !node.draining && entry.counting().all(|one| one.replica.node != node.id)
        });

        Review {
            volume: &entry.volume,
            held: held.collect(),
            awaited,
            now: self.now,
            grace,
            has_reserve: self.reserves.contains(&entry.volume.origin()),
        }
    }

    /// All that the volumes under review need, worst first. The `rescued` ones have rescue files.
    pub fn needs(&self, policy: &Policy, rescued: &[Id]) -> Vec<Need> {
        let mut needs = Vec::new();
        for review in self.reviews(policy) {
            let is_rescued = rescued.contains(&review.volume.id);
            needs.extend(review.needs(&self.nodes, is_rescued));
        }

        needs.sort_by_key(|need| (need.healthy, need.task));
        needs
    }
}
