//! Patches: mended blocks that override a replica's parts without changing them.
//!
//! A patch is `HFP1`, a count, that many block numbers (all 32 bits, little-endian), and then
//! each block followed by its tag.

use std::collections::BTreeMap;
use std::ops::Range;

use por::Shape;
use wire::{Denial, limits};

use super::backend::{Backend, Place, blame, unless_lost};

const MAGIC: &[u8; 4] = b"HFP1";

pub(super) fn name(number: u32) -> String {
    format!("patch-{number}")
}

fn parse_name(part: &str) -> Option<u32> {
    let number = part.strip_prefix("patch-")?.parse().ok()?;
    (number < limits::PATCHES).then_some(number)
}

/// The numbers of the patches among `parts`, oldest first.
pub(super) fn numbers(parts: &[String]) -> Vec<u32> {
    let mut numbers: Vec<u32> = parts.iter().filter_map(|part| parse_name(part)).collect();
    numbers.sort_unstable();
    numbers
}

/// The name for a patch after those among `parts`, if there may be one more.
pub(super) fn next_name(parts: &[String]) -> Option<String> {
    let next = numbers(parts).last().map_or(0, |last| last + 1);
    (next < limits::PATCHES).then(|| name(next))
}

/// The bytes before the first block, in a patch of `count` blocks.
const fn header_length(count: usize) -> usize {
    8 + 4 * count
}

pub(super) fn encode(shape: Shape, blocks: &[u32], units: &[u8]) -> Option<Vec<u8>> {
    let count = blocks.len();
    let fits = (1..=limits::PARCEL_BLOCKS as usize).contains(&count)
        && units.len() == count * shape.unit()
        && blocks
            .iter()
            .all(|&block| u64::from(block) < shape.blocks());
    if !fits {
        return None;
    }

    let mut patch = Vec::with_capacity(header_length(count) + units.len());
    patch.extend_from_slice(MAGIC);
    patch.extend_from_slice(&(count as u32).to_le_bytes());
    for block in blocks {
        patch.extend_from_slice(&block.to_le_bytes());
    }

    patch.extend_from_slice(units);
    Some(patch)
}

/// The block numbers in a patch's first bytes; none if they are damaged.
fn decode(header: &[u8]) -> Option<Vec<u32>> {
    let (words, _) = header.strip_prefix(MAGIC)?.as_chunks();
    let (count, rest) = words.split_first()?;

    let blocks = rest.get(..u32::from_le_bytes(*count) as usize)?;
    Some(blocks.iter().copied().map(u32::from_le_bytes).collect())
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
        let header = header_length(usize::from(self.count)) as u64;
        header + u64::from(self.index) * shape.unit() as u64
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
        let mut header = [0; header_length(limits::PARCEL_BLOCKS as usize)];

        for &patch in &numbers {
            let read = backend
                .open(place, &name(patch))
                .and_then(|object| object.read_at(0, &mut header))
                .map_err(|error| blame(backend, &error));
            let Some(length) = unless_lost(read)? else {
                continue;
            };

            let blocks = decode(&header[..length]).unwrap_or_default();
            let count = blocks.len() as u16;
            for (index, block) in (0..).zip(blocks) {
                let slot = Slot {
                    patch,
                    index,
                    count,
                };
                slots.insert(u64::from(block), slot);
            }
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
