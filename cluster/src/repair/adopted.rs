//! Mends an adopted mirror by putting the right bytes back into its files.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use por::{BLOCK, Digest, Medium};
use snapshot::{Level, Time};
use wire::{Member, Reason};

use super::incident::Case;
use super::setback::{Attempt, Setback};
use crate::archive::index::{self, Members};
use crate::catalog::Entry;
use crate::error::{Doing, Error, Kind, Result};
use crate::job::Job;
use crate::model::{Adoption, Located};
use crate::spool::{self, Original, Spool, Window};
use crate::staging::parent;
use crate::volume::mirror::{examine, name, names};
use crate::volume::{Download, Method, parcels, retrieve};

/// The right bytes of an adopted volume.
pub(super) struct Obtained {
    pub(super) data: Spool,
    pub(super) members: Members,
    /// The members that the source no longer has as they were.
    changed: BTreeSet<usize>,
    /// Whether the source was there to say.
    at_hand: bool,
}

/// Takes the volume from its source if that still has it, and otherwise from the nodes.
pub(super) fn obtain(job: Job, case: &Case, adoption: &Adoption) -> Result<Obtained> {
    let (volume, data) = (&case.volume, Spool::new(job.owner)?);
    let (members, mut changed, mut start) = (index::members(job, volume)?, BTreeSet::new(), 0);
    let (at_hand, step) = (adoption.is_at_hand(), job.step("read", volume.geometry.bytes));
    for (at, (member, hash)) in
        members.list.iter().zip(&members.hashes).enumerate().filter(|_| at_hand)
    {
        let path = adoption.path(member);
        let read = |file: File| {
            let source = Original(Window {
                file: &file,
                path: &path,
                start: member.offset,
                length: member.length,
            });
            spool::hash(blake3::Hasher::new(), &source, 0..member.length, |done, piece| {
                data.write_at(start + done, piece)?;
                step.advance(piece.len())
            })
        };
        let file = Some(&path)
            .filter(|path| path.is_file() && !adoption.has_dropped(member))
            .and_then(|path| File::open(path).ok());
        match file.map(read) {
            Some(Ok(found)) if hash.is_none_or(|hash| found.finalize() == hash) => {}
            Some(Err(error)) if error.kind != Kind::Source => return Err(error),
            _ => drop(changed.insert(at)),
        }
        start += member.length;
    }
    let is_whole = || {
        let hasher = job.owner.keys.whole_code(volume).hasher();
        Ok::<_, Error>(
            Digest::from(&spool::hash(hasher, &data, 0..volume.geometry.bytes, |_, _| Ok(()))?)
                == volume.hash,
        )
    };
    if at_hand && changed.is_empty() && is_whole()? {
        case.retrieved(Method::Download);
        job.owner.catalog.write(|tx| tx.set_lost(volume.id, false))?;
        return Ok(Obtained { data, members, changed, at_hand });
    }
    // A piece of a large file has no hash but its volume's.
    changed.extend((at_hand && changed.is_empty()).then_some(0));
    let outdated = |error: Error| match changed.first() {
        Some(_) => error.hint(format!(
            "{} changed at the source; run `holdfast adopt` again",
            names(changed.iter().map(|&at| &members.list[at]))
        )),
        None => error,
    };
    case.retrieved(retrieve(job, volume, None, &data, &data).map_err(outdated)?);
    Ok(Obtained { data, members, changed, at_hand })
}

/// Keeps in the home what a mirror has in the place of a member, which begins at `start` in its volume.
fn keep_displaced(job: Job, located: &Located, member: &Member, start: u64) -> Attempt<PathBuf> {
    let folder = job
        .owner
        .home
        .folder(&format!("displaced/{}", Time::now()))?
        .join(located.replica.id.to_string());
    let path = folder.join(index::as_path(&member.path));
    let writing = || format!("write {}", path.display());
    let file =
        std::fs::create_dir_all(parent(&path)).and_then(|()| File::create(&path)).doing(writing)?;
    let (end, unit) = (start + member.length, BLOCK as u64);
    let read = Download { job, from: located, patches: u32::MAX }.run(
        parcels(std::iter::once(start / unit..end.div_ceil(unit))),
        |parcel| {
            let first = parcel.first * unit;
            let (from, to) =
                (start.max(first), end.min(first + parcel.missing.len() as u64 * unit));
            file.write_all_at(
                &parcel.bytes[(from - first) as usize..(to - first) as usize],
                member.offset + from - start,
            )
            .doing(writing)
        },
    )?;
    read.map_err(|error| Error::node(&located.node.name, &error))?;
    Ok(file.sync_all().doing(writing).map(|()| path.clone())?)
}

