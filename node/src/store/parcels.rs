//! How the parcels of an upload divide among a replica's parts.

use std::ops::Range;

use por::{BLOCK, Shape};
use wire::{Denial, Reason, limits};

pub(super) const DATA: &str = "data";
pub(super) const PARITY: &str = "parity";
pub(super) const TAGS: &str = "tags";

#[derive(Clone, Copy)]
pub(super) struct Parcelling {
    pub(super) shape: Shape,
    /// Blocks that come as tags alone.
    adopted: u64,
}

/// Some consecutive blocks of a replica.
pub(super) struct Parcel {
    pub(super) blocks: Range<u64>,
    /// In the order in which they travel. None is empty.
    pub(super) slices: Vec<Slice>,
}

/// The bytes of a parcel that belong to one part.
pub(super) struct Slice {
    pub(super) part: &'static str,
    pub(super) offset_in_part: u64,
    pub(super) in_parcel: Range<usize>,
}

impl Parcelling {
    /// With a `mirror`, the data is elsewhere.
    pub(super) fn new(shape: Shape, mirror: Option<&[u8]>) -> Parcelling {
        let adopted = mirror.map_or(0, |_| shape.data_blocks.into());
        Parcelling { shape, adopted }
    }

    /// The parcel that begins with the block `first` and has this `length`.
    pub(super) fn of_length(&self, first: u64, length: usize) -> Result<Parcel, Denial> {
        let tags_only = first < self.adopted;
        let block_bytes = if tags_only { 0 } else { BLOCK };
        let limit = if tags_only {
            self.adopted
        } else {
            self.shape.blocks()
        };

        let unit = block_bytes + usize::from(self.shape.tag_bytes);
        let count = length / unit.max(1);
        let end = first + count as u64;
        if count == 0 || count * unit != length || end > limit {
            return Err(Denial::new(
                Reason::Invalid,
                "the parcel does not fit the replica",
            ));
        }
        Ok(self.parcel(first..end))
    }

    /// The longest parcel from `first` that stays within the data, or within the parity.
    pub(super) fn longest(&self, first: u64) -> Parcel {
        let data_blocks = u64::from(self.shape.data_blocks);
        let limit = if first < data_blocks {
            data_blocks
        } else {
            self.shape.blocks()
        };
        self.parcel(first..limit.min(first + u64::from(limits::PARCEL_BLOCKS)))
    }

    fn parcel(&self, blocks: Range<u64>) -> Parcel {
        let data_blocks = u64::from(self.shape.data_blocks);
        let data = blocks.start.max(self.adopted)..blocks.end.min(data_blocks);
        let parity =
            blocks.start.saturating_sub(data_blocks)..blocks.end.saturating_sub(data_blocks);

        let mut parcel = Parcel {
            blocks: blocks.clone(),
            slices: Vec::new(),
        };
        parcel.add(DATA, data, BLOCK);
        parcel.add(PARITY, parity, BLOCK);
        parcel.add(TAGS, blocks, self.shape.tag_bytes.into());
        parcel
    }
}

impl Parcel {
    pub(super) fn length(&self) -> usize {
        self.slices.last().map_or(0, |last| last.in_parcel.end)
    }

    fn add(&mut self, part: &'static str, items: Range<u64>, item_bytes: usize) {
        let length = items.end.saturating_sub(items.start) as usize * item_bytes;
        if length == 0 {
            return;
        }

        let start = self.length();
        self.slices.push(Slice {
            part,
            offset_in_part: items.start * item_bytes as u64,
            in_parcel: start..start + length,
        });
    }
}
