//! The data of one adopted replica: its members' files end to end, under what it has aside.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use wire::{Amiss, Denial, FileKind, FilePage, Makeup, Member, Mirror, Reason};

use super::aside::Aside;
use super::exported::{Exported, blame_write, unavailable};
use crate::store::backend::Located;
use crate::store::uncached::Reading;

/// The members of one replica, with where each starts in the volume.
pub(in crate::store) struct Members {
    pub(in crate::store) mirror: Mirror,
    starts: Vec<u64>,
}

impl From<Mirror> for Members {
    fn from(mirror: Mirror) -> Members {
        let mut starts = Vec::with_capacity(mirror.members.len());
        let mut end = 0;
        for member in &mirror.members {
            starts.push(end);
            end += member.length;
        }

        Members { mirror, starts }
    }
}

/// The share of one member in a read or a write.
struct Piece<'a> {
    member: &'a Member,
    file_offset: u64,
    /// Which of the bytes that are read or written.
    range: Range<usize>,
}

impl Members {
    /// A piece for each member that `length` bytes from `offset` touch.
    fn pieces(&self, offset: u64, length: usize) -> impl Iterator<Item = Piece<'_>> {
        let end = offset.saturating_add(length as u64);
        let begun = self.starts.partition_point(|&start| start <= offset);
        let members = self.mirror.members.iter().zip(&self.starts);
        let touched = members
            .skip(begun.saturating_sub(1))
            .take_while(move |(_, start)| **start < end);

        touched.filter_map(move |(member, &start)| {
            let from = offset.max(start);
            let to = end.min(start + member.length);
            (from < to).then(|| Piece {
                member,
                file_offset: member.offset + from - start,
                range: (from - offset) as usize..(to - offset) as usize,
            })
        })
    }
}

pub(in crate::store) struct Mirrored {
    pub(in crate::store) members: Arc<Members>,
    pub(in crate::store) export: Arc<Exported>,
    pub(in crate::store) aside: Aside,
}

impl Mirrored {
    fn folder(&self) -> &str {
        &self.members.mirror.folder
    }

    fn path(&self, member: &Member) -> Result<PathBuf, Denial> {
        self.export.path(self.folder(), &member.path)
    }

    /// Of the volume.
    pub(in crate::store) fn length(&self) -> u64 {
        self.members
            .mirror
            .members
            .iter()
            .map(|member| member.length)
            .sum()
    }

    pub(in crate::store) fn lanes(&self) -> usize {
        self.export.tree.lanes()
    }

    /// Fills `buffer`, with zeros where files fall short. Gives those places.
    pub(in crate::store) fn read(
        &self,
        offset: u64,
        buffer: &mut [u8],
        reading: Reading,
    ) -> Result<Vec<Range<usize>>, Denial> {
        let is_aside = |range: &Range<usize>| {
            self.aside
                .has(&(offset + range.start as u64..offset + range.end as u64))
        };
        buffer.fill(0);

        let mut gaps = Vec::new();
        for piece in self
            .members
            .pieces(offset, buffer.len())
            .filter(|piece| !is_aside(&piece.range))
        {
            let bytes = &mut buffer[piece.range.clone()];
            let file = self
                .export
                .tree
                .open_for(&self.path(piece.member)?, reading);
            let read = file.and_then(|file| file.read_at(piece.file_offset, bytes));

            let length = self.export.unless_lost(self.folder(), read)?.unwrap_or(0);
            if length < piece.range.len() {
                gaps.push(piece.range.start + length..piece.range.end);
            }
        }

        self.aside.read_over(offset, buffer, reading)?;
        Ok(gaps)
    }

    /// The file that is just these `bytes` of the volume, if there is one, and it has its length.
    pub(in crate::store) fn whole_file(&self, bytes: Range<u64>) -> Option<Located> {
        let length = bytes.end - bytes.start;
        let member = self
            .members
            .pieces(bytes.start, length as usize)
            .next()
            .filter(|piece| piece.file_offset == 0)?
            .member;
        let path = self.path(member).ok().filter(|_| {
            member.file_length == length && member.length == length && !self.aside.has(&bytes)
        })?;

        self.export
            .tree
            .length(&path)
            .ok()?
            .filter(|&found| found == length)?;
        self.export.tree.locate(&path).ok()
    }

    pub(in crate::store) fn inspect(&self) -> Result<Vec<Amiss>, Denial> {
        let all = self.members.mirror.members.iter().zip(&self.members.starts);
        let in_files =
            all.filter(|&(member, &start)| !self.aside.has(&(start..start + member.length)));
        let members = Vec::from_iter(in_files.map(|(member, _)| member));
        let paths = members
            .iter()
            .map(|member| self.path(member))
            .collect::<Result<Vec<_>, _>>()?;

        let mut amiss = Vec::new();
        for (member, found_length) in members
            .into_iter()
            .zip(self.export.tree.lengths(&paths).map_err(unavailable)?)
        {
            if found_length != Some(member.file_length) {
                amiss.push(Amiss {
                    member: member.clone(),
                    found_length,
                });
            }
        }

        if !amiss.is_empty() {
            self.export.check_mounted(self.folder())?;
        }
        Ok(amiss)
    }

    pub(in crate::store) fn makeup(&self) -> Makeup {
        Makeup {
            mirror: self.members.mirror.clone(),
            aside: self.aside.ranges.clone(),
        }
    }

    /// A page of all the files in the mirrored folder.
    pub(in crate::store) fn files(&self, after: &[u8]) -> Result<FilePage, Denial> {
        self.export.check_mounted(self.folder())?;
        let files = self.export.page(self.folder(), after, |entry| {
            entry.kind == FileKind::File && !wire::is_partial(&entry.path)
        })?;
        Ok(FilePage(files.into_iter().map(|file| file.path).collect()))
    }

    /// Puts right bytes back into the files, making those that are gone.
    pub(in crate::store) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Denial> {
        self.export.check_mounted(self.folder())?;
        if !self.export.writable {
            return Err(Reason::ReadOnly.into());
        }

        for Piece {
            member,
            file_offset,
            range,
        } in self.members.pieces(offset, bytes.len())
        {
            self.export
                .tree
                .write_at(&self.path(member)?, member, file_offset, &bytes[range])
                .map_err(blame_write)?;
        }
        Ok(())
    }
}
