//! The whole fleet, or one volume of it, read in one transaction.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use wire::{Id, PeerId};

use super::sql::Tx;
use crate::decide::evidence::Evidence;
use crate::decide::plan::{Held, Review};
use crate::decide::rules::Now;
use crate::error::Result;
use crate::model::{Node, Replica, Version, Volume};

/// Volumes of a put that has not finished are left out: nothing half-made counts.
pub(crate) struct Inventory {
    pub(crate) now: Now,
    pub(crate) nodes: Vec<Node>,
    pub(crate) volumes: BTreeMap<Id, Volume>,
    pub(crate) lost: HashSet<Id>,
    replicas: HashMap<Id, Vec<(Replica, Evidence)>>,
    node_index: HashMap<PeerId, usize>,
}

impl Tx<'_> {
    pub(crate) fn inventory(&mut self) -> Result<Inventory> {
        let finished =
            "SELECT record, lost FROM volumes WHERE id NOT IN (SELECT volume FROM unfinished)";
        let volumes = self.all(finished, &[], |row| Ok((row.record(0)?, row.int(1)? != 0)))?;
        let replicas = self.all("SELECT record, evidence FROM replicas", &[], |row| {
            Ok((row.record(0)?, row.record(1)?))
        })?;
        self.assemble(volumes, replicas)
    }

    /// All nodes, and one volume.
    pub(crate) fn inventory_of(&mut self, volume: Id) -> Result<Inventory> {
        let volumes = Vec::from_iter(self.volume(volume)?.map(|volume| (volume, false)));
        let replicas = self
            .replicas_of(volume)?
            .into_iter()
            .map(|(located, evidence)| (located.replica, evidence));
        self.assemble(volumes, replicas.collect())
    }

    fn assemble(
        &mut self,
        volumes: Vec<(Volume, bool)>,
        all: Vec<(Replica, Evidence)>,
    ) -> Result<Inventory> {
        let (nodes, mut replicas) = (self.nodes()?, HashMap::<Id, Vec<_>>::new());
        all.into_iter().for_each(|held| {
            replicas.entry(held.0.volume).or_insert_with(|| Vec::with_capacity(1)).push(held)
        });
        Ok(Inventory {
            now: self.now()?,
            node_index: nodes.iter().enumerate().map(|(index, node)| (node.id, index)).collect(),
            nodes,
            lost: volumes.iter().filter(|(_, lost)| *lost).map(|(volume, _)| volume.id).collect(),
            volumes: volumes.into_iter().map(|(volume, _)| (volume.id, volume)).collect(),
            replicas,
        })
    }

    pub(crate) fn all_versions(&mut self) -> Result<Vec<Version>> {
        let mut versions: Vec<Version> = self.records("SELECT record FROM versions", &[])?;
        versions.sort_by(|a, b| (&a.archive, a.number).cmp(&(&b.archive, b.number)));
        Ok(versions)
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
    pub(crate) fn reviews(&self, grace: Duration) -> impl Iterator<Item = Review<'_>> {
        self.volumes.values().map(move |volume| {
            let replicas = self.replicas.get(&volume.id).into_iter().flatten();
            let held = replicas.filter_map(|(replica, evidence)| {
                Some(Held {
                    replica,
                    evidence,
                    node: &self.nodes[*self.node_index.get(&replica.node)?],
                })
            });
            Review { volume, held: held.collect(), now: self.now, grace, has_reserve: false }
        })
    }
}
