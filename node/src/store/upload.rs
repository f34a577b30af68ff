//! Takes in a new replica, within the node's quota.

use std::sync::Arc;

use por::{BLOCK, Shape};
use wire::{Denial, Reason};

use super::backend::{Backend, Draft, Place, blame_write};
use super::quota::Room;

pub(super) const DATA: &str = "data";
pub(super) const PARITY: &str = "parity";
pub(super) const TAGS: &str = "tags";
/// In place of `DATA`, in an adopted replica.
pub(super) const MIRROR: &str = "mirror";

pub(super) fn manifest_name(copy: u8) -> String {
    format!("manifest-{copy}")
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
