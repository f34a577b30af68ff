//! What becomes of the volumes that a put has not made part of a version.

use std::collections::HashSet;

use common::{Result, Version};
use decide::holdings::Authority;
use wire::Id;

use crate::gate::{Gatekeeper, Scope};
use crate::placing::{Ending, NodeSink};

pub(super) fn tidy_up(
    gatekeeper: &Gatekeeper,
    version: &Version,
    sink: &NodeSink,
    ending: Ending,
) -> Result<()> {
    let catalog = &gatekeeper.catalog;
    let inherited = &sink.leftovers.inherited;
    let release = |volumes: &[Id]| {
        catalog.write(|tx| volumes.iter().try_for_each(|&id| tx.release_resumable(id)))
    };

    match ending {
        Ending::Interrupted => release(&[&inherited[..], &sink.begun].concat()),
        Ending::Failed => {
            release(inherited)?;
            withdraw_spares(gatekeeper, version, sink)
        }
        Ending::Stored => {
            withdraw_spares(gatekeeper, version, sink)?;

            // Another home may have found a version in these, so the nodes are asked before they go.
            if !inherited.is_empty() {
                catalog.write(|tx| inherited.iter().try_for_each(|&id| tx.abandon(id)))?;
            }
            gatekeeper
                .open()?
                .sparing_the_unreachable()?
                .free_abandoned()
        }
    }
}

/// Takes back those of the volumes that were begun for a version which no version needs.
fn withdraw_spares(gatekeeper: &Gatekeeper, version: &Version, sink: &NodeSink) -> Result<()> {
    let catalog = &gatekeeper.catalog;

    // A commit whose reply was lost may have entered the version after all, so the catalog decides.
    let kept = catalog.read(|tx| tx.versions(&version.archive))?;
    let needed = HashSet::<&Id>::from_iter(kept.iter().flat_map(|kept| &kept.volumes));
    let spare = Vec::from_iter(sink.begun.iter().copied().filter(|id| !needed.contains(id)));
    if spare.is_empty() {
        return Ok(());
    }

    // A node may have the version's record, although it never said so.
    if sink.head.is_some_and(|head| spare.contains(&head)) {
        catalog.write(|tx| tx.mark(version.id, Authority::Outright))?;
    }
    let gate = gatekeeper.open()?.sparing_the_unreachable()?;
    gate.withdraw(&spare, Scope::archive(&version.archive))
}
