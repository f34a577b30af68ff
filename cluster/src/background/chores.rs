//! Work that is no incident: sweeping, freeing what was held back, and retiring adopted versions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use common::{Observer, Result, Throttle, Version};
use decide::gate::candidates;
use decide::holdings::{Holdings, ReplicaEntry, VolumeEntry};
use decide::inventory::Inventory;
use decide::retention::superseding;
use snapshot::State;
use wire::Id;

use crate::gate::Gate;
use crate::job::OwnerJob;
use crate::operations::retire_superseded;
use crate::owner::Owner;

/// For each adopted archive, the version that is to retire those before it.
fn superseding_versions(holdings: &Holdings) -> Vec<&Version> {
    let mut by_archive: BTreeMap<&str, Vec<&Version>> = BTreeMap::new();
    for version in holdings.kept().into_iter().filter(|version| version.adopted) {
        by_archive.entry(&version.archive).or_default().push(version);
    }
    by_archive.values().filter_map(|kept| superseding(kept)).collect()
}

/// All that [`tidy_up`] might get on with now. While this stays the same, trying again is no use.
pub(crate) fn chores(owner: &Owner, inventory: &Inventory) -> BTreeSet<Id> {
    let holdings = &inventory.holdings;
    let can_go = |entry: &&ReplicaEntry| {
        inventory
            .node(entry.replica.node)
            .is_some_and(|node| node.reachable() && !node.contact.append_only)
    };
    let is_healthy = |version: &&Version| {
        let volumes = version.volumes.iter().filter_map(|&origin| holdings.serving(origin));
        let mut replicas = volumes.flat_map(VolumeEntry::counting);
        replicas.all(|entry| entry.evidence.state(inventory.now.wall) == State::Healthy)
    };

    let mut chores = BTreeSet::new();
    for candidate in candidates(holdings, &owner.transfers.rescue.list()) {
        chores.extend(candidate.replicas.into_iter().filter(can_go).map(|entry| entry.replica.id));
        chores.extend(candidate.rescue.then_some(candidate.volume.volume.id));
    }
    chores.extend(superseding_versions(holdings).into_iter().filter(is_healthy).map(|one| one.id));
    chores.extend(holdings.unseen.iter().map(|notice| notice.version));
    chores
}

/// Retires the adopted versions of one `archive`, or of all, whose successors are proven.
pub(crate) fn retire_adoptions(job: OwnerJob, gate: &Gate, archive: Option<&str>) -> Result<()> {
    let holdings = job.owner.catalog.read(|tx| tx.all_holdings())?;
    for version in superseding_versions(&holdings) {
        if archive.is_none_or(|name| name == version.archive) {
            retire_superseded(&job.owner.transfers, job.job(), gate, &version.archive)?;
        }
    }
    Ok(())
}

/// Tells `observer` why anything is left.
pub(crate) fn tidy_up(owner: &Arc<Owner>, observer: &dyn Observer) -> Result<()> {
    let job = OwnerJob { owner, observer, throttle: &Throttle::new(None) };
    let gate = owner.gatekeeper.open()?.sparing_the_unreachable()?;

    // A version that a node has told of is on some other node.
    if !owner.catalog.read(|tx| tx.all_holdings())?.unseen.is_empty() {
        gate.exchange(|_| true)?;
    }
    retire_adoptions(job, &gate, None)?;

    for reason in gate.sweep()? {
        observer.warn(&format!("some removed data is not freed yet: {reason}"));
    }
    Ok(())
}
