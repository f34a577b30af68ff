//! Compares the files of an adopted volume, on a mirror and at their source, with what they should be.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use common::Result;
use decide::Located;
use por::{BLOCK, Medium, Seed};
use wire::Member;

use crate::fleet::NodeResult;
use crate::job::OwnerJob;
use crate::transfer::{ALL_PATCHES, Download, NodeOracle, parcels};

/// What a mirror has wrong.
#[derive(Default)]
pub(crate) struct Findings {
    /// For each damaged member, by its place in the list: the bytes of the volume to put back.
    pub(crate) files: BTreeMap<usize, Vec<Range<u64>>>,
    /// Of those, the ones that are absent, and the lengths of the ones that have another.
    pub(crate) lengths: BTreeMap<usize, Option<u64>>,
    /// Parity or tags are damaged, which no file accounts for.
    pub(crate) own_parts: bool,
}

/// The owner's own copy of an adopted folder.
pub(crate) struct SourceFolder<'a>(pub(crate) &'a str);

impl SourceFolder<'_> {
    pub(crate) fn path(&self, member: &Member) -> PathBuf {
        Path::new(self.0).join(OsStr::from_bytes(&member.path))
    }

    /// A source that is gone or has no file, as on another machine or an absent disk, tells nothing.
    pub(crate) fn is_at_hand(&self) -> bool {
        let mut folders = vec![PathBuf::from(self.0)];
        while let Some(folder) = folders.pop() {
            for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
                match entry.file_type() {
                    Ok(kind) if kind.is_file() => return true,
                    Ok(kind) if kind.is_dir() => folders.push(entry.path()),
                    _ => {}
                }
            }
        }
        false
    }

    /// Whether the source is known to have lost this file, or to have another in its place.
    pub(crate) fn has_dropped(&self, member: &Member) -> bool {
        let is_gone = |error: std::io::Error| {
            error.kind() == std::io::ErrorKind::NotFound && self.is_at_hand()
        };
        self.path(member)
            .symlink_metadata()
            .map_or_else(is_gone, |file| file.len() != member.file_length)
    }
}

pub(crate) fn name(member: &Member) -> String {
    wire::text::printable(&String::from_utf8_lossy(&member.path))
}

/// The first few of many files.
pub(crate) fn names<'a>(members: impl IntoIterator<Item = &'a Member>) -> String {
    const SHOWN: usize = 5;
    let all = Vec::from_iter(members.into_iter().map(name));
    let rest =
        if all.len() > SHOWN { format!(" and {} more", all.len() - SHOWN) } else { String::new() };
    all[..all.len().min(SHOWN)].join(", ") + &rest
}

/// Finds where a mirror differs from the `right` bytes. The outer error is ours, the inner the node's.
pub(crate) fn examine(
    job: OwnerJob,
    located: &Located,
    members: &[Member],
    right: &dyn Medium,
) -> Result<NodeResult<Findings>> {
    let (owner, geometry) = (job.owner, located.volume.geometry);
    let (replica, oracle) =
        (owner.transfers.keyed(located)?, NodeOracle::new(&job.owner.fleet, job.job(), located));
    job.step("locate", 0);
    let suspects = oracle.blame(replica.locate(&oracle, &Seed(wire::random()), usize::MAX))?;
    let amiss = owner.fleet.wait(owner.fleet.remote(&located.node).inspect(located.replica.id));
    let (suspects, amiss) =
        match suspects.and_then(|suspects| Ok((suspects.unwrap_or_default(), amiss?))) {
            Ok(both) => both,
            Err(error) => return Ok(Err(error)),
        };
    let places = Vec::from_iter(
        members
            .iter()
            .scan(0, |end, member| Some(std::mem::replace(end, *end + member.length)..*end)),
    );
    let mut findings = Findings::default();
    let read =
        Download { fleet: &job.owner.fleet, job: job.job(), from: located, patches: ALL_PATCHES }
            .run(parcels(suspects), |parcel| {
            let authentic = replica.authentic(parcel.first, &parcel.bytes).unwrap_or_default();
            let checked = (parcel.first..)
                .zip(parcel.bytes.chunks(BLOCK))
                .zip(authentic.into_iter().zip(&parcel.missing));
            for ((block, theirs), (authentic, &missing)) in
                checked.filter(|(_, (authentic, missing))| !authentic || **missing)
            {
                let (start, mut ours, mut explained) =
                    (block * BLOCK as u64, [0; BLOCK], authentic && missing);
                if block < geometry.data_blocks() {
                    right.read_at(start, &mut ours)?;
                }
                let first = places.partition_point(|place| place.end <= start);
                for (at, place) in places
                    .iter()
                    .enumerate()
                    .skip(first)
                    .take_while(|(_, place)| place.start < start + BLOCK as u64)
                {
                    let bytes = place.start.max(start)..place.end.min(start + BLOCK as u64);
                    let within = (bytes.start - start) as usize..(bytes.end - start) as usize;
                    if ours[within.clone()] != theirs[within] {
                        let ranges = findings.files.entry(at).or_default();
                        match ranges.last_mut().filter(|last| last.end == bytes.start) {
                            Some(last) => last.end = bytes.end,
                            None => ranges.push(bytes),
                        }
                        explained = true;
                    }
                }
                findings.own_parts |= !explained;
            }
            Ok(())
        })?;
    // A file that is gone may have been zeros, and one that has grown differs in no block.
    let amiss =
        BTreeMap::from_iter(amiss.iter().map(|amiss| (&amiss.member.path, amiss.found_length)));
    for (at, &found) in
        members.iter().enumerate().filter_map(|(at, member)| Some((at, amiss.get(&member.path)?)))
    {
        findings.files.insert(at, vec![places[at].clone()]);
        findings.lengths.insert(at, found);
    }
    Ok(read.map(|()| findings))
}
