//! Counts the bytes that are written to a store and read from it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use wire::Traffic;

#[derive(Default)]
pub(crate) struct Meter {
    written: AtomicU64,
    read: AtomicU64,
}

impl Meter {
    pub(crate) fn count_written(&self, bytes: usize) {
        self.written.fetch_add(bytes as u64, Relaxed);
    }

    pub(super) fn count_read(&self, bytes: usize) {
        self.read.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn traffic(&self) -> Traffic {
        Traffic {
            sent: self.written.load(Relaxed),
            received: self.read.load(Relaxed),
        }
    }
}
