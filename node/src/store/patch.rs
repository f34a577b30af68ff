//! Patches: mended blocks that override a replica's parts without changing them.
//!
//! A patch is `HFP1`, a count, that many block numbers (all 32 bits, little-endian), and then
//! each block followed by its tag.

use std::collections::BTreeMap;
use std::ops::Range;

use por::Shape;
use wire::{Denial, Reason, limits};

use super::backend::{Backend, Place, blame};

const MAGIC: &[u8; 4] = b"HFP1";

pub(super) fn name(number: u32) -> String {
    format!("patch-{number}")
}

/// The numbers of the patches among `parts`, oldest first.
pub(super) fn numbers(parts: &[String]) -> Vec<u32> {
    let number = |part: &String| {
        part.strip_prefix("patch-")?
            .parse()
            .ok()
            .filter(|&n| n < limits::PATCHES)
    };
    let mut numbers: Vec<u32> = parts.iter().filter_map(number).collect();
    numbers.sort_unstable();
    numbers
}

pub(super) fn encode(shape: Shape, blocks: &[u32], units: &[u8]) -> Option<Vec<u8>> {
    let fits = (1..=limits::PARCEL_BLOCKS as usize).contains(&blocks.len())
        && units.len() == blocks.len() * shape.unit()
        && blocks
            .iter()
            .all(|&block| u64::from(block) < shape.blocks());
    let words = [blocks.len() as u32]
        .into_iter()
        .chain(blocks.iter().copied())
        .flat_map(u32::to_le_bytes);
    fits.then(|| {
        MAGIC
            .iter()
            .copied()
            .chain(words)
            .chain(units.iter().copied())
            .collect()
    })
}

/// The block numbers in a patch's first bytes; none if they are damaged.
fn decode(header: &[u8]) -> Option<Vec<u32>> {
    let mut words = header
        .strip_prefix(MAGIC)?
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u32::from_le_bytes);
    let count = words.next()? as usize;
    Some(Vec::from_iter(words.take(count))).filter(|blocks| blocks.len() == count)
}

/// Where in which patch a block is.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) patch: u32,
    index: u16,
    count: u16,
}

impl Slot {
    pub(super) fn offset(&self, shape: Shape) -> u64 {
        8 + 4 * u64::from(self.count) + u64::from(self.index) * shape.unit() as u64
    }
}

/// The newest patched version of each block.
#[derive(Default)]
pub(super) struct Overlay {
    numbers: Vec<u32>,
    slots: BTreeMap<u64, Slot>,
}

impl Overlay {
    pub(super) fn load(
        backend: &dyn Backend,
        place: Place,
        numbers: Vec<u32>,
    ) -> Result<Overlay, Denial> {
        let mut slots = BTreeMap::new();
        let mut header = [0; 8 + 4 * limits::PARCEL_BLOCKS as usize];
        for &patch in &numbers {
            let read = backend
                .open(place, &name(patch))
                .and_then(|object| object.read_at(0, &mut header));
            let blocks = match read.map_err(|error| blame(backend, &error)) {
                Ok(length) => decode(&header[..length]).unwrap_or_default(),
                Err(denial) if denial.reason == Reason::Missing => continue,
                Err(denial) => return Err(denial),
            };
            let count = blocks.len() as u16;
            slots.extend((0..).zip(blocks).map(|(index, block)| {
                (
                    u64::from(block),
                    Slot {
                        patch,
                        index,
                        count,
                    },
                )
            }));
        }
        Ok(Overlay { numbers, slots })
    }

    pub(super) fn numbers(&self) -> &[u32] {
        &self.numbers
    }

    pub(super) fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = (u64, Slot)> {
        self.slots
            .range(blocks)
            .map(|(&block, &slot)| (block, slot))
    }
}
