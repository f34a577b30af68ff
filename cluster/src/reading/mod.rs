//! Reads volumes and indexes for whoever builds on them.

mod room;
mod source;

use archive::index;
use archive::index::Index;
use common::{Error, FleetFault, Job, Result, Version};
use decide::Volume;
use decide::ladder::Method;
use por::{Medium, Memory};
pub(crate) use room::Room;
pub(crate) use source::NodeSource;
use wire::{Id, PeerId};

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
        Ok(fetch_index(self, job, version, None)?.index)
    }
}

/// The volume that serves for one which a version names.
pub(crate) fn serving(transfers: &Transfers, version: &Version, origin: Id) -> Result<Volume> {
    transfers
        .catalog
        .read(|tx| tx.serving(origin))?
        .ok_or_else(|| {
            let message = format!(
                "a volume of {:?} is on no node that has answered",
                version.archive
            );
            Error::new(FleetFault::OutOfSight, message)
                .hint("bring the missing nodes back, and run `holdfast audit`")
        })
}

/// Where the index has a volume, that is read from any replica or `only` from those on one node.
pub(crate) fn fetch_index(
    transfers: &Transfers,
    job: Job,
    version: &Version,
    only: Option<PeerId>,
) -> Result<Fetched> {
    if !version.has_an_index_volume() {
        let length = |origin: Id| Ok(serving(transfers, version, origin)?.whole().bytes);
        let index = index::of_a_plain_file(version, length)?;
        return Ok(Fetched {
            index,
            method: Method::Download,
        });
    }

    let data = Memory::default();
    let method = retrieve(
        transfers,
        job,
        &serving(transfers, version, version.head())?,
        only,
        &data,
    )?;

    let Some(index) = index::decode(&data.into_bytes(), &version.volumes) else {
        return Err(
            Error::refused(format!("cannot read the index of {:?}", version.archive))
                .hint("a later version of holdfast may have written it"),
        );
    };
    Ok(Fetched { index, method })
}
