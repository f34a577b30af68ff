//! Takes in a new replica, within the node's quota.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use por::{BLOCK, Shape};
use wire::{Denial, Reason};

use super::backend::{Backend, Draft, Place, blame};

pub(super) const DATA: &str = "data";
pub(super) const PARITY: &str = "parity";
pub(super) const TAGS: &str = "tags";
/// In place of `DATA`, in an adopted replica.
pub(super) const MIRROR: &str = "mirror";

pub(super) fn manifest_name(copy: u8) -> String {
    format!("manifest-{copy}")
}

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

pub(crate) struct Upload {
    backend: Arc<dyn Backend>,
    draft: Box<dyn Draft>,
    shape: Shape,
    /// Blocks that come as tags alone.
    adopted: u64,
    next: u64,
    room: Room,
}

/// A failed write is a full or an absent disk, and never missing data.
pub(super) fn blame_write(backend: &dyn Backend, error: &io::Error) -> Denial {
    match blame(backend, error) {
        denial if denial.reason == Reason::Missing => Denial::new(Reason::Unavailable, error),
        denial => denial,
    }
}

impl Upload {
    pub(super) fn begin(
        backend: Arc<dyn Backend>,
        place: Place,
        shape: Shape,
        mirror: Option<&[u8]>,
        room: Room,
    ) -> Result<Upload, Denial> {
        let begun = backend.draft(place).and_then(|mut draft| {
            mirror
                .map_or(Ok(()), |mirror| draft.append(MIRROR, mirror))
                .map(|()| draft)
        });
        let draft = begun.map_err(|error| blame_write(&*backend, &error))?;
        Ok(Upload {
            backend,
            draft,
            shape,
            adopted: mirror.map_or(0, |_| shape.data_blocks.into()),
            next: 0,
            room,
        })
    }

    /// Takes the next parcel.
    pub(crate) fn append(&mut self, parcel: &[u8]) -> Result<(), Denial> {
        let (block, end) = if self.next < self.adopted {
            (0, self.adopted)
        } else {
            (BLOCK, self.shape.blocks())
        };
        let unit = block + usize::from(self.shape.tag_bytes);
        let count = parcel.len() / unit.max(1);
        if count == 0 || count * unit != parcel.len() || self.next + count as u64 > end {
            return Err(Denial::new(
                Reason::Invalid,
                "the parcel does not fit the replica",
            ));
        }
        let (blocks, tags) = parcel.split_at(count * block);
        let data_left = u64::from(self.shape.data_blocks).saturating_sub(self.next);
        let (data, parity) = blocks.split_at(data_left.min(count as u64) as usize * block);
        self.next += count as u64;
        let mut parts = [(DATA, data), (PARITY, parity), (TAGS, tags)]
            .into_iter()
            .filter(|part| !part.1.is_empty());
        let written = parts.try_for_each(|(part, bytes)| self.draft.append(part, bytes));
        written.map_err(|error| blame_write(&*self.backend, &error))
    }

    /// Stores the manifest twice, and makes the replica count.
    pub(crate) fn commit(self, manifest: &[u8]) -> Result<(), Denial> {
        let Upload {
            backend,
            mut draft,
            shape,
            next,
            room,
            ..
        } = self;
        if next != shape.blocks() {
            return Err(Denial::new(
                Reason::Invalid,
                "blocks are missing from the upload",
            ));
        }
        let manifests = room.quota.reserve(2 * manifest.len() as u64)?;
        let written = (0..2).try_for_each(|copy| draft.append(&manifest_name(copy), manifest));
        written
            .and_then(|()| draft.commit())
            .map_err(|error| blame_write(&*backend, &error))?;
        [room, manifests].into_iter().for_each(Room::keep);
        Ok(())
    }
}
