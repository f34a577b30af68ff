//! The whole fleet, or one volume of it, read in one transaction.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use common::Result;
use wire::{Id, PeerId};

use super::sql::Tx;
use crate::decide::holdings::{Holdings, ReplicaEntry, VolumeEntry};
use crate::decide::plan::{Held, Review};
use crate::decide::rules::Now;
use crate::model::{Node, Volume};

pub(crate) struct Inventory {
    pub(crate) now: Now,
    pub(crate) nodes: Vec<Node>,
    pub(crate) holdings: Holdings,
    /// The volumes under review. Nothing that is half-made, removed or superseded is.
    reviewed: Vec<Id>,
    /// By the ids that versions name: what a node that answers has in a replica that does not count.
    reserves: HashSet<Id>,
    node_index: HashMap<PeerId, usize>,
}

impl Tx<'_> {
    pub(crate) fn inventory(&mut self) -> Result<Inventory> {
        let holdings = self.all_holdings()?;
        let active = holdings.volumes.values().filter(|entry| holdings.role(entry).is_active());
        let reviewed = active.map(|entry| entry.volume.id).collect();
        self.assemble(holdings, reviewed)
    }

    /// All nodes, and one volume, whatever its role.
    pub(crate) fn inventory_of(&mut self, volume: Id) -> Result<Inventory> {
        let origin = self.volume(volume)?.map_or(volume, |volume| volume.origin());
        let lineage = self.lineage(origin)?.into_iter().map(|entry| (entry.volume.id, entry));
        let holdings = Holdings::new(Vec::new(), BTreeMap::from_iter(lineage), Vec::new());
        self.assemble(holdings, vec![volume])
    }

    fn assemble(&mut self, holdings: Holdings, reviewed: Vec<Id>) -> Result<Inventory> {
        let nodes = self.nodes()?;
        let node_index: HashMap<PeerId, usize> =
            nodes.iter().enumerate().map(|(index, node)| (node.id, index)).collect();

        let answers = |one: &ReplicaEntry| {
            node_index.get(&one.replica.node).is_some_and(|&index| nodes[index].reachable())
        };
        let has_reserve = |entry: &&VolumeEntry| {
            let is_idle = reviewed.binary_search(&entry.volume.id).is_err();
            entry.replicas.iter().any(|one| (is_idle || one.mark.is_some()) && answers(one))
        };
        let with_reserves = holdings.volumes.values().filter(has_reserve);
        let reserves = with_reserves.map(|entry| entry.volume.origin()).collect();

        Ok(Inventory { now: self.now()?, nodes, holdings, reviewed, reserves, node_index })
    }

    /// Bytes that each node holds.
    pub(crate) fn stored_bytes(&mut self) -> Result<HashMap<PeerId, u64>> {
        let query = "SELECT node, volumes.record FROM replicas JOIN volumes ON volumes.id = volume";
        let mut stored = HashMap::new();
        for (node, volume) in
            self.all(query, &[], |row| Ok((row.text(0)?.parse().ok(), row.record::<Volume>(1)?)))?
        {
            node.into_iter()
                .for_each(|node| *stored.entry(node).or_default() += volume.stored_bytes());
        }
        Ok(stored)
    }
}

impl Inventory {
    pub(crate) fn node(&self, id: PeerId) -> Option<&Node> {
        Some(&self.nodes[*self.node_index.get(&id)?])
    }

    pub(crate) fn reviews(&self, grace: Duration) -> impl Iterator<Item = Review<'_>> {
        let entries = self.reviewed.iter().filter_map(|id| self.holdings.volumes.get(id));
        entries.map(move |entry| {
            let held = entry.counting().filter_map(|ReplicaEntry { replica, evidence, .. }| {
                Some(Held { replica, evidence, node: self.node(replica.node)? })
            });
            Review {
                volume: &entry.volume,
                held: held.collect(),
                now: self.now,
                grace,
                has_reserve: self.reserves.contains(&entry.volume.origin()),
            }
        })
    }
}
