//! A file while it is put together, under another name beside its own. What an interrupted restore has
//! left under that name is kept, as far as its pieces are right.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;

use common::{Doing, Error, Fault, Result};
use parking_lot::Mutex;
use por::{BLOCK, Medium};
use rustix::fs::{FallocateFlags, OFlags, fallocate, fstatvfs};
use writeback::Flusher;

use super::existing::Likeness;
use super::spot::Spot;
use crate::index::{Contents, Piece, PieceHash, PieceKey};
use crate::media;
use crate::media::{Restoring, Window};
use crate::staging::IfExists;

pub(super) struct Draft<'a> {
    /// Where it is to go.
    pub(super) spot: Spot,
    pub(super) file: File,
    contents: &'a Contents,
    flusher: Mutex<Flusher>,
}

/// Shows that a draft has its length, and that no sync along the way has failed. Only such a one gets its name.
#[must_use]
pub(super) struct Finished(());

pub(super) fn another_restore(spot: &Spot) -> Error {
    let message = format!("another restore is writing to {}", spot.path.display());
    Error::new(Fault::Conflict, message).hint("wait for it")
}

pub(super) fn is_locked(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

fn open_partial(spot: &Spot) -> io::Result<File> {
    let partial = spot.partial();
    let create = || partial.open(OFlags::RDWR | OFlags::CREATE | OFlags::EXCL);
    let Some(left) = partial.look()? else {
        return create();
    };

    // Anything else under that name may be there to catch the bytes.
    let is_ours = left.uid() == rustix::process::geteuid().as_raw()
        || left.uid() == partial.folder.metadata()?.uid();
    if left.is_file()
        && left.nlink() == 1
        && is_ours
        && let Ok(file) = partial.open(OFlags::RDWR)
    {
        return Ok(file);
    }

    partial.remove()?;
    create()
}

impl<'a> Draft<'a> {
    pub(super) fn open(spot: Spot, contents: &'a Contents) -> Result<Draft<'a>> {
        let file = open_partial(&spot).doing(|| format!("write {}", spot.path.display()))?;
        if is_locked(&file) {
            return Err(another_restore(&spot));
        }
        Ok(Draft {
            spot,
            file,
            contents,
            flusher: Mutex::default(),
        })
    }

    fn writing(&self) -> String {
        format!("write {}", self.spot.path.display())
    }

    pub(super) fn whole(&self) -> Window<'_> {
        Window {
            file: &self.file,
            path: &self.spot.path,
            start: 0,
            length: self.contents.length,
        }
    }

    /// Says which pieces are there from an earlier restore. Where that was of a file with other holes,
    /// nothing is kept.
    pub(super) fn take_stock(
        &self,
        compare: impl FnOnce(&File) -> Result<Likeness>,
    ) -> Result<Vec<bool>> {
        let none = vec![false; self.contents.pieces.len()];
        if self.file.metadata().doing(|| self.writing())?.len() == 0 {
            return Ok(none);
        }

        self.file
            .set_len(self.contents.length)
            .doing(|| self.writing())?;
        let likeness = compare(&self.file)?;
        if likeness.has_the_shape {
            return Ok(likeness.has_piece);
        }

        self.file.set_len(0).doing(|| self.writing())?;
        Ok(none)
    }

    /// The part of it that a `window` shows, to be written.
    pub(super) fn restoring<'s>(&'s self, window: Window<'s>) -> Restoring<'s> {
        Restoring {
            window,
            flusher: &self.flusher,
        }
    }

    /// Fails if any of what was written is known not to have reached the disk.
    pub(super) fn await_flush(&self) -> Result<()> {
        self.flusher.lock().finish().doing(|| self.writing())
    }

    pub(super) fn write(&self, start: u64, bytes: &[u8]) -> Result<()> {
        let medium = self.restoring(self.whole());
        if !self.contents.is_sparse {
            medium.write_at(start, bytes)?;
            medium.settle(start..start + bytes.len() as u64);
            return Ok(());
        }

        let are_zeros = Vec::from_iter(
            bytes
                .chunks(BLOCK)
                .map(|block| block.iter().all(|&byte| byte == 0)),
        );
        let mut done = 0;
        for run in are_zeros.chunk_by(|a, b| a == b) {
            let end = bytes.len().min(done + run.len() * BLOCK);
            let position = start + done as u64;

            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let is_a_hole =
                run[0] && fallocate(&self.file, punch, position, (end - done) as u64).is_ok();
            if !is_a_hole {
                medium.write_at(position, &bytes[done..end])?;
            }
            done = end;
        }
        Ok(())
    }

    pub(super) fn copy_from<'p>(
        &self,
        other: &File,
        pieces: impl Iterator<Item = &'p Piece>,
    ) -> Result<()> {
        let other = Window {
            file: other,
            ..self.whole()
        };
        for piece in pieces {
            media::copy(&other, piece.in_file(), |within, bytes| {
                self.write(piece.start + within, bytes)
            })?;
        }
        Ok(())
    }

    /// Adds the pieces that the file which it replaces has right. With no room for a second copy of
    /// them, that file becomes the draft, and is given the others.
    pub(super) fn complete_from_existing(&mut self, existing: &Likeness) -> Result<()> {
        let pieces = |wanted: bool| {
            let all = self.contents.pieces.iter().zip(&existing.has_piece);
            all.filter(move |(_, has)| **has == wanted)
                .map(|(piece, _)| piece)
        };
        let disk = fstatvfs(&self.file).doing(|| self.writing())?;
        let needed: u64 = pieces(true).map(|piece| piece.length).sum();
        let has_room = disk.f_bavail.saturating_mul(disk.f_frsize) > needed;

        let old = self.spot.open(OFlags::RDONLY).doing(|| self.writing())?;
        let has_one_name = old.metadata().doing(|| self.writing())?.nlink() == 1;
        let has_no_holes = self
            .contents
            .pieces
            .iter()
            .map(|piece| piece.length)
            .sum::<u64>()
            == self.contents.length;
        if has_room || !has_one_name || !(existing.has_the_shape || has_no_holes) {
            return self.copy_from(&old, pieces(true));
        }

        let old = self.spot.open(OFlags::RDWR).doing(|| self.writing())?;
        self.spot
            .rename_to(&self.spot.partial(), IfExists::Replace)
            .doing(|| self.writing())?;
        self.await_flush()?;
        let fetched = std::mem::replace(&mut self.file, old);
        self.copy_from(&fetched, pieces(false))
    }

    /// For a draft with pieces of a file that may have changed since it was compared.
    pub(super) fn check(&self, key: &PieceKey) -> Result<()> {
        for piece in self
            .contents
            .pieces
            .iter()
            .filter(|piece| piece.hash != PieceHash::Absent)
        {
            if !key.finds(piece, &self.whole(), piece.start)? {
                let message = format!(
                    "{} changed while it was being restored",
                    self.spot.path.display()
                );
                return Err(
                    Error::refused(message).hint("run this again when nothing writes to it")
                );
            }
        }
        Ok(())
    }

    /// Once it has all its pieces. A hole at its end is made here.
    pub(super) fn finish(&self) -> Result<Finished> {
        if self.file.metadata().doing(|| self.writing())?.len() != self.contents.length {
            self.file
                .set_len(self.contents.length)
                .doing(|| self.writing())?;
        }

        self.await_flush()?;
        Ok(Finished(()))
    }
}
