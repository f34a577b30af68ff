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
pub(super) struct Room {
    pub(super) quota: Arc<Quota>,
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
        let stored = usage.stored.map_or_else(|| self.backend.used_bytes(), Ok)?;
        Ok(Some(limit.saturating_sub(
            *usage.stored.insert(stored) + usage.promised,
        )))
    }

    /// The lesser of what the quota and the disk have left.
    pub(super) fn free(&self) -> io::Result<Option<u64>> {
        let left = self.left(&mut self.usage.lock())?;
        Ok(left.into_iter().chain(self.backend.free_bytes()?).min())
    }

    pub(super) fn reserve(self: &Arc<Quota>, bytes: u64) -> Result<Room, Denial> {
        let blamed = |error: io::Error| blame(&*self.backend, &error);
        let on_disk = self.backend.free_bytes().map_err(blamed)?;
        let mut usage = self.usage.lock();
        for (what, free) in [
            ("quota", self.left(&mut usage).map_err(blamed)?),
            ("disk", on_disk),
        ] {
            if let Some(free) = free.filter(|&free| free < bytes) {
                usage.stored = None;
                let detail = format!("{bytes} bytes are needed, and its {what} has {free} left");
                return Err(Denial::new(Reason::Full, detail));
            }
        }
        usage.promised += bytes;
        Ok(Room {
            quota: self.clone(),
            bytes,
        })
    }

    /// Has the stored bytes counted again when they are next needed.
    pub(super) fn forget(&self) {
        self.usage.lock().stored = None;
    }
}

impl Room {
    pub(super) fn keep(self) {
        self.quota
            .usage
            .lock()
            .stored
            .iter_mut()
            .for_each(|stored| *stored += self.bytes);
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.quota.usage.lock().promised -= self.bytes;
    }
}
