//! Codes a volume anew, under a layout that no node has learned anything about.
//!
//! The layout follows from the volume's id, so the result is a new volume. Its manifests say which
//! volume it stands for, and versions go on naming that one.

use archive::media;
use archive::spool::spoiled;
use catalog::Catalog;
use common::{Job, Result};
use decide::Volume;
use decide::holdings::Authority;
use por::{Digest, Medium};
use wire::Id;

use crate::transfer::Transfers;

/// A volume that stands for the `old` one, whose bytes are in `data`.
pub(super) fn stand_in(
    transfers: &Transfers,
    job: Job,
    old: &Volume,
    data: &dyn Medium,
) -> Result<Volume> {
    let lineage = transfers.catalog.read(|tx| tx.lineage(old.origin()))?;
    let generations = lineage.iter().map(|entry| entry.volume.generation);
    let mut new = Volume {
        id: Id::random(),
        stands_for: vec![old.original()],
        generation: generations.max().unwrap_or(0).saturating_add(1),
        ..old.clone()
    };

    // One read gives both hashes, so the new one is of bytes that had the old one.
    let mut old_hasher = transfers.keys.whole_code(old).hasher();
    let new_hasher = transfers.keys.whole_code(&new).hasher();
    let new_hasher = media::hash_and_copy(new_hasher, data, 0..old.whole().bytes, |_, piece| {
        old_hasher.update(piece);
        job.shutdown.check()
    })?;
    if Digest::from(&old_hasher) != old.hash {
        return Err(spoiled());
    }

    new.hash = Digest::from(&new_hasher);
    Ok(new)
}

/// The gate frees the `old` volume once the stand-in is complete.
pub(super) fn take_over(catalog: &Catalog, stand_in: Id, old: Id) -> Result<()> {
    catalog.write(|tx| {
        tx.finish_volume(stand_in)?;
        tx.mark(old, Authority::Conditional)
    })
}
