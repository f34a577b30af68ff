//! Files as media for coding.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use common::{Doing, Error, MachineFault, Result, SourceFault};
use por::Medium;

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

/// Gives `length` bytes of a medium, from `offset`, to `take` in pieces.
pub fn copy(
    from: &dyn Medium,
    offset: u64,
    length: u64,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut buffer = vec![0; length.min(CHUNK as u64) as usize];
    for done in (0..length).step_by(CHUNK) {
        let piece = &mut buffer[..(length - done).min(CHUNK as u64) as usize];
        from.read_at(offset + done, piece)?;
        take(piece)?;
    }
    Ok(())
}

/// Feeds a `range` of a medium to a fresh `hasher`, and each piece with its place in the range to `also`.
pub fn hash(
    mut hasher: blake3::Hasher,
    from: &dyn Medium,
    range: Range<u64>,
    mut also: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<blake3::Hasher> {
    copy(from, range.start, range.end - range.start, |piece| {
        also(hasher.count(), piece)?;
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

const WHEN_STILL: &str =
    "store it when nothing writes to it, or from a snapshot of the file system";

pub fn changed(path: &Path) -> Error {
    let message = format!("{} changed while it was being read", path.display());
    Error::new(SourceFault::Changed { path: path.into() }, message).hint(WHEN_STILL)
}

pub fn torn() -> Error {
    Error::new(SourceFault::Torn, "the source changed while it was being read").hint(WHEN_STILL)
}

/// What had the volume's hash a moment ago no longer has.
pub fn spoiled() -> Error {
    Error::new(MachineFault::Spoiled, "the volume changed in the spool")
        .hint("check this machine's disk and memory")
}

pub fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::io(format!("read {}", path.display()), error)
        .blaming(SourceFault::Unreadable { path: path.into() })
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
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<bool> {
        let inside = self.length.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let got = read_up_to(self.file, self.start + offset, &mut buffer[..inside])?;
        buffer[got..].fill(0);
        Ok(got == inside)
    }
}

impl Medium for Window<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        Ok(self.read(offset, buffer).map(drop).doing(|| format!("read {}", self.path.display()))?)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        Ok(self
            .file
            .write_all_at(bytes, self.start + offset)
            .doing(|| format!("write {}", self.path.display()))?)
    }
}

/// A part of a file that is being restored, and will be synced.
pub struct Restoring<'a>(pub Window<'a>);

impl Medium for Restoring<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)
    }

    /// Long writes start for the disk at once, so that the sync has little left to wait for.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_at(offset, bytes)?;
        if bytes.len() >= CHUNK / 2 {
            self.let_go(offset..offset + bytes.len() as u64);
        }
        Ok(())
    }

    /// The same few pages then serve the whole restore, and push nothing else out of the cache.
    fn settle(&self, bytes: Range<u64>) {
        /// By then the disk has taken them.
        const LAG: u64 = 32 << 20;
        self.let_go(bytes.start.saturating_sub(LAG)..bytes.end.saturating_sub(LAG));
    }
}

impl Restoring<'_> {
    /// Starts writing the pages that are dirty, and drops those that are not.
    fn let_go(&self, bytes: Range<u64>) {
        #[cfg(target_os = "linux")]
        if let length @ Some(_) = std::num::NonZero::new(bytes.end - bytes.start) {
            let (start, advice) = (self.0.start + bytes.start, rustix::fs::Advice::DontNeed);
            let _ = rustix::fs::fadvise(self.0.file, start, length, advice);
        }
    }
}

/// A user's file, which must keep its length and is never written.
pub struct Original<'a>(pub Window<'a>);

impl Medium for Original<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let whole = self.0.read(offset, buffer).map_err(|error| unreadable(self.0.path, &error))?;
        if whole { Ok(()) } else { Err(changed(self.0.path).into()) }
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// A temporary file. It has no name, so nothing is left of it however the process ends.
pub struct Spool {
    file: File,
    folder: Arc<Path>,
}

fn spool_error(folder: &Path, error: &io::Error) -> Error {
    Error::io(format!("use the spool in {}", folder.display()), error)
        .hint("free some space there, or set `spool` in holdfast.toml to a folder that has room")
}

/// The folder in which spools are made.
#[derive(Clone)]
pub struct Spools(Arc<Path>);

impl Spools {
    pub fn within(folder: &Path) -> Spools {
        Spools(folder.into())
    }

    pub fn create(&self) -> Result<Spool> {
        let folder = self.0.clone();
        let file = tempfile::tempfile_in(&folder).map_err(|error| spool_error(&folder, &error))?;
        Ok(Spool { file, folder })
    }
}

impl Spool {
    /// The first `length` bytes.
    pub fn window(&self, length: u64) -> Window<'_> {
        Window { file: &self.file, path: &self.folder, start: 0, length }
    }
}

impl Medium for Spool {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        Ok(self
            .window(u64::MAX)
            .read(offset, buffer)
            .map(drop)
            .map_err(|error| spool_error(&self.folder, &error))?)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        Ok(self
            .file
            .write_all_at(bytes, offset)
            .map_err(|error| spool_error(&self.folder, &error))?)
    }
}
