//! Chooses the volumes of the adoption before that the new one goes on using.

use std::collections::HashSet;

use archive::storing::Earlier;
use common::{Footprint, Result, Use};
use decide::holdings::VolumeEntry;
use decide::merging::{Live, Survivor, to_recode};
use wire::{Id, Makeup, is_covered};

use crate::fleet::NodeResult;
use crate::transfer::Transfers;

/// What becomes of a volume that has lost files.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfPruned {
    /// Some other tool deletes them from a mirror.
    Recode,
    /// Holdfast does, and sets them aside first. Volumes merge here, into so many bytes at most.
    Keep { merged_bytes: u64 },
}

fn live(used: &Use) -> Live {
    Live {
        bytes: used
            .ranges
            .iter()
            .map(|range| range.end - range.start)
            .sum(),
        files: used.files,
    }
}

/// `survivors` is what the source still has of each.
pub(super) fn keep_serving(
    transfers: &Transfers,
    earlier: &mut Earlier,
    survivors: &Footprint,
    if_pruned: IfPruned,
) -> Result<()> {
    let Some(previous) = &earlier.version else {
        return Ok(());
    };
    let holdings = transfers
        .catalog
        .read(|tx| tx.holdings(&previous.archive))?;

    let mut serving = Vec::new();
    for (&id, &length) in &earlier.reusable {
        let Some(used) = survivors.0.get(&id) else {
            continue;
        };
        let Some(entry) = holdings.serving(id) else {
            continue;
        };

        let survivor = Survivor {
            id,
            length,
            live: live(used),
        };
        let can_serve = match if_pruned {
            _ if survivor.live.bytes == length && !previous.synced => true,
            IfPruned::Recode if survivor.live.bytes != length => false,
            _ => is_whole_on_its_mirrors(transfers, entry, used)?,
        };
        serving.extend(can_serve.then_some(survivor));
    }

    let recoded = match if_pruned {
        IfPruned::Recode => HashSet::new(),
        IfPruned::Keep { merged_bytes } => to_recode(&serving, merged_bytes),
    };
    let serving = HashSet::<Id>::from_iter(
        serving
            .iter()
            .map(|one| one.id)
            .filter(|id| !recoded.contains(id)),
    );
    earlier.reusable.retain(|id, _| serving.contains(id));
    Ok(())
}

/// The paths of the members that are not `used`. `None` if one that is used lies aside, where an audit would
/// read it in place of its file.
fn dead_members<'m>(makeup: &'m Makeup, used: &Use) -> Option<HashSet<&'m [u8]>> {
    let mut dead = HashSet::new();
    for (member, run) in makeup.mirror.placed() {
        if !is_covered(&used.ranges, &run) {
            dead.insert(&member.path[..]);
        } else if makeup
            .aside
            .iter()
            .any(|aside| aside.start < run.end && run.start < aside.end)
        {
            return None;
        }
    }
    Some(dead)
}

/// Bytes that are absent never count as there. A mirror that is away has lost none through Holdfast.
fn is_whole_on_its_mirrors(transfers: &Transfers, entry: &VolumeEntry, used: &Use) -> Result<bool> {
    let has_dead_bytes = live(used).bytes != entry.volume.length();
    for (located, evidence) in transfers
        .catalog
        .read(|tx| tx.replicas_of(entry.volume.id))?
    {
        if has_dead_bytes && !evidence.proven_in_full {
            return Ok(false);
        }
        if !located.node.reachable() {
            continue;
        }

        let remote = transfers.fleet.remote(&located.node);
        let look = async {
            let makeup = remote.makeup(located.replica.id).await?;
            let Some(dead) = dead_members(&makeup, used) else {
                return Ok(false);
            };
            let amiss = if dead.is_empty() {
                Vec::new()
            } else {
                remote.inspect(located.replica.id).await?
            };
            NodeResult::Ok(amiss.iter().all(|one| !dead.contains(&one.member.path[..])))
        };
        let is_whole = transfers
            .fleet
            .wait(look)
            .unwrap_or_else(|error| error.may_pass() || !has_dead_bytes);
        if !is_whole {
            return Ok(false);
        }
    }
    Ok(true)
}
