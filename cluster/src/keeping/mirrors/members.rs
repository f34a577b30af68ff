//! The files that an adopted volume is made of.

use std::ops::Range;

use archive::index::Members;
use common::{Error, FleetFault, Result, Version, some_paths};
use decide::Volume;
use wire::Member;

use crate::keeping::interface::Work;

/// Reads them from the newest index that has the volume.
pub(super) fn of(work: Work, volume: &Volume) -> Result<Members> {
    let unknown = || {
        let message = format!("the list of the files in {} is lost", volume.title());
        Error::new(FleetFault::InDoubt, message).hint("run `holdfast adopt` again")
    };

    let holdings = work
        .transfers
        .catalog
        .read(|tx| tx.holdings(&volume.archive))?;
    let uses_it = |version: &&Version| {
        let holders = holdings.holders(version);
        holders
            .iter()
            .any(|entry| entry.volume.origin() == volume.origin())
    };
    let newest = holdings.kept().into_iter().rfind(uses_it);

    let newest = newest.ok_or_else(unknown)?;
    let index = work.reader.index(work.job, newest)?;

    let mut members = Members::of(&index.entries, volume.origin());
    if newest.synced {
        members = members.with_gaps(volume.geometry.bytes);
    }
    let bytes: u64 = members.list.iter().map(|member| member.length).sum();
    if bytes != volume.geometry.bytes {
        return Err(unknown());
    }
    Ok(members)
}

/// Where each lies in the volume.
pub(super) fn places(members: &[Member]) -> Vec<Range<u64>> {
    let mut end = 0;
    let place = |member: &Member| {
        let start = end;
        end += member.length;
        start..end
    };
    members.iter().map(place).collect()
}

pub(super) fn name(member: &Member) -> String {
    names([member])
}

/// The first few of many files.
pub(super) fn names<'a>(members: impl IntoIterator<Item = &'a Member>) -> String {
    let path = |member: &'a Member| {
        if Members::is_a_gap(member) {
            b"pruned files that were set aside"
        } else {
            &member.path[..]
        }
    };
    some_paths(members.into_iter().map(path))
}

/// The runs of the volume that no file has any longer.
pub(super) fn gaps(members: &[Member]) -> Vec<Range<u64>> {
    let placed = members.iter().zip(places(members));
    placed
        .filter(|(member, _)| Members::is_a_gap(member))
        .map(|(_, place)| place)
        .collect()
}
