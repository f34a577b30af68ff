//! How large a lost file the parity of an adopted archive can rebuild.

use std::collections::HashMap;

use catalog::Tx;
use common::Result;
use decide::holdings::Holdings;
use snapshot::{Archive, Parity};

/// A volume limits that size only if it has a larger file, or may have.
pub(super) fn add(tx: &mut Tx, holdings: &Holdings, archives: &mut [Archive]) -> Result<()> {
    let newest = holdings
        .kept()
        .into_iter()
        .filter(|version| version.adopted)
        .map(|version| (&version.archive, version));
    let newest = HashMap::<_, _>::from_iter(newest);

    for archive in archives {
        let Some(version) = newest.get(&archive.name) else {
            continue;
        };
        let usage = tx.usage(&archive.name)?;

        let mut parity = Parity {
            rebuilds_bytes: 0,
            largest_file_bytes: None,
            mirrors: 0,
        };
        let mut tightest = None;
        for entry in holdings
            .holders(version)
            .into_iter()
            .filter(|entry| entry.volume.blocks_in_place() > 0)
        {
            let run = entry.volume.geometry.longest_rebuilt_run();
            let largest = usage
                .as_ref()
                .and_then(|usage| Some(usage.volumes.get(&entry.volume.origin())?.files.largest));
            if largest.is_none_or(|largest| largest > run) {
                tightest = Some(run.min(tightest.unwrap_or(run)));
            }

            parity.rebuilds_bytes = parity.rebuilds_bytes.max(run);
            parity.largest_file_bytes = parity.largest_file_bytes.max(largest);
            parity.mirrors = entry.volume.copies;
        }

        parity.rebuilds_bytes = tightest.unwrap_or(parity.rebuilds_bytes);
        archive.parity = (parity.mirrors > 0).then_some(parity);
    }
    Ok(())
}
