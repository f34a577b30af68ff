//! The owner's own copy of an adopted folder.

use std::collections::BTreeSet;
use std::fs::{File, Metadata};
use std::path::PathBuf;
use std::{fs, io};

use archive::index::{Members, as_path};
use archive::media::{SourceFile, Window};
use archive::spool::Spool;
use archive::{OwnFiles, media};
use common::Result;
use decide::Volume;
use decide::keeping::Adoption;
use por::Medium;
use snapshot::Stage;
use wire::Member;

use super::displaced::download_run;
use super::members;
use crate::keeping::interface::{Sourced, Work};
use crate::transfer::hashing::has_its_hash;

#[derive(Clone)]
pub(super) struct SourceFolder(PathBuf);

/// What a source had of a volume.
pub(super) struct Taken {
    pub(super) sourced: Sourced,
    /// The places in the list of the members that it no longer has as they were.
    pub(super) changed: BTreeSet<usize>,
}

impl SourceFolder {
    pub(super) fn of(adoption: &Adoption) -> SourceFolder {
        SourceFolder(PathBuf::from(&adoption.source))
    }

    fn path(&self, member: &Member) -> PathBuf {
        self.0.join(as_path(&member.path))
    }

    /// A source that is gone or has no file, as on another machine or an absent disk, tells nothing.
    pub(super) fn is_at_hand(&self) -> bool {
        let mut folders = vec![self.0.clone()];
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                match entry.file_type() {
                    Ok(kind) if kind.is_file() => return true,
                    Ok(kind) if kind.is_dir() => folders.push(entry.path()),
                    _ => {}
                }
            }
        }
        false
    }

    /// Whether it is known to have lost this file, or to have another in its place.
    pub(super) fn has_dropped(&self, member: &Member) -> bool {
        if self.0.as_os_str().is_empty() {
            return false;
        }

        match self.path(member).symlink_metadata() {
            Ok(file) => file.len() != member.file_length,
            Err(error) => error.kind() == io::ErrorKind::NotFound && self.is_at_hand(),
        }
    }

    /// Whether it is known to have every byte of a volume.
    pub(super) fn still_has(&self, work: Work, volume: &Volume) -> Result<bool> {
        if !self.is_at_hand() {
            return Ok(false);
        }
        let members = match members::of(work, volume) {
            Err(error) if !error.is_interrupted() => return Ok(false),
            members => members?,
        };

        let data = work.transfers.spools.create()?;
        Ok(self.read(work, volume, &members, &data)?.is_empty())
    }

    /// Reads a volume for a repair, if the source is at hand.
    pub(super) fn take(
        &self,
        work: Work,
        volume: &Volume,
        members: &Members,
        data: &Spool,
    ) -> Result<Taken> {
        let mut sourced = Sourced {
            members: members.list.clone(),
            ..Sourced::default()
        };
        if !self.is_at_hand() {
            return Ok(Taken {
                sourced,
                changed: BTreeSet::new(),
            });
        }

        let mut changed = self.read(work, volume, members, data)?;
        let has_gaps = members.list.iter().any(Members::is_a_gap);
        changed.retain(|&at| !Members::is_a_gap(&members.list[at]));
        if changed.is_empty() && has_gaps && !fill_gaps(work, volume, members, data)? {
            return Ok(Taken { sourced, changed });
        }

        if changed.is_empty() {
            work.transfers
                .catalog
                .write(|tx| tx.clear_lost(volume.id))?;
            sourced.is_whole = true;
        } else {
            let files = members::names(changed.iter().map(|&at| &members.list[at]));
            sourced.advice = Some(format!(
                "{files} changed at the source; run `holdfast adopt` again"
            ));
        }
        Ok(Taken { sourced, changed })
    }

    /// Copies a volume's members into `data`. Gives the places in the list of those that the source
    /// no longer has as they were; if there are none, `data` has the volume's hash.
    pub(super) fn read(
        &self,
        work: Work,
        volume: &Volume,
        members: &Members,
        data: &Spool,
    ) -> Result<BTreeSet<usize>> {
        let own_files = OwnFiles::find(&work.transfers.own_paths);
        let meter = work.job.begin(Stage::Read, volume.geometry.bytes);
        let key = work.transfers.keys.pieces(&volume.archive);
        let mut changed = BTreeSet::new();

        for (at, place) in members::places(&members.list).into_iter().enumerate() {
            let is_read = self.read_member(&members.list[at], &own_files, |done, piece| {
                data.write_at(place.start + done, piece)?;
                meter.advance(piece.len())
            })?;

            if !is_read || members.differs(at, &key, data)? {
                changed.insert(at);
            }
        }

        // A part of a large file may have no hash but its volume's.
        if changed.is_empty() && !has_its_hash(&work.transfers.keys, volume, data)? {
            changed.insert(0);
        }
        Ok(changed)
    }

    /// Gives its bytes to `take`. False if it cannot be read as it was.
    fn read_member(
        &self,
        member: &Member,
        own_files: &OwnFiles,
        take: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let path = self.path(member);
        let is_as_it_was = |file: Metadata| {
            file.is_file()
                && file.len() == member.file_length
                && own_files.recognise(&file).is_none()
        };
        if !path.metadata().is_ok_and(is_as_it_was) {
            return Ok(false);
        }
        let Ok(file) = File::open(&path) else {
            return Ok(false);
        };

        let part = SourceFile(Window {
            file: &file,
            path: &path,
            start: member.offset,
            length: member.length,
        });
        match media::copy(&part, 0..member.length, take) {
            Ok(()) => Ok(true),
            Err(error) if error.is_the_sources() => Ok(false),
            Err(error) => Err(error),
        }
    }
}

/// Takes what no file has any longer from the first mirror that has it right. False if none has.
fn fill_gaps(work: Work, volume: &Volume, members: &Members, data: &Spool) -> Result<bool> {
    let replicas = work
        .transfers
        .catalog
        .read(|tx| tx.replicas_of(volume.id))?;
    for (located, _) in replicas
        .iter()
        .filter(|(located, _)| located.node.reachable())
    {
        let fill = |gap| {
            download_run(
                work,
                located,
                gap,
                |at, bytes| Ok(data.write_at(at, bytes)?),
            )
        };
        let filled = members::gaps(&members.list).into_iter().try_for_each(fill);
        work.job.shutdown.check()?;
        if filled.is_ok() && has_its_hash(&work.transfers.keys, volume, data)? {
            return Ok(true);
        }
    }
    Ok(false)
}
