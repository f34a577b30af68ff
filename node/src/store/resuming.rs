//! Proves what was kept of an upload, until its owner says where to go on.

use wire::{Denial, Reason, limits};

use super::backend::{Kept, is_damage};
use super::parcels::Parcel;
use super::upload::{Admitted, Upload};

pub(super) struct Resuming {
    admitted: Admitted,
    kept: Box<dyn Kept>,
    /// The blocks before this one are retained.
    next_block: u64,
    /// What was proven last. It is retained once the owner asks about the next.
    proven: Vec<Held>,
}

struct Held {
    parcel: Parcel,
    bytes: Vec<u8>,
}

impl Resuming {
    pub(super) fn new(admitted: Admitted, kept: Box<dyn Kept>) -> Resuming {
        Resuming {
            admitted,
            kept,
            next_block: 0,
            proven: Vec::new(),
        }
    }

    /// The digests of the next parcels, as far as they were kept whole.
    pub(super) fn prove(&mut self, nonce: &[u8; 32]) -> Result<Vec<[u8; 32]>, Denial> {
        self.retain_before(u64::MAX)?;

        let mut digests = Vec::new();
        let mut first = self.next_block;
        while digests.len() < limits::PROVEN_PARCELS {
            let Some(held) = self.read(first)? else { break };
            digests.push(blake3::keyed_hash(nonce, &held.bytes).into());
            first = held.parcel.blocks.end;
            self.proven.push(held);
        }
        Ok(digests)
    }

    pub(super) fn go_on(mut self, from: u64) -> Result<Upload, Denial> {
        self.retain_before(from)?;
        if from != self.next_block {
            return Err(Denial::new(
                Reason::Invalid,
                "the upload cannot go on from there",
            ));
        }

        let draft = self
            .kept
            .go_on()
            .map_err(|error| self.admitted.blame(error))?;
        Upload::begin(self.admitted, draft, from)
    }

    fn retain_before(&mut self, block: u64) -> Result<(), Denial> {
        for Held { parcel, bytes } in std::mem::take(&mut self.proven) {
            if parcel.blocks.end > block {
                break;
            }

            for slice in parcel.slices {
                self.kept
                    .retain(slice.part, &bytes[slice.in_parcel])
                    .map_err(|error| self.admitted.blame(error))?;
            }
            self.next_block = parcel.blocks.end;
        }
        Ok(())
    }

    /// `None` unless all of the parcel can be read.
    fn read(&self, first: u64) -> Result<Option<Held>, Denial> {
        let parcel = self.admitted.parcelling.longest(first);
        let mut bytes = vec![0; parcel.length()];

        for slice in &parcel.slices {
            let buffer = &mut bytes[slice.in_parcel.clone()];
            let opened = self.kept.open(slice.part);
            match opened.and_then(|part| part.read_at(slice.offset_in_part, buffer)) {
                Ok(length) if length == slice.in_parcel.len() => {}
                Err(error) if !is_damage(&error) => return Err(self.admitted.blame(error)),
                _ => return Ok(None),
            }
        }
        Ok((!bytes.is_empty()).then_some(Held { parcel, bytes }))
    }
}
