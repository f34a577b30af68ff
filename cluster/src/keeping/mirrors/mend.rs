//! Mends an adopted mirror by putting the right bytes back into its files.
//!
//! The mirror's file may be the newer one, or the only one that has not rotted. So it is set back only
//! to bytes that it was once proven to hold, it is never cut short, and what it had is kept.

use std::collections::BTreeSet;
use std::ops::Range;

use archive::index::Members;
use archive::media;
use archive::spool::Spool;
use catalog::Entry;
use common::{Error, Fault, FleetFault, Meter, Result};
use decide::Located;
use decide::keeping::Adoption;
use decide::ladder::Method;
use snapshot::{EventKind, Level, Stage};
use wire::Amiss;
use wire::{IfPresent, Member, Reason};

use super::displaced::Displaced;
use super::empty_files;
use super::examine::{Findings, OWN_PARTS, examine};
use super::known::Known;
use super::members;
use super::members::{name, names};
use super::source::{SourceFolder, Taken};
use crate::keeping::interface::{Absent, Mending, Work};
use crate::keeping::setback::{Attempt, Setback};
use crate::transfer::reason_of;
use crate::transfer::{NewFile, PlainMirror};

/// The members that differ on the mirror, by their places in the list.
#[derive(Default)]
struct Sorted {
    damaged: Vec<usize>,
    /// They have changed at the source too.
    outdated: Vec<usize>,
    grown: Vec<usize>,
    /// The mirror was never proven to hold what was adopted.
    disputed: Vec<usize>,
}

struct MirrorMending<'a> {
    adoption: &'a Adoption,
    work: Work<'a>,
    located: &'a Located,
    members: &'a [Member],
}

/// Says what was done.
pub(super) fn mend(adoption: &Adoption, mending: &Mending) -> Attempt<String> {
    let source = SourceFolder::of(adoption);
    let Mending {
        work,
        located,
        absent,
        retrieved,
    } = *mending;
    let volume = &located.volume;
    let members = members::of(work, volume)?;
    let mirror = MirrorMending {
        adoption,
        work,
        located,
        members: &members.list,
    };
    // A node that will not say has its other files mended all the same.
    let empty = match empty_files::amiss(adoption, work, located) {
        Err(error) if reason_of(&error) == Some(Reason::Refused) => Vec::new(),
        empty => empty?,
    };
    if !source.is_at_hand()
        && let Some(outdated) = mirror.check_for_a_prune(&empty, absent)?
    {
        return Ok(outdated);
    }

    let data = work.transfers.spools.create()?;
    let Taken { sourced, changed } = source.take(work, volume, &members, &data)?;
    if sourced.is_whole {
        retrieved(Method::Download);
    } else {
        let method = work.reader.volume(work.job, volume, &data);
        retrieved(method.map_err(|error| sourced.advise(error))?);
    }

    let findings = examine(work, located, &members.list, &data)?;
    let findings = findings.map_err(|error| Setback::at(located, error))?;
    let sorted = mirror.sort(&findings, &changed)?;

    mirror.put_back(&sorted.damaged, &findings, &data)?;
    if !sorted.outdated.is_empty() {
        mirror.fall_out_of_step()?;
    }
    if findings.own_parts {
        return Err(Setback::Hopeless(OWN_PARTS.into()));
    }
    let done = mirror.conclude(&sorted)?;
    if empty.is_empty() {
        return Ok(done);
    }

    let files = mirror.put_back_empty_files(&empty)?;
    Ok(if findings.files.is_empty() {
        format!("put back {files}")
    } else {
        format!("{done}, and put back {files}")
    })
}

/// As a bucket or a server does.
fn takes_only_whole_files(error: &Error) -> bool {
    matches!(&error.fault, Fault::Fleet(FleetFault::NotStored(Some(cause))) if cause.reason() == Some(Reason::Invalid))
}

