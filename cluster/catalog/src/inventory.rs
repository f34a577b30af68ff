//! Reads the whole fleet, or one volume of it, in one transaction.

use std::collections::HashMap;

use common::Result;
use decide::Volume;
use decide::inventory::Inventory;
use proto::{Id, PeerId};

use crate::sql::Tx;

impl Tx<'_> {
    pub fn inventory(&mut self) -> Result<Inventory> {
        let holdings = self.all_holdings()?;
        let nodes = self.nodes()?;
        Ok(Inventory::of_all(self.now()?, nodes, holdings))
    }

    /// All nodes, and one volume, whatever its role.
    pub fn inventory_of(&mut self, volume: Id) -> Result<Inventory> {
        let origin = self
            .volume(volume)?
            .map_or(volume, |volume| volume.origin());
        let lineage = self.lineage(origin)?;
        let nodes = self.nodes()?;
        Ok(Inventory::of_one(self.now()?, nodes, lineage, volume))
    }

    /// Bytes that each node holds.
    pub fn stored_bytes(&mut self) -> Result<HashMap<PeerId, u64>> {
        let query = "SELECT node, volumes.record FROM replicas JOIN volumes ON volumes.id = volume";
        let replicas = self.all(query, &[], |row| {
            let node: Option<PeerId> = row.text(0)?.parse().ok();
            let volume: Volume = row.record(1)?;
            Ok(node.map(|node| (node, volume.stored_bytes())))
        })?;

        // A replica that is parked has no node.
        let mut stored = HashMap::new();
        for (node, bytes) in replicas.into_iter().flatten() {
            *stored.entry(node).or_default() += bytes;
        }
        Ok(stored)
    }
}
