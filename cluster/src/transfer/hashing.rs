//! A volume's keyed hash, which has the last word on its bytes.

use archive::media;
use common::{Job, Result};
use decide::Volume;
use por::{Digest, Medium};
use snapshot::Stage;

use crate::keys::Keys;

pub(crate) fn has_its_hash(keys: &Keys, volume: &Volume, data: &dyn Medium) -> Result<bool> {
    let hasher = keys.whole_code(volume).hasher();
    let hasher = media::hash(hasher, data, 0..volume.whole().bytes)?;
    Ok(Digest::from(&hasher) == volume.hash)
}

/// The hash that `data` would have as this volume. It shows its progress, and gives each piece to
/// `take`.
pub(crate) fn hash_as(
    keys: &Keys,
    job: Job,
    volume: &Volume,
    data: &dyn Medium,
    take: impl Fn(u64, &[u8]) -> Result<()>,
) -> Result<Digest> {
    let bytes = volume.whole().bytes;
    let meter = job.begin(Stage::Compare, bytes);

    let hasher = keys.whole_code(volume).hasher();
    let hasher = media::hash_and_copy(hasher, data, 0..bytes, |place, piece| {
        take(place, piece)?;
        meter.advance(piece.len())
    })?;
    Ok(Digest::from(&hasher))
}
