//! Reads that keep clear of the page cache. There a block that has rotted would still look right, and a download
//! would push out all else.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Advice, Mode, OFlags, fadvise};
use rustix::io::Errno;

use crate::store::backend::Object;

/// Direct reads begin and end on multiples of this, in the file and in memory.
const ALIGNMENT: usize = 4096;

/// Where the bytes of a read may come from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reading {
    Cached,
    /// For a download, which is not worth the memory that it would take from all else.
    Once,
    /// For a read that looks for damage.
    FromTheDisk,
}

pub(super) struct Uncached {
    /// `None` on a file system that has no direct reads.
    direct: Option<File>,
    plain: File,
}

impl Uncached {
    pub(super) fn open(path: &Path) -> io::Result<Uncached> {
        Uncached::open_with(|flags| {
            let flags = flags | OFlags::RDONLY | OFlags::CLOEXEC;
            Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
        })
    }

    /// `open` adds the flags that it is given to its own.
    pub(super) fn open_with(open: impl Fn(OFlags) -> io::Result<File>) -> io::Result<Uncached> {
        let plain = open(OFlags::empty())?;
        let _ = fadvise(&plain, 0, None, Advice::Random);

        let direct = open(OFlags::DIRECT).ok();
        Ok(Uncached { direct, plain })
    }
}

/// A read that ends off the alignment has met the end of the file.
fn read_aligned(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let mut done = 0;
    while done < buffer.len() && done.is_multiple_of(ALIGNMENT) {
        match FileExt::read_at(file, &mut buffer[done..], offset + done as u64)? {
            0 => break,
            count => done += count,
        }
    }
    Ok(done)
}

fn read_directly(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    if (offset as usize | buffer.len() | buffer.as_ptr().addr()).is_multiple_of(ALIGNMENT) {
        return read_aligned(file, offset, buffer);
    }

    let before = offset as usize % ALIGNMENT;
    let length = (before + buffer.len()).next_multiple_of(ALIGNMENT);

    let mut memory = vec![0; length + ALIGNMENT];
    let start = memory.as_ptr().addr().next_multiple_of(ALIGNMENT) - memory.as_ptr().addr();
    let aligned = &mut memory[start..start + length];

    let done = read_aligned(file, offset - before as u64, aligned)?;
    let got = done.saturating_sub(before).min(buffer.len());
    buffer[..got].copy_from_slice(&aligned[before..before + got]);
    Ok(got)
}

impl Object for Uncached {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        match self
            .direct
            .as_ref()
            .map(|file| read_directly(file, offset, buffer))
        {
            Some(Err(error)) if Errno::from_io_error(&error) == Some(Errno::INVAL) => {}
            Some(outcome) => return outcome,
            None => {}
        }

        let bytes = offset..offset + buffer.len() as u64;
        writeback::evict_around(&self.plain, bytes.clone());
        let read = Object::read_at(&self.plain, offset, buffer);
        writeback::evict_around(&self.plain, bytes);
        read
    }
}

/// Takes what the cache has, and has the system read ahead, but leaves nothing there.
pub(super) struct ReadOnce(File);

impl ReadOnce {
    pub(super) fn open(path: &Path) -> io::Result<ReadOnce> {
        let file = File::open(path)?;
        let _ = fadvise(&file, 0, None, Advice::Sequential);
        Ok(ReadOnce(file))
    }
}

impl Object for ReadOnce {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let length = Object::read_at(&self.0, offset, buffer)?;
        writeback::evict(&self.0, offset..offset + length as u64);
        Ok(length)
    }
}
