//! Fetches the indexes of folders.

use archive::index::{Index, Members, decode};
use archive::media;
use archive::spool::Spools;
use common::{Error, FleetFault, Result, Version};
use decide::Volume;
use decide::ladder::Method;

use crate::job::OwnerJob;

/// Fetches and reads the index that `volume` holds.
pub(crate) fn fetch(
    job: OwnerJob,
    volume: &Volume,
    on: Option<wire::PeerId>,
    scratch: &Spools,
) -> Result<(Index, Method)> {
    let (data, mut bytes) = (scratch.create()?, Vec::new());
    let method = crate::ladder::retrieve(
        &job.owner.transfers.spooling_in(scratch.clone()),
        job.job(),
        volume,
        on,
        &data,
    )?;
    media::copy(&data, 0..volume.whole().bytes, |_, piece| {
        bytes.extend_from_slice(piece);
        Ok(())
    })?;
    let unreadable = || {
        Error::failed(format!("cannot read the index of {:?}", volume.archive))
            .hint("a later version of holdfast may have written it")
    };
    Ok((decode(&bytes).ok_or_else(unreadable)?, method))
}

/// The index of a version that is a folder.
pub(crate) fn of(job: OwnerJob, version: &Version) -> Result<Index> {
    let head = job.owner.catalog.read(|tx| tx.serving(version.head()))?.ok_or_else(|| {
        let message = format!("the index of {:?} is on no node that has answered", version.archive);
        Error::new(FleetFault::OutOfSight, message)
            .hint("bring the missing nodes back, and run `holdfast audit`")
    })?;
    let (index, _) = fetch(job, &head, None, &job.owner.spools)?;
    Ok(index)
}

/// Reads the members of an adopted volume from the newest index that has it.
pub(crate) fn members(job: OwnerJob, volume: &Volume) -> Result<Members> {
    let unknown = || {
        Error::failed(format!("the list of the files in {} is lost", volume.title()))
            .hint("run `holdfast adopt` again")
    };
    let versions = job.owner.catalog.read(|tx| tx.versions(&volume.archive))?;
    let found = versions.iter().rev().find_map(|version| {
        Some((version, version.volumes.iter().position(|&id| id == volume.origin())?))
    });
    let (version, slot) = found.ok_or_else(unknown)?;

    let members = Members::of(&of(job, version)?.entries, slot as u32);
    let complete =
        members.list.iter().map(|member| member.length).sum::<u64>() == volume.geometry.bytes;
    complete.then_some(members).ok_or_else(unknown)
}
