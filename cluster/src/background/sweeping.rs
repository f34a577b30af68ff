//! Work that is no incident: sweeping, freeing what was held back, and retiring adopted versions.

use std::collections::BTreeSet;

use common::{Job, Result};
use decide::gate::candidates;
use decide::holdings::ReplicaEntry;
use decide::inventory::Inventory;
use wire::Id;

use crate::gate::Gatekeeper;
use crate::home::RescueFolder;
use crate::removal::{is_all_healthy, retire_all_superseded, superseding_versions};
use crate::transfer::Transfers;

/// All that [`tidy_up`] might get on with now. While this stays the same, trying again is no use.
pub(crate) fn waiting_chores(inventory: &Inventory, rescue: &RescueFolder) -> BTreeSet<Id> {
    let holdings = &inventory.holdings;
    let can_go = |entry: &&ReplicaEntry| {
        let node = inventory.node(entry.replica.node);
        node.is_some_and(|node| node.reachable() && !node.contact.append_only)
    };
    let mut chores = BTreeSet::new();

    for candidate in candidates(holdings, &rescue.list()) {
        chores.extend(
            candidate
                .replicas
                .into_iter()
                .filter(can_go)
                .map(|entry| entry.replica.id),
        );
        if candidate.rescue {
            chores.insert(candidate.volume.volume.id);
        }
    }

    for version in superseding_versions(holdings) {
        if is_all_healthy(holdings, &inventory.nodes, version, inventory.now.wall) {
            chores.insert(version.id);
        }
    }

    chores.extend(holdings.unseen.iter().map(|notice| notice.version));
    chores
}

/// Warns of anything that is left.
pub(crate) fn tidy_up(transfers: &Transfers, gatekeeper: &Gatekeeper, job: Job) -> Result<()> {
    let gate = gatekeeper.open()?.sparing_the_unreachable()?;

    // A version that a node has told of is on some other node.
    if !transfers
        .catalog
        .read(|tx| tx.all_holdings())?
        .unseen
        .is_empty()
    {
        gate.exchange(|_| true)?;
    }
    retire_all_superseded(transfers, job, &gate, None)?;

    for reason in gate.sweep()? {
        job.observer
            .warn(&format!("some removed data is not freed yet: {reason}"));
    }
    Ok(())
}