impl MirrorMending<'_> {
    fn listed(&self, which: &[usize]) -> String {
        names(which.iter().map(|&at| &self.members[at]))
    }

    fn fall_out_of_step(&self) -> Result<()> {
        let id = self.located.replica.id;
        self.work
            .transfers
            .catalog
            .write(|tx| tx.update_evidence(id, |evidence| evidence.in_step = false))
    }

    /// With no source to ask, files that are gone or shorter may have been pruned. Fails if they may
    /// have been, and tells of it if a later adoption shows that they were.
    fn check_for_a_prune(&self, empty: &[Amiss], absent: Absent) -> Attempt<Option<String>> {
        let fleet = &self.work.transfers.fleet;
        let located = self.located;
        let amiss = fleet.wait(fleet.remote(&located.node).inspect(located.replica.id));
        let mut amiss = amiss.map_err(|error| Setback::at(located, error))?;
        amiss.extend_from_slice(empty);
        amiss.retain(|one| one.found_length < Some(one.member.file_length));
        if amiss.is_empty() {
            return Ok(None);
        }

        let known = Known::latest(self.work, &located.volume.archive)?;
        let lacking = || amiss.iter().map(|one| &one.member);
        let pruned = Vec::from_iter(lacking().filter(|member| !known.has(&member.path)));
        if !pruned.is_empty() {
            self.fall_out_of_step()?;
            return Ok(Some(format!(
                "left out {}, which a later adoption no longer has,",
                names(pruned)
            )));
        }

        let sign = match absent {
            Absent::Leave => known.moved_on(self.work, located, self.members),
            Absent::PutBack => None,
        };
        let Some(sign) = sign else { return Ok(None) };

        let doubt = Error::new(
            FleetFault::InDoubt,
            format!(
                "the mirror on {:?} lacks {}, and may have moved on and pruned that: {sign}",
                located.node.name,
                names(lacking())
            ),
        );
        let advice = "run `holdfast adopt` where the source is; if the files are really lost, run \
                      `holdfast repair --put-back`";
        Err(doubt.hint(advice).into())
    }

    fn sort(&self, findings: &Findings, changed: &BTreeSet<usize>) -> Result<Sorted> {
        let found = self
            .work
            .transfers
            .catalog
            .read(|tx| tx.locate(self.located.replica.id))?;
        let was_proven = found.is_some_and(|(_, evidence)| evidence.proven_in_full);

        let mut sorted = Sorted::default();
        for &at in findings.files.keys() {
            let list = match self.length_there(findings, at) {
                _ if Members::is_a_gap(&self.members[at]) => &mut sorted.damaged,
                _ if changed.contains(&at) => &mut sorted.outdated,
                Some(length) if length > self.members[at].file_length => &mut sorted.grown,
                Some(_) if !was_proven => &mut sorted.disputed,
                _ => &mut sorted.damaged,
            };
            list.push(at);
        }
        Ok(sorted)
    }

    /// Of a member's file on the mirror; `None` if it is absent.
    fn length_there(&self, findings: &Findings, at: usize) -> Option<u64> {
        findings
            .lengths
            .get(&at)
            .copied()
            .unwrap_or(Some(self.members[at].file_length))
    }

    fn put_back(&self, damaged: &[usize], findings: &Findings, data: &Spool) -> Result<()> {
        let MirrorMending {
            work,
            located,
            members,
            ..
        } = *self;
        if damaged.is_empty() {
            return Ok(());
        }
        for &at in damaged {
            work.job.observer.warn(&format!(
                "damaged on {:?}: {}",
                located.node.name,
                name(&members[at])
            ));
        }

        // A mirror that cannot be written says so before anything is kept.
        self.write_back(damaged, 0, &[])?;

        let ranges = damaged.iter().flat_map(|at| &findings.files[at]);
        let meter = work.job.begin(
            Stage::Patch,
            ranges.map(|range| range.end - range.start).sum(),
        );

        // One file that cannot be put back does not hold up the others.
        let mut outcome = Ok(());
        for &at in damaged {
            match self.put_back_file(at, findings, data, &meter) {
                Err(error) if error.is_out_of_reach() || error.is_interrupted() => {
                    return Err(error);
                }
                this_one => outcome = outcome.and(this_one),
            }
        }
        outcome
    }

    fn put_back_file(
        &self,
        at: usize,
        findings: &Findings,
        data: &Spool,
        meter: &Meter,
    ) -> Result<()> {
        if Members::is_a_gap(&self.members[at]) {
            // Runs that lie apart become one part, since a replica can have only so many.
            let ranges = &findings.files[&at];
            let all = ranges
                .first()
                .zip(ranges.last())
                .map_or(0..0, |(first, last)| first.start..last.end);
            return self.plain()?.put_aside(self.located.replica.id, all, data);
        }

        self.keep_displaced(at, findings)?;
        let patch = |range: &Range<u64>| {
            media::copy(data, range.clone(), |done, piece| {
                self.work.job.pace(piece.len())?;
                self.write_back(&[at], range.start + done, piece)?;
                meter.advance(piece.len())
            })
        };
        match findings.files[&at].iter().try_for_each(patch) {
            Err(error) if takes_only_whole_files(&error) => self.rewrite(at, data),
            outcome => outcome,
        }
    }

    /// Gives their names.
    fn put_back_empty_files(&self, amiss: &[Amiss]) -> Result<String> {
        let (absent, grown): (Vec<_>, Vec<_>) =
            amiss.iter().partition(|one| one.found_length.is_none());
        for one in &absent {
            empty_files::put_back(&self.plain()?, &one.member)?;
        }

        if !grown.is_empty() {
            return Err(self.has_grown(&names(grown.iter().map(|one| &one.member))));
        }
        Ok(names(absent.iter().map(|one| &one.member)))
    }

    fn has_grown(&self, files: &str) -> Error {
        let doubt = format!(
            "{files} has grown on the mirror on {:?}, and may be newer than what was adopted",
            self.located.node.name
        );
        Error::new(FleetFault::InDoubt, doubt)
            .hint("adopt again if it is, or remove it there and repair again")
    }

    fn plain(&self) -> Result<PlainMirror<'_>> {
        let node = &self.located.node;
        let site = self
            .adoption
            .site(node.id)
            .ok_or_else(|| Error::bug("a mirror has no site"))?;
        Ok(PlainMirror::new(
            self.work.transfers,
            self.work.job,
            node,
            site,
        ))
    }

    fn rewrite(&self, at: usize, data: &Spool) -> Result<()> {
        let member = &self.members[at];
        if member.length != member.file_length {
            let message = format!(
                "cannot put back {}: it is larger than a volume, and can only be written whole there",
                name(member)
            );
            return Err(Error::new(FleetFault::NotStored(None), message)
                .hint("`holdfast get` it, and copy it to the mirror"));
        }

        let place = members::places(self.members).swap_remove(at);
        let file = NewFile {
            path: &member.path,
            length: member.length,
            mode: member.mode,
            if_present: IfPresent::Replace,
        };
        self.plain()?.write(file, &|take| {
            media::copy(data, place.clone(), |_, bytes| take(bytes))
        })
    }

    /// Writes bytes of the volume, which belong to these `files`.
    fn write_back(&self, files: &[usize], offset: u64, bytes: &[u8]) -> Result<()> {
        let MirrorMending { work, located, .. } = *self;
        let remote = work.transfers.fleet.remote(&located.node);
        let Err(error) = work.transfers.fleet.wait(remote.write_back(
            located.replica.id,
            offset,
            bytes.to_vec(),
        )) else {
            return Ok(());
        };

        let advice = match error.reason() {
            Some(Reason::AppendOnly) => "copy those files to the mirror again",
            Some(Reason::Refused) => {
                "move away what is in its place on the mirror, and repair again"
            }
            _ => error.hint(),
        };

        let fault = match error.reason() {
            Some(_) => FleetFault::NotStored(Some(error.clone())),
            None => FleetFault::Node(error.clone()),
        };
        let files = self.listed(files);
        let message = format!(
            "cannot put back {files}: node {:?} {error}",
            located.node.name
        );
        Err(Error::new(fault, message).hint(advice))
    }

    fn keep_displaced(&self, at: usize, findings: &Findings) -> Result<()> {
        let MirrorMending {
            work,
            located,
            members,
            ..
        } = *self;
        let Some(file_length) = self.length_there(findings, at) else {
            return Ok(());
        };
        let start = members[..at].iter().map(|member| member.length).sum();
        let kept = Displaced {
            member: &members[at],
            start,
            file_length,
        }
        .keep(work, located)?;

        let message = format!(
            "what {:?} had is kept in {}",
            located.node.name,
            kept.display()
        );
        work.job.observer.warn(&message);
        work.transfers.catalog.write_if_able(|tx| {
            tx.log(Entry::new(Level::Warning, EventKind::Displaced, message).about(located))
        });
        Ok(())
    }

    fn conclude(&self, sorted: &Sorted) -> Result<String> {
        let Sorted {
            damaged,
            outdated,
            grown,
            disputed,
        } = sorted;
        if !grown.is_empty() {
            return Err(self.has_grown(&self.listed(grown)));
        }
        if !disputed.is_empty() {
            let doubt = format!(
                "{} on the mirror differs from what was adopted, which it was never proven to hold, \
                 so either may be the rotten one",
                self.listed(disputed)
            );
            return Err(Error::new(FleetFault::InDoubt, doubt).hint(
                "check both; copy a good mirror's file to the source and adopt again, or remove a \
                 bad one there and repair again",
            ));
        }

        Ok(match (damaged.is_empty(), outdated.is_empty()) {
            (true, true) => "found no damaged file".into(),
            (false, true) => format!("put back {}", self.listed(damaged)),
            (_, false) => format!(
                "{} changed at the source, so run `holdfast adopt` again, or if nothing should have \
                 changed it, `holdfast get` the adopted bytes first; put back {} other files",
                self.listed(outdated),
                damaged.len()
            ),
        })
    }
}
