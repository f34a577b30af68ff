//! Gives the catalog the footprints of versions that it did not store itself, from their indexes.

use common::{Result, Version};
use decide::holdings::Holdings;

use super::indexes::read_in_parts;
use crate::keeping::Work;

/// For those of the `versions` that have none. Gives those whose indexes cannot be had just now.
pub(crate) fn learn_footprints<'a>(
    work: Work,
    archive: &str,
    versions: impl IntoIterator<Item = &'a Version>,
) -> Result<Vec<&'a Version>> {
    let catalog = &work.transfers.catalog;
    let known = catalog.read(|tx| tx.with_footprints(archive))?;

    let mut unread = Vec::new();
    for version in versions
        .into_iter()
        .filter(|version| !known.contains(&version.id))
    {
        match read_in_parts(work, version, &mut |_| Ok(())) {
            Ok(read) => catalog.write(|tx| tx.add_footprint(version, &read.footprint))?,
            Err(error) if error.is_unobtainable() => unread.push(version),
            Err(error) => return Err(error),
        }
    }
    Ok(unread)
}

/// Checks the versions that were stored while a merge was made against that merge. Until then nothing is
/// known to serve them.
pub(crate) fn resolve_late_versions(work: Work, holdings: &Holdings) -> Result<()> {
    let mut late = holdings.kept();
    late.retain(|version| !holdings.unchecked_for(version).is_empty());

    for version in late {
        learn_footprints(work, &version.archive, [version])?;
        work.transfers
            .catalog
            .write(|tx| tx.resolve_late_versions(&version.archive))?;
    }
    Ok(())
}
