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

/// The room that one upload takes.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub(super) bytes: u64,
    /// From an earlier attempt. They count against the quota only now.
    pub(super) on_disk_already: u64,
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

    fn on_disk_for(&self, need: Need) -> io::Result<Option<u64>> {
        let free = self.backend.free_bytes()?;
        Ok(free.map(|free| free.saturating_add(need.on_disk_already)))
    }

    /// How many of the `idle_bytes` in unfinished uploads would have to go, to meet a `need`.
    pub(super) fn shortfall(&self, need: Need, idle_bytes: u64) -> io::Result<u64> {
        let in_quota = self.left(&mut self.usage.lock())?;
        let over_quota = in_quota.map_or(0, |left| (need.bytes + idle_bytes).saturating_sub(left));
        let over_disk = self
            .on_disk_for(need)?
            .map_or(0, |free| need.bytes.saturating_sub(free));
        Ok(over_quota.max(over_disk))
    }

    pub(super) fn reserve(self: &Arc<Quota>, bytes: u64) -> Result<Reservation, Denial> {
        self.reserve_for(Need {
            bytes,
            on_disk_already: 0,
        })
    }

    pub(super) fn reserve_for(self: &Arc<Quota>, need: Need) -> Result<Reservation, Denial> {
        let bytes = need.bytes;
        let blamed = |error: io::Error| blame(&*self.backend, &error);
        let on_disk = self.on_disk_for(need).map_err(blamed)?;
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
