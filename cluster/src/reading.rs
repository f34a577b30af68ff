//! Reads volumes and indexes for whoever builds on them.

use archive::index::Index;
use archive::{index, media};
use common::{Error, FleetFault, Job, Result, Version};
use decide::Volume;
use decide::ladder::Method;
use por::Medium;
use wire::PeerId;

use crate::keeping::{Reader, Work};
use crate::ladder::retrieve;
use crate::transfer::Transfers;

/// An index, and the hardest work that it took.
pub(crate) struct Fetched {
    pub(crate) index: Index,
    pub(crate) method: Method,
}

pub(crate) fn work<'a>(transfers: &'a Transfers, job: Job<'a>) -> Work<'a> {
    Work {
        transfers,
        job,
        reader: transfers,
    }
}

impl Reader for Transfers {
    fn volume(&self, job: Job, volume: &Volume, data: &dyn Medium) -> Result<Method> {
        retrieve(self, job, volume, None, data)
    }

    fn index(&self, job: Job, version: &Version) -> Result<Index> {
        let Some(head) = self.catalog.read(|tx| tx.serving(version.head()))? else {
            let message = format!(
                "the index of {:?} is on no node that has answered",
                version.archive
            );
            return Err(Error::new(FleetFault::OutOfSight, message)
                .hint("bring the missing nodes back, and run `holdfast audit`"));
        };
        Ok(fetch_index(self, job, &head, None)?.index)
    }
}

/// Reads the index that `volume` holds, from any replica or `only` from those on one node.
pub(crate) fn fetch_index(
    transfers: &Transfers,
    job: Job,
    volume: &Volume,
    only: Option<PeerId>,
) -> Result<Fetched> {
    let data = transfers.spools.create()?;
    let method = retrieve(transfers, job, volume, only, &data)?;

    let mut bytes = Vec::new();
    media::copy(&data, 0..volume.whole().bytes, |_, piece| {
        bytes.extend_from_slice(piece);
        Ok(())
    })?;

    let Some(index) = index::decode(&bytes) else {
        return Err(
            Error::refused(format!("cannot read the index of {:?}", volume.archive))
                .hint("a later version of holdfast may have written it"),
        );
    };
    Ok(Fetched { index, method })
}