/// The mirror's file may be the newer one. So one that has changed at the source is left alone, and
/// with no source to ask, one that has grown is left alone and others are kept before they are mended.
pub(super) fn mend(
    job: Job,
    case: &Case,
    located: &Located,
    adoption: &Adoption,
) -> Attempt<String> {
    let (owner, id) = (job.owner, located.replica.id);
    let Obtained { data, members, changed, at_hand } = obtain(job, case, adoption)?;
    let findings = examine(job, located, &members.list, &data)?
        .map_err(|error| Setback::at(located, error))?;
    let (outdated, rest): (Vec<usize>, Vec<usize>) =
        findings.files.keys().partition(|at| changed.contains(at));
    let has_grown = |at: &usize| {
        !at_hand
            && findings
                .lengths
                .get(at)
                .is_some_and(|&found| found > Some(members.list[*at].file_length))
    };
    let (grown, damaged): (Vec<usize>, Vec<usize>) = rest.into_iter().partition(has_grown);
    let listed = |which: &[usize]| names(which.iter().map(|&at| &members.list[at]));
    for &at in &damaged {
        job.observer.warn(&format!(
            "damaged on {:?}: {}",
            located.node.name,
            name(&members.list[at])
        ));
    }
    let ranges = Vec::from_iter(damaged.iter().flat_map(|at| &findings.files[at]));
    let (remote, step) = (
        owner.fleet.remote(&located.node),
        job.step("patch", ranges.iter().map(|range| range.end - range.start).sum()),
    );
    let refused = |error: wire::Error| {
        let advice = if error.reason() == Some(Reason::AppendOnly) {
            "copy those files to the mirror again"
        } else {
            error.hint()
        };
        Error::failed(format!(
            "cannot put back {}: node {:?} {error}",
            listed(&damaged),
            located.node.name
        ))
        .hint(advice)
    };
    // A mirror that cannot be written says so before anything is kept.
    if !damaged.is_empty() {
        owner.wait(remote.write_back(id, 0, Vec::new())).map_err(refused)?;
    }
    for &at in damaged.iter().filter(|at| !at_hand && findings.lengths.get(at) != Some(&None)) {
        let start = members.list[..at].iter().map(|member| member.length).sum();
        let kept = keep_displaced(job, located, &members.list[at], start)?;
        let message = format!(
            "with no source to ask, what {:?} had is kept in {}",
            located.node.name,
            kept.display()
        );
        job.observer.warn(&message);
        owner.note(|tx| tx.log(Entry::new(Level::Warning, "displaced", message).about(located)));
    }
    for range in ranges {
        let mut offset = range.start;
        spool::copy(&data, range.start, range.end - range.start, |piece| {
            job.pace(piece.len())?;
            owner.wait(remote.write_back(id, offset, piece.to_vec())).map_err(refused)?;
            offset += piece.len() as u64;
            step.advance(piece.len())
        })?;
    }
    if !outdated.is_empty() {
        owner.catalog.write(|tx| tx.update_evidence(id, |evidence| evidence.in_step = false))?;
    }
    Ok(match (damaged.is_empty(), outdated.is_empty()) {
        _ if findings.own_parts => {
            return Err(Setback::Hopeless("its parity or its tags are damaged".into()));
        }
        _ if !grown.is_empty() => {
            let doubt = Error::failed(format!(
                "{} has grown on the mirror, and may be newer than what was adopted",
                listed(&grown)
            ));
            return Err(doubt
                .hint("adopt again if it is, or remove it there and repair again")
                .into());
        }
        (true, true) => "found no damaged file".into(),
        (false, true) => format!("put back {}", listed(&damaged)),
        (_, false) => format!(
            "{} changed at the source, so run `holdfast adopt` again; put back {} other files",
            listed(&outdated),
            damaged.len()
        ),
    })
}
