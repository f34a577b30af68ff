//! Mend: puts one replica right where it is, or gives it up.

use catalog::{Catalog, Entry};
use common::Result;
use decide::Located;
use decide::evidence::Evidence;
use decide::incident::Report;
use snapshot::{EventKind, Level};
use wire::Id;

use crate::keeping::{Attempt, Mending, Setback, Work, keeper};
use crate::transfer::Transfers;

/// The copies of its manifest that a replica should have.
const MANIFESTS: usize = 2;

pub(super) fn mend(mending: &Mending) -> Attempt<Report> {
    let Mending {
        work: Work { transfers, .. },
        located,
        ..
    } = *mending;
    let restored = restore_manifests(transfers, located)?;

    let done = match keeper(&located.volume.way).mend(mending)? {
        Some(done) => done,
        None if restored > 0 => "restored the manifest".into(),
        None => "found no lasting damage".into(),
    };
    transfers
        .catalog
        .write(|tx| tx.update_evidence(located.replica.id, Evidence::mended))?;
    Ok(Report::Mended(done))
}

/// Gives the number of copies that were lacking.
fn restore_manifests(transfers: &Transfers, located: &Located) -> Attempt<usize> {
    let Transfers { catalog, fleet, .. } = transfers;
    let id = located.replica.id;
    let remote = fleet.remote(&located.node);
    let setback = |error: wire::Error| Setback::at(located, error);

    let sealed = catalog.read(|tx| tx.manifest(id))?;
    let proven = fleet
        .wait(remote.prove_manifest(id, &sealed))
        .map_err(setback)?;

    let lacking = MANIFESTS.saturating_sub(proven);
    for _ in 0..lacking {
        fleet
            .wait(remote.add_manifest(id, sealed.clone()))
            .map_err(setback)?;
    }
    Ok(lacking)
}

/// Stops trusting a replica, so that the plan replaces it.
pub(super) fn write_off(catalog: &Catalog, replica: Id, why: &str) -> Result<()> {
    catalog.write(|tx| {
        let Some((located, _)) = tx.locate(replica)? else {
            return Ok(());
        };
        tx.update_evidence(replica, |evidence| evidence.write_off(why))?;

        let message = format!("{} is to be replaced: {why}", located.title());
        tx.log(Entry::new(Level::Critical, EventKind::WrittenOff, message).about(&located))
    })
}
