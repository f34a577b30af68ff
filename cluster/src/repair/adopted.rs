//! Mends an adopted mirror by putting the right bytes back into its files.

use std::collections::BTreeSet;
use std::fs::File;

use por::{Digest, Medium};
use wire::Reason;

use super::incident::Case;
use super::setback::{Attempt, Setback};
use crate::archive::index::{self, Members};
use crate::error::{Error, Kind, Result};
use crate::job::Job;
use crate::model::{Adoption, Located};
use crate::spool::{self, Original, Spool, Window};
use crate::volume::mirror::{examine, name, names};
use crate::volume::{Method, retrieve};

/// The right bytes of an adopted volume.
pub(super) struct Obtained {
    pub(super) data: Spool,
    pub(super) members: Members,
    /// The members that the source no longer has as they were.
    changed: BTreeSet<usize>,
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
        return Ok(Obtained { data, members, changed });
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
    Ok(Obtained { data, members, changed })
}

/// A file that has changed at the source is left alone: the mirror's may be the newer one.
pub(super) fn mend(
    job: Job,
    case: &Case,
    located: &Located,
    adoption: &Adoption,
) -> Attempt<String> {
    let (owner, id) = (job.owner, located.replica.id);
    let Obtained { data, members, changed } = obtain(job, case, adoption)?;
    let findings = examine(job, located, &members.list, &data)?
        .map_err(|error| Setback::at(located, error))?;
    let (outdated, damaged): (Vec<usize>, Vec<usize>) =
        findings.files.keys().partition(|at| changed.contains(at));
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
        (true, true) => "found no damaged file".into(),
        (false, true) => format!("put back {}", listed(&damaged)),
        (_, false) => format!(
            "{} changed at the source, so run `holdfast adopt` again; put back {} other files",
            listed(&outdated),
            damaged.len()
        ),
    })
}
