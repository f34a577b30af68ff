//! Finds the volumes of the version before that a new one can build on.

use std::collections::HashMap;

use catalog::{Catalog, Tx};
use common::{Job, Result, Version};
use decide::evidence::Evidence;
use decide::holdings::{Holdings, VolumeEntry};
use decide::keeping::Held;
use decide::{Located, Node, Volume};
use snapshot::Time;
use wire::{Id, PeerId};

use crate::audit::Challenger;
use crate::placing::Layout;

/// The replicas of one volume, with their evidence.
type Replicas = Vec<(Located, Evidence)>;

/// Gives them by their origins. They are kept as `layout` says, on these `nodes` alone, and
/// `may_lack` so many replicas as long as one is left.
pub(super) fn reusable(
    catalog: &Catalog,
    challenger: &Challenger,
    job: Job,
    earlier: &Version,
    layout: &Layout,
    nodes: &[Node],
    may_lack: usize,
) -> Result<HashMap<Id, Volume>> {
    let keeping = layout.way.keeping();
    let fitting = || catalog.read(|tx| fitting(tx, earlier, layout, nodes));

    if keeping.is_audited_before_reuse() {
        let volumes = fitting()?;
        let replicas = volumes
            .iter()
            .flatten()
            .map(|(located, _)| located.replica.id);
        challenger.audit_patiently(job, &Vec::from_iter(replicas))?;
    }

    let mut reusable = HashMap::new();
    for replicas in fitting()? {
        let Some((Located { volume, .. }, _)) = replicas.first() else {
            continue;
        };
        let held = replicas.iter().map(|(located, evidence)| Held {
            replica: &located.replica,
            evidence,
            node: &located.node,
        });

        let wanted = usize::from(volume.copies).saturating_sub(may_lack).max(1) as u8;
        if keeping.can_be_reused(&Vec::from_iter(held), wanted, Time::now()) {
            reusable.insert(volume.origin(), volume.clone());
        }
    }
    Ok(reusable)
}

/// A thief of the key cannot delete from an append-only node, but could have new versions lean on a false
/// merge of what lies there. Real merges there are small, and cheap to send again.
fn may_be_forged(holdings: &Holdings, entry: &VolumeEntry, nodes: &[Node]) -> bool {
    let is_append_only = |id: PeerId| {
        nodes
            .iter()
            .any(|node| node.id == id && node.contact.append_only)
    };
    let is_its_source = |other: &VolumeEntry| {
        other.volume.origin() != entry.volume.origin()
            && other
                .replicas
                .iter()
                .any(|one| is_append_only(one.replica.node))
    };

    !holdings.is_trusted(&entry.volume)
        && entry
            .volume
            .names()
            .any(|name| holdings.having(name).any(is_its_source))
}

fn fitting(
    tx: &mut Tx,
    earlier: &Version,
    layout: &Layout,
    nodes: &[Node],
) -> Result<Vec<Replicas>> {
    let holdings = tx.holdings(&earlier.archive)?;

    let mut volumes = Vec::new();
    for entry in holdings.holders(earlier) {
        // Some home may be about to free one that is marked.
        if entry.mark.is_some()
            || !layout.fits(&entry.volume)
            || may_be_forged(&holdings, entry, nodes)
        {
            continue;
        }

        let replicas = tx.replicas_of(entry.volume.id)?;
        let is_wanted = |node: PeerId| nodes.iter().any(|wanted| wanted.id == node);
        if replicas
            .iter()
            .all(|(located, _)| is_wanted(located.node.id))
        {
            volumes.push(replicas);
        }
    }
    Ok(volumes)
}
