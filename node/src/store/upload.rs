//! Takes in a new replica, within the node's quota.

use std::io;
use std::sync::Arc;

use por::{BLOCK, Shape};
use wire::{Denial, Reason};

use super::backend::{Backend, Draft, Place, blame_write};
use super::quota::Reservation;

pub(super) const DATA: &str = "data";
pub(super) const PARITY: &str = "parity";
pub(super) const TAGS: &str = "tags";
/// In place of `DATA`, in an adopted replica.
pub(super) const MIRROR: &str = "mirror";

/// Copies of its manifest that a new replica has.
const FIRST_MANIFESTS: u8 = 2;

pub(super) fn manifest_name(copy: u8) -> String {
    format!("manifest-{copy}")
}

/// The room that a replica takes, without its manifests. With a `mirror`, its data is elsewhere.
pub(super) fn bytes_needed(shape: Shape, mirror: Option<&[u8]>) -> u64 {
    let Some(mirror) = mirror else {
        return shape.stored_bytes();
    };

    let data_bytes = u64::from(shape.data_blocks) * BLOCK as u64;
    shape.stored_bytes() - data_bytes + mirror.len() as u64
}

pub(crate) struct Upload {
    backend: Arc<dyn Backend>,
    draft: Box<dyn Draft>,
    shape: Shape,
    /// Blocks that come as tags alone.
    adopted: u64,
    next_block: u64,
    reservation: Reservation,
}

impl Upload {
    pub(super) fn begin(
        backend: Arc<dyn Backend>,
        place: Place,
        shape: Shape,
        mirror: Option<&[u8]>,
        reservation: Reservation,
    ) -> Result<Upload, Denial> {
        let draft = begin_draft(&*backend, place, mirror)
            .map_err(|error| blame_write(&*backend, &error))?;
        let adopted = match mirror {
            Some(_) => u64::from(shape.data_blocks),
            None => 0,
        };

        Ok(Upload {
            backend,
            draft,
            shape,
            adopted,
            next_block: 0,
            reservation,
        })
    }

    /// Takes the next parcel.
    pub(crate) fn append(&mut self, parcel: &[u8]) -> Result<(), Denial> {
        let tags_only = self.next_block < self.adopted;
        let block_bytes = if tags_only { 0 } else { BLOCK };
        let end = if tags_only {
            self.adopted
        } else {
            self.shape.blocks()
        };

        let unit = block_bytes + usize::from(self.shape.tag_bytes);
        let count = parcel.len() / unit.max(1);
        if count == 0 || count * unit != parcel.len() || self.next_block + count as u64 > end {
            return Err(Denial::new(
                Reason::Invalid,
                "the parcel does not fit the replica",
            ));
        }

        let (blocks, tags) = parcel.split_at(count * block_bytes);
        let data_left = u64::from(self.shape.data_blocks).saturating_sub(self.next_block);
        let data_count = data_left.min(count as u64) as usize;
        let (data, parity) = blocks.split_at(data_count * block_bytes);
        self.next_block += count as u64;

        self.write(DATA, data)?;
        self.write(PARITY, parity)?;
        self.write(TAGS, tags)
    }

    fn write(&mut self, part: &str, bytes: &[u8]) -> Result<(), Denial> {
        if bytes.is_empty() {
            return Ok(());
        }

        self.draft
            .append(part, bytes)
            .map_err(|error| blame_write(&*self.backend, &error))
    }

    /// Stores the manifest twice, and makes the replica count.
    pub(crate) fn commit(self, manifest: &[u8]) -> Result<(), Denial> {
        let Upload {
            backend,
            draft,
            shape,
            next_block,
            reservation,
            ..
        } = self;
        if next_block != shape.blocks() {
            return Err(Denial::new(
                Reason::Invalid,
                "blocks are missing from the upload",
            ));
        }

        let manifest_bytes = u64::from(FIRST_MANIFESTS) * manifest.len() as u64;
        let for_manifests = reservation.another(manifest_bytes)?;
        commit_draft(draft, manifest).map_err(|error| blame_write(&*backend, &error))?;

        reservation.keep();
        for_manifests.keep();
        Ok(())
    }
}

fn begin_draft(
    backend: &dyn Backend,
    place: Place,
    mirror: Option<&[u8]>,
) -> io::Result<Box<dyn Draft>> {
    let mut draft = backend.draft(place)?;
    if let Some(mirror) = mirror {
        draft.append(MIRROR, mirror)?;
    }
    Ok(draft)
}

fn commit_draft(mut draft: Box<dyn Draft>, manifest: &[u8]) -> io::Result<()> {
    for copy in 0..FIRST_MANIFESTS {
        draft.append(&manifest_name(copy), manifest)?;
    }
    draft.commit()
}
