//! Retire: marks the replicas that a volume can do without, and has the gate free them.

use catalog::Tx;
use common::Result;
use decide::Volume;
use decide::holdings::{Authority, VolumeEntry};
use decide::incident::Retired;
use decide::inventory::Inventory;
use decide::policy::Policy;
use snapshot::Time;
use wire::Id;

use crate::gate::{Gate, Gatekeeper, Scope};

/// A replica that was marked, with the name of its node.
struct Marked {
    replica: Id,
    node: String,
}

/// Rounds since the incident `began` count as fresh.
pub(super) fn retire(
    gatekeeper: &Gatekeeper,
    policy: &Policy,
    volume: &Volume,
    began: Time,
) -> Result<Vec<Retired>> {
    let catalog = &gatekeeper.catalog;
    let gate = gatekeeper.open_since(began)?.sparing_the_unreachable()?;

    let inventory = catalog.read(|tx| tx.inventory_of(volume.id))?;
    if let Some(staying) = staying(&inventory, policy) {
        gate.prove([&staying])?;
    }

    let marked = catalog.write(|tx| mark_spares(tx, &gate, policy, volume.id))?;
    gate.free(Scope::volume(volume))?;

    let mut retired = Vec::new();
    for Marked { replica, node } in marked {
        let is_deleted = catalog.read(|tx| tx.locate(replica))?.is_none();
        retired.push(Retired { node, is_deleted });
    }
    Ok(retired)
}

/// The volume with only its sound replicas, if some other could go.
fn staying(inventory: &Inventory, policy: &Policy) -> Option<VolumeEntry> {
    let review = inventory.reviews(policy).next()?;
    if review.retirable().is_empty() {
        return None;
    }

    let sound = review.sound();
    let mut entry = inventory.holdings.volumes.get(&review.volume.id)?.clone();
    entry
        .replicas
        .retain(|one| sound.iter().any(|held| held.replica.id == one.replica.id));
    Some(entry)
}

/// It decides and marks in one transaction, so that what it counted on is still true.
fn mark_spares(tx: &mut Tx, gate: &Gate, policy: &Policy, volume: Id) -> Result<Vec<Marked>> {
    let freshness = gate.freshness(tx)?;
    let inventory = tx.inventory_of(volume)?;
    let Some(review) = inventory.reviews(policy).next() else {
        return Ok(Vec::new());
    };

    let mut marked = Vec::new();
    for held in review.retirable_by(|held| freshness.covers(held.evidence)) {
        tx.mark(held.replica.id, Authority::Conditional)?;
        marked.push(Marked {
            replica: held.replica.id,
            node: held.node.name.clone(),
        });
    }
    Ok(marked)
}
