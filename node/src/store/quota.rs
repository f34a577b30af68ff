//! Counts what the node holds and has promised, against its quota and its disk.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use wire::{Denial, Reason};

use super::backend::{Backend, blame};

#[derive(Default)]
struct Usage {
    /// In finished replicas; `None` until it is next counted.
    stored: Option<u64>,
    promised: u64,
}

pub(super) struct Quota {
    backend: Arc<dyn Backend>,
    limit: Option<u64>,
    usage: Mutex<Usage>,
}

/// Room that is promised to one upload, until it is kept or dropped.
#[must_use]
pub(super) struct Reservation {
    quota: Arc<Quota>,
    bytes: u64,
}

impl Quota {
    pub(super) fn new(backend: Arc<dyn Backend>, limit: Option<u64>) -> Quota {
        Quota {
            backend,
            limit,
            usage: Mutex::default(),
        }
    }

    fn left(&self, usage: &mut Usage) -> io::Result<Option<u64>> {
        let Some(limit) = self.limit else {
            return Ok(None);
        };

        let stored = match usage.stored {
            Some(stored) => stored,
            None => self.backend.used_bytes()?,
        };
        usage.stored = Some(stored);

        Ok(Some(limit.saturating_sub(stored + usage.promised)))
    }

    /// The lesser of what the quota and the disk have left.
    pub(super) fn free(&self) -> io::Result<Option<u64>> {
        let in_quota = self.left(&mut self.usage.lock())?;
        let on_disk = self.backend.free_bytes()?;
        Ok(in_quota.into_iter().chain(on_disk).min())
    }

    pub(super) fn reserve(self: &Arc<Quota>, bytes: u64) -> Result<Reservation, Denial> {
        let blamed = |error: io::Error| blame(&*self.backend, &error);
        let on_disk = self.backend.free_bytes().map_err(blamed)?;
        let mut usage = self.usage.lock();
        let in_quota = self.left(&mut usage).map_err(blamed)?;

        for (what, free) in [("quota", in_quota), ("disk", on_disk)] {
            if let Some(free) = free
                && free < bytes
            {
                usage.stored = None;
                let detail = format!("{bytes} bytes are needed, and its {what} has {free} left");
                return Err(Denial::new(Reason::Full, detail));
            }
        }

        usage.promised += bytes;
        Ok(Reservation {
            quota: self.clone(),
            bytes,
        })
    }

    /// Has the stored bytes counted again when they are next needed.
    pub(super) fn invalidate(&self) {
        self.usage.lock().stored = None;
    }
}

impl Reservation {
    /// A second reservation from the same quota.
    pub(super) fn another(&self, bytes: u64) -> Result<Reservation, Denial> {
        self.quota.reserve(bytes)
    }

    /// Counts the bytes as stored.
    pub(super) fn keep(self) {
        let mut usage = self.quota.usage.lock();
        if let Some(stored) = &mut usage.stored {
            *stored += self.bytes;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.quota.usage.lock().promised -= self.bytes;
    }
}
