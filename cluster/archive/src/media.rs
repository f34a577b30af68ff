//! Parts of files as media for coding, and reading a medium in order.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use common::{Doing, Result};
use parking_lot::Mutex;
use por::{BLOCK, Medium};
use writeback::{Flusher, evict, evict_behind};

use crate::source_errors::{changed, unreadable};

/// Bytes that are copied or hashed at a time.
pub const CHUNK: usize = 1 << 20;

/// Fills as much of `buffer` as the file has, and says how much that was.
pub fn read_up_to(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let mut done = 0;
    while done < buffer.len() {
        match file.read_at(&mut buffer[done..], offset + done as u64) {
            Ok(0) => break,
            Ok(count) => done += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(done)
}

/// Gives a `range` of a medium to `take` in pieces, each with its place in the range.
pub fn copy(
    from: &dyn Medium,
    range: Range<u64>,
    mut take: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let length = range.end - range.start;
    let mut buffer = vec![0; length.min(CHUNK as u64) as usize];

    for done in (0..length).step_by(CHUNK) {
        let piece = &mut buffer[..(length - done).min(CHUNK as u64) as usize];
        from.read_at(range.start + done, piece)?;
        take(done, piece)?;
    }
    Ok(())
}

/// Feeds a `range` of a medium to `hasher`.
pub fn hash(
    hasher: blake3::Hasher,
    from: &dyn Medium,
    range: Range<u64>,
) -> Result<blake3::Hasher> {
    hash_and_copy(hasher, from, range, |_, _| Ok(()))
}

/// Does both in one read.
pub fn hash_and_copy(
    mut hasher: blake3::Hasher,
    from: &dyn Medium,
    range: Range<u64>,
    mut take: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<blake3::Hasher> {
    copy(from, range, |place, piece| {
        take(place, piece)?;
        hasher.update(piece);
        Ok(())
    })?;
    Ok(hasher)
}

/// Waits for a write that is under way. It set the file's times when it began, so they would not
/// show it. Seeking for data takes the lock that it holds.
pub fn await_writers(file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::seek(file, rustix::fs::SeekFrom::Data(0));
}

/// `length` bytes of a file from `start`. Beyond them it reads as zeros.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    pub file: &'a File,
    pub path: &'a Path,
    pub start: u64,
    pub length: u64,
}

impl Window<'_> {
    /// Reads, and says whether the file was long enough.
    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<bool> {
        let inside = self.length.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let got = read_up_to(self.file, self.start + offset, &mut buffer[..inside])?;
        buffer[got..].fill(0);
        Ok(got == inside)
    }
}

impl Medium for Window<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read(offset, buffer)
            .doing(|| format!("read {}", self.path.display()))?;
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let written = self.file.write_all_at(bytes, self.start + offset);
        written.doing(|| format!("write {}", self.path.display()))?;
        Ok(())
    }
}

/// A part of a file that is being restored, and will be synced.
pub(crate) struct Restoring<'a> {
    pub(crate) window: Window<'a>,
    pub(crate) flusher: &'a Mutex<Flusher>,
}

impl Medium for Restoring<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.window.read_at(offset, buffer)
    }

    /// The padding of a volume is left out.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let Window {
            file, path, length, ..
        } = self.window;
        let inside = length.saturating_sub(offset).min(bytes.len() as u64);
        let bytes = &bytes[..inside as usize];
        self.window.write_at(offset, bytes)?;

        if bytes.len() >= CHUNK / 2 {
            evict(file, self.in_file(offset..offset + inside));
        }
        // Single blocks come in any order, and are better left for the system to sort.
        if bytes.len() > BLOCK {
            let flushed = self.flusher.lock().wrote(file, bytes.len());
            flushed.doing(|| format!("write {}", path.display()))?;
        }
        Ok(())
    }

    fn settle(&self, bytes: Range<u64>) {
        evict_behind(self.window.file, self.in_file(bytes));
    }
}

impl Restoring<'_> {
    fn in_file(&self, bytes: Range<u64>) -> Range<u64> {
        self.window.start + bytes.start..self.window.start + bytes.end
    }
}

/// A part of a user's file, which must keep its length and is never written.
pub struct SourceFile<'a>(pub Window<'a>);

impl Medium for SourceFile<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let path = self.0.path;
        let is_whole = self
            .0
            .read(offset, buffer)
            .map_err(|error| unreadable(path, &error))?;
        if !is_whole {
            return Err(changed(path).into());
        }
        Ok(())
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
