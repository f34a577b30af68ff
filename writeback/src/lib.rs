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

/// The same for every run of pages that any of these `bytes` lie in.
pub fn evict_around(file: &File, bytes: Range<u64>) {
    evict(file, bytes.start..bytes.end.next_multiple_of(RUN));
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

/// A sync that runs beside the writer.
#[must_use]
pub struct Syncing(JoinHandle<io::Result<()>>);

impl Syncing {
    /// `None` if there is no thread to spare.
    pub fn begin(sync: impl FnOnce() -> io::Result<()> + Send + 'static) -> Option<Syncing> {
        Builder::new().spawn(sync).ok().map(Syncing)
    }

    pub fn has_ended(&self) -> bool {
        self.0.is_finished()
    }

    pub fn wait(self) -> io::Result<()> {
        let panicked = |_| Err(io::Error::other("a sync ended in a panic"));
        self.0.join().unwrap_or_else(panicked)
    }
}

/// Syncs one file now and then while it is written, so that the disk's own cache is emptied along the way too.
#[derive(Default)]
pub struct Flusher {
    unsynced: u64,
    syncing: Option<Syncing>,
    /// The system reports a failed write only once, so the final sync would not.
    failure: Option<io::Error>,
}

impl Flusher {
    /// Notes so many more `bytes`. It never waits, and fails if an earlier sync has.
    pub fn wrote(&mut self, file: &File, bytes: usize) -> io::Result<()> {
        self.unsynced += bytes as u64;
        let is_idle = self.syncing.as_ref().is_none_or(Syncing::has_ended);
        if self.unsynced < BETWEEN_SYNCS || !is_idle {
            return self.outcome();
        }

        self.finish()?;
        self.unsynced = 0;
        // With no descriptor or thread to spare, the final sync does it all.
        if let Ok(file) = file.try_clone() {
            self.syncing = Syncing::begin(move || sync(&file));
        }
        Ok(())
    }

    /// Must succeed before the file counts as written. Once it has failed, it always does.
    pub fn finish(&mut self) -> io::Result<()> {
        if let Some(syncing) = self.syncing.take() {
            self.failure = syncing.wait().err();
        }
        self.outcome()
    }

    fn outcome(&self) -> io::Result<()> {
        let Some(failure) = &self.failure else {
            return Ok(());
        };
        Err(match failure.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::new(failure.kind(), failure.to_string()),
        })
    }
}

/// The next attempt at the file must not begin while a sync of this one may still fail.
impl Drop for Flusher {
    fn drop(&mut self) {
        let _ = self.finish();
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

        // Whoever was told first may have gone on, so it is told again.
        let sound = tempfile::tempfile().unwrap();
        assert!(flusher.wrote(&sound, 1).is_err());
        assert!(flusher.wrote(&sound, BETWEEN_SYNCS as usize).is_err());
        assert!(flusher.finish().is_err());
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
