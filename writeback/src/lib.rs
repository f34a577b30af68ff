//! Keeps a long write flowing to the disk, and out of the page cache.
//!
//! Left alone, the system holds a gigabyte in memory and the disk does all its work in the final sync,
//! while the processor waits. None of this makes a file durable: its writer still syncs it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::thread::{Builder, JoinHandle};

/// The cache holds runs of pages up to this long, and drops only whole ones.
const RUN: u64 = 2 << 20;
/// So far behind the writer, the disk has taken the pages.
const LAG: u64 = 32 << 20;
/// A sync costs a hard disk a few seeks, which is little beside writing this much.
const BETWEEN_SYNCS: u64 = 64 << 20;

/// Starts writing the dirty pages among these `bytes`, and drops the others from the cache. Consecutive
/// calls leave no gaps, since each ends with the last whole run of pages.
pub fn evict(file: &File, bytes: Range<u64>) {
    let start = bytes.start / RUN * RUN;
    let end = bytes.end / RUN * RUN;

    #[cfg(target_os = "linux")]
    if let Some(length) = std::num::NonZero::new(end.saturating_sub(start)) {
        let _ = rustix::fs::fadvise(file, start, Some(length), rustix::fs::Advice::DontNeed);
    }
}

pub fn evict_all(file: &File) {
    evict(file, 0..i64::MAX as u64);
}

/// Drops what was written some time before these `bytes`. The same few pages then serve the whole write,
/// and push nothing else out of the cache.
pub fn evict_behind(file: &File, bytes: Range<u64>) {
    evict(
        file,
        bytes.start.saturating_sub(LAG)..bytes.end.saturating_sub(LAG),
    );
}

/// Syncs one file now and then while it is written, so that the disk's own cache is emptied along the way too.
#[derive(Default)]
pub struct Flusher {
    unsynced: u64,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl Flusher {
    /// Notes so many more `bytes`. It never waits, and fails if an earlier sync has.
    pub fn wrote(&mut self, file: &File, bytes: usize) -> io::Result<()> {
        self.unsynced += bytes as u64;
        let is_idle = self.syncing.as_ref().is_none_or(JoinHandle::is_finished);
        if self.unsynced < BETWEEN_SYNCS || !is_idle {
            return Ok(());
        }

        self.finish()?;
        self.unsynced = 0;
        // With no descriptor or thread to spare, the final sync does it all.
        if let Ok(file) = file.try_clone() {
            self.syncing = Builder::new().spawn(move || sync(&file)).ok();
        }
        Ok(())
    }

    /// Must succeed before the file counts as written. The system reports a failed write only once, so the
    /// final sync would not.
    pub fn finish(&mut self) -> io::Result<()> {
        match self.syncing.take().map(JoinHandle::join) {
            Some(Ok(outcome)) => outcome,
            Some(Err(_)) => Err(io::Error::other("a sync ended in a panic")),
            None => Ok(()),
        }
    }
}

/// After a failure the cache may have bytes that the disk lacks. A later attempt must not find them there.
fn sync(file: &File) -> io::Result<()> {
    file.sync_data().inspect_err(|_| evict_all(file))
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;

    use super::*;

    /// A pipe cannot be synced.
    fn failing() -> File {
        OwnedFd::from(io::pipe().unwrap().1).into()
    }

    #[test]
    fn a_sync_that_failed_in_the_background_is_reported() {
        let mut flusher = Flusher::default();
        flusher.wrote(&failing(), BETWEEN_SYNCS as usize).unwrap();
        assert!(flusher.finish().is_err());

        // A later one that succeeds does not hide it.
        let sound = tempfile::tempfile().unwrap();
        flusher.wrote(&failing(), BETWEEN_SYNCS as usize).unwrap();
        while !flusher.syncing.as_ref().unwrap().is_finished() {
            std::thread::yield_now();
        }
        assert!(flusher.wrote(&sound, BETWEEN_SYNCS as usize).is_err());
    }

    #[test]
    fn a_short_file_is_left_to_its_final_sync() {
        let mut flusher = Flusher::default();
        flusher
            .wrote(&failing(), BETWEEN_SYNCS as usize - 1)
            .unwrap();
        assert!(flusher.finish().is_ok());
    }
}
