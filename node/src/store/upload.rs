//! Takes in a new replica, within the node's quota.

use std::io;
use std::sync::Arc;

use por::{BLOCK, Shape};
use wire::{Denial, Reason};

use super::backend::{Backend, Draft, blame_write};
use super::parcels::Parcelling;
use super::quota::Reservation;

/// In place of the data, in an adopted replica.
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

/// An upload that the store has accepted, and has promised room.
pub(super) struct Admitted {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) parcelling: Parcelling,
    pub(super) mirror: Option<Vec<u8>>,
    pub(super) reservation: Reservation,
}

pub(crate) struct Upload {
    admitted: Admitted,
    draft: Box<dyn Draft>,
    next_block: u64,
}

impl Admitted {
    pub(super) fn blame(&self, error: io::Error) -> Denial {
        blame_write(&*self.backend, &error)
    }
}

impl Upload {
    /// The `draft` has the blocks before `next_block` already.
    pub(super) fn begin(
        admitted: Admitted,
        mut draft: Box<dyn Draft>,
        next_block: u64,
    ) -> Result<Upload, Denial> {
        if let Some(mirror) = &admitted.mirror {
            draft
                .append(MIRROR, mirror)
                .map_err(|error| admitted.blame(error))?;
        }
        Ok(Upload {
            admitted,
            draft,
            next_block,
        })
    }

    /// Takes the next parcel.
    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<(), Denial> {
        let parcel = self
            .admitted
            .parcelling
            .of_length(self.next_block, bytes.len())?;
        self.next_block = parcel.blocks.end;

        for slice in parcel.slices {
            self.draft
                .append(slice.part, &bytes[slice.in_parcel])
                .map_err(|error| self.admitted.blame(error))?;
        }
        Ok(())
    }

    /// Stores the manifest twice, and makes the replica count.
    pub(crate) fn commit(self, manifest: &[u8]) -> Result<(), Denial> {
        let Upload {
            admitted,
            draft,
            next_block,
        } = self;
        if next_block != admitted.parcelling.shape.blocks() {
            return Err(Denial::new(
                Reason::Invalid,
                "blocks are missing from the upload",
            ));
        }

        let manifest_bytes = u64::from(FIRST_MANIFESTS) * manifest.len() as u64;
        let for_manifests = admitted.reservation.another(manifest_bytes)?;
        commit_draft(draft, manifest).map_err(|error| admitted.blame(error))?;

        admitted.reservation.keep();
        for_manifests.keep();
        Ok(())
    }
}

fn commit_draft(mut draft: Box<dyn Draft>, manifest: &[u8]) -> io::Result<()> {
    for copy in 0..FIRST_MANIFESTS {
        draft.append(&manifest_name(copy), manifest)?;
    }
    draft.commit()
}
