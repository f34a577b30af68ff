//! A user's file while it is stored, and whether it has stayed what it was.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use common::Result;
use por::Medium;
use proto::Member;
use rustix::fs::{Mode, OFlags};
use snapshot::Time;

use super::cutting::{Cut, Gathered};
use super::packing::Packing;
use crate::holes::{data_runs, has_holes};
use crate::index::{Contents, Piece, PieceKey, Stamp};
use crate::media::{SourceFile, Window, await_writers};
use crate::source_errors::{changed, special, unreadable};

/// A shorter hole is stored as zeros, which takes less than to list it.
const SHORTEST_HOLE: u64 = 64 << 10;
/// Milliseconds within which a further change might leave a file's times as they are: on a file system
/// that keeps whole seconds, and on any other.
const COARSE_GRAIN: i64 = 3000;
const FINE_GRAIN: i64 = 100;

/// A file that has changed within so many milliseconds may well change again.
const RECENT: i64 = 3_600_000;

/// It is stored up to the length that it had when it was opened.
pub(super) struct OpenFile<'a> {
    pub(super) file: File,
    pub(super) path: &'a Path,
    pub(super) metadata: Metadata,
    /// What is stored of it. The rest is holes.
    pub(super) runs: Vec<Range<u64>>,
    pub(super) is_sparse: bool,
    is_verbatim: bool,
    is_settled: bool,
}

/// What has become of a file that can still be stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Since {
    Untouched,
    /// Only reading it again shows whether its earlier bytes have changed too.
    Grown,
}

/// In milliseconds, since it last changed.
fn age_of(file: &Metadata) -> i64 {
    let changed = file
        .ctime()
        .saturating_mul(1000)
        .saturating_add(file.ctime_nsec() / 1_000_000);
    Time::now().0.saturating_sub(changed)
}

/// It may have become a link or a pipe since it was listed.
pub(super) fn open_listed(path: &Path) -> Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let opened = rustix::fs::open(path, flags, Mode::empty());
    Ok(opened
        .map_err(|error| unreadable(path, &error.into()))?
        .into())
}

impl<'a> OpenFile<'a> {
    pub(super) fn listed_at(path: &'a Path, packing: Packing) -> Result<OpenFile<'a>> {
        OpenFile::new(open_listed(path)?, path, packing)
    }

    pub(super) fn has_changed_recently(&self) -> bool {
        age_of(&self.metadata) < RECENT
    }

    pub(super) fn new(file: File, path: &'a Path, packing: Packing) -> Result<OpenFile<'a>> {
        let metadata = file.metadata().map_err(|error| unreadable(path, &error))?;
        if !metadata.is_file() {
            return Err(special(path));
        }

        let length = metadata.len();
        let is_sparse = metadata.blocks().saturating_mul(512) < length && has_holes(&file, length);
        let runs = if is_sparse && !packing.is_verbatim() {
            data_runs(&file, length, SHORTEST_HOLE)
        } else {
            Vec::from_iter(std::iter::once(0..length))
        };

        let age = age_of(&metadata);
        let grain = if metadata.ctime_nsec() == 0 {
            COARSE_GRAIN
        } else {
            FINE_GRAIN
        };
        await_writers(&file);
        Ok(OpenFile {
            file,
            path,
            metadata,
            runs,
            is_sparse,
            is_verbatim: packing.is_verbatim(),
            is_settled: age > grain,
        })
    }

    pub(super) fn data_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.end - run.start).sum()
    }

    pub(super) fn stamp(&self) -> Stamp {
        Stamp::from(&self.metadata)
    }

    pub(super) fn contents(&self, pieces: Vec<Piece>) -> Contents {
        Contents {
            length: self.metadata.len(),
            pieces,
            is_sparse: self.is_sparse,
            stamp: self.is_settled.then(|| self.stamp()),
        }
    }

    pub(super) fn whole(&self) -> SourceFile<'_> {
        let length = self.metadata.len();
        SourceFile(Window {
            file: &self.file,
            path: self.path,
            start: 0,
            length,
        })
    }

    pub(super) fn gather<'b>(&'b self, cuts: &'b [Cut]) -> Gathered<'b> {
        Gathered { source: self, cuts }
    }

    pub(super) fn member(&self, name: &[u8], offset: u64, length: u64) -> Member {
        Member {
            path: name.to_vec(),
            offset,
            length,
            file_length: self.metadata.len(),
            mode: self.metadata.mode(),
        }
    }

    /// Fails if its times or its length show any change but growth since it was opened.
    pub(super) fn confirm(&self) -> Result<Since> {
        await_writers(&self.file);
        let now = self
            .file
            .metadata()
            .map_err(|error| unreadable(self.path, &error))?;
        if Stamp::from(&now) == self.stamp() {
            return Ok(Since::Untouched);
        }

        let has_grown = now.len() > self.metadata.len() && !self.is_verbatim;
        if !has_grown || self.has_filled_a_hole() {
            return Err(changed(self.path));
        }
        Ok(Since::Grown)
    }

    /// Fails unless it has these pieces now. Times can miss a write, through a memory map for one. Two
    /// equal reads cannot.
    pub(super) fn read_again(&self, key: &PieceKey, pieces: &[Piece]) -> Result<()> {
        if !self.has(key, pieces)? {
            return Err(changed(self.path));
        }
        Ok(())
    }

    pub(super) fn has(&self, key: &PieceKey, pieces: &[Piece]) -> Result<bool> {
        for piece in pieces {
            if !key.finds(piece, self, piece.start)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn has_filled_a_hole(&self) -> bool {
        self.is_sparse && data_runs(&self.file, self.metadata.len(), SHORTEST_HOLE) != self.runs
    }
}

impl Medium for OpenFile<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.whole().read_at(offset, buffer)
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
