//! An adopted folder's files: as its source has them, and as a mirror has.

use std::collections::{BTreeSet, HashSet};
use std::fs::File;

use archive::exclude::patterns;
use archive::index::{Index, Members, as_path, is_within};
use archive::media::{SourceFile, Window};
use archive::spool::Spool;
use archive::{OwnFiles, media};
use common::Result;
use decide::evidence::Hindrance;
use decide::keeping::Adoption;
use decide::{Located, Volume};
use por::{Digest, Medium};
use wire::Member;

use super::examine::SourceFolder;
use crate::index;
use crate::job::OwnerJob;
use crate::keeping::mirrors::examine::{examine, names};

/// Pages of a mirror's files after which its node is believed no further.
const MOST_PAGES: usize = 10_000;

/// Copies a volume's members from their source into `data`. Gives the places in the list of those
/// that the source no longer has as they were; if there are none, `data` has the volume's hash.
pub(crate) fn read_source(
    job: OwnerJob,
    volume: &Volume,
    adoption: &Adoption,
    members: &Members,
    data: &Spool,
) -> Result<BTreeSet<usize>> {
    let own_files = OwnFiles::find(&job.owner.transfers.own_paths);
    let step = job.step("read", volume.geometry.bytes);
    let mut changed = BTreeSet::new();
    let mut start = 0;

    for (at, (member, hash)) in members.list.iter().zip(&members.hashes).enumerate() {
        let path = SourceFolder(&adoption.source).path(member);
        let read = |file: File| {
            let window =
                Window { file: &file, path: &path, start: member.offset, length: member.length };
            media::hash_and_copy(
                blake3::Hasher::new(),
                &SourceFile(window),
                0..member.length,
                |done, piece| {
                    data.write_at(start + done, piece)?;
                    step.advance(piece.len())
                },
            )
        };
        let is_there = path.metadata().is_ok_and(|file| {
            file.is_file()
                && file.len() == member.file_length
                && own_files.recognise(&file).is_none()
        });

        match is_there.then(|| File::open(&path).ok()).flatten().map(read) {
            Some(Ok(found)) if hash.is_none_or(|hash| found.finalize() == hash) => {}
            Some(Err(error)) if !error.is_the_sources() => return Err(error),
            _ => drop(changed.insert(at)),
        }
        start += member.length;
    }

    // A piece of a large file has no hash but its volume's.
    if changed.is_empty() {
        let hasher = job.owner.keys.whole_code(volume).hasher();
        let found = media::hash_and_copy(hasher, data, 0..volume.geometry.bytes, |_, _| Ok(()))?;
        changed.extend((Digest::from(&found) != volume.hash).then_some(0));
    }
    Ok(changed)
}

/// A mirror is excused while its source has other bytes than were adopted. Once the source has them
/// again, as when its disk was only away, what the mirror has wrong is damage after all.
pub(crate) fn resume(job: OwnerJob, located: &Located) -> Result<()> {
    let volume = &located.volume;
    let Some(adoption) =
        volume.way.adoption().filter(|adoption| SourceFolder(&adoption.source).is_at_hand())
    else {
        return Ok(());
    };
    let members = match index::members(job, volume) {
        Err(error) if !error.is_interrupted() => return Ok(()),
        members => members?,
    };
    if !read_source(job, volume, adoption, &members, &job.owner.spools.create()?)?.is_empty() {
        return Ok(());
    }
    job.owner
        .catalog
        .write(|tx| tx.update_evidence(located.replica.id, |evidence| evidence.in_step = true))
}

/// Names the files in which a mirror differs from its source, if its full proof has failed.
pub(crate) fn name_differences(job: OwnerJob, located: &Located) -> Result<()> {
    let owner = job.owner;
    let id = located.replica.id;
    let Some(adoption) = located.volume.way.adoption() else { return Ok(()) };
    let Some((_, evidence)) = owner.catalog.read(|tx| tx.locate(id))? else { return Ok(()) };
    let has_failed = evidence.damaged || evidence.hindrance == Some(Hindrance::OutOfStep);
    if evidence.proven_blocks.is_none() || !has_failed {
        return Ok(());
    }

    let members = index::members(job, &located.volume)?;
    let data = owner.spools.create()?;
    if !read_source(job, &located.volume, adoption, &members, &data)?.is_empty() {
        return Ok(());
    }
    let Ok(findings) = examine(job, located, &members.list, &data)? else { return Ok(()) };

    if findings.own_parts {
        let why = "its parity or its tags are damaged";
        return owner
            .catalog
            .write(|tx| tx.update_evidence(id, |evidence| evidence.write_off(why)));
    }
    if !findings.files.is_empty() {
        job.observer.warn(&format!(
            "your copy and the mirror on {:?} differ in {}; either may be the rotten one, so check \
             both, and copy the good file over the other",
            located.node.name,
            names(findings.files.keys().map(|&at| &members.list[at]))
        ));
    }
    Ok(())
}

/// The paths that the latest adoption knows.
pub(crate) struct Known {
    paths: HashSet<Vec<u8>>,
    skipped: Vec<Vec<u8>>,
    excluded: globset::GlobSet,
}

impl Known {
    pub(crate) fn latest(job: OwnerJob, archive: &str) -> Result<Known> {
        let mut versions = job.owner.catalog.read(|tx| tx.versions(archive))?;
        versions.retain(|version| !version.is_collapsed());
        let latest = versions.pop();

        let index = latest.as_ref().map(|version| index::of(job, version)).transpose()?;
        let Index { entries, skipped } = index.unwrap_or_default();
        Ok(Known {
            paths: entries.into_iter().map(|entry| entry.path).collect(),
            skipped: skipped.into_iter().map(|skip| skip.path).collect(),
            excluded: patterns(&latest.map(|one| one.coverage.excluded).unwrap_or_default())?,
        })
    }

    /// Whether the source still had this path then, as far as could be seen.
    pub(crate) fn has(&self, path: &[u8]) -> bool {
        self.paths.contains(path) || self.skipped.iter().any(|skip| is_within(path, skip))
    }

    /// Why a mirror may have moved on since, if it may have. It has if it holds a file that is
    /// neither known nor one of these `members`.
    pub(crate) fn moved_on(
        &self,
        job: OwnerJob,
        located: &Located,
        members: &[Member],
    ) -> Option<String> {
        let remote = job.owner.fleet.remote(&located.node);
        let own = HashSet::<&Vec<u8>>::from_iter(members.iter().map(|member| &member.path));
        let is_unknown = |path: &&Vec<u8>| {
            let is_excluded = as_path(path).ancestors().any(|above| self.excluded.is_match(above));
            !is_excluded && !self.has(path) && !own.contains(path)
        };

        let mut after = Vec::new();
        for _ in 0..MOST_PAGES {
            let mut page =
                match job.owner.fleet.wait(remote.mirror_files(located.replica.id, &after)) {
                    Ok(Some(page)) => page.0,
                    Ok(None) => return Some("its node is too old to list its files".into()),
                    Err(error) => {
                        return Some(format!("asked to list its files, its node {error}"));
                    }
                };
            if let Some(path) = page.iter().find(is_unknown) {
                let path = String::from_utf8_lossy(path);
                return Some(format!("it has {path}, which the adoption does not know"));
            }
            after = page.pop()?;
        }
        Some("its list of files has no end".into())
    }
}
