//! Patches: mended blocks that override a replica's parts without changing them.
//!
//! A patch is `HFP1`, a count, that many block numbers (all 32 bits, little-endian), and then
//! each block followed by its tag.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use por::Shape;
use wire::{Denial, limits};

use super::backend::{Backend, Place, Sharing, blame, unless_lost};

const MAGIC: &[u8; 4] = b"HFP1";

/// `patch-NUMBER`, or in a store that several processes write to, `patch-NUMBER-SALT`. Two of those may
/// choose the same number, and never the same name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PatchName {
    pub(super) number: u32,
    salt: Option<u64>,
}

impl fmt::Display for PatchName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "patch-{}", self.number)?;
        self.salt.map_or(Ok(()), |salt| write!(f, "-{salt:016x}"))
    }
}

fn parse_name(part: &str) -> Option<PatchName> {
    let rest = part.strip_prefix("patch-")?;
    let (number, salt) = match rest.split_once('-') {
        Some((number, salt)) => (number, Some(u64::from_str_radix(salt, 16).ok()?)),
        None => (rest, None),
    };

    let number = number.parse().ok()?;
    (number < limits::PATCHES).then_some(PatchName { number, salt })
}

/// The patches among `parts`, oldest first.
pub(super) fn among(parts: &[String]) -> Vec<PatchName> {
    let mut names = Vec::from_iter(parts.iter().filter_map(|part| parse_name(part)));
    names.sort_unstable();
    names
}

/// The name for a patch after those among `parts`, if there may be one more.
pub(super) fn next_name(parts: &[String], sharing: Sharing) -> Option<String> {
    let number = among(parts).last().map_or(0, |last| last.number + 1);
    let salt = (sharing == Sharing::Shared).then(|| u64::from_le_bytes(wire::random()));
    (number < limits::PATCHES).then(|| PatchName { number, salt }.to_string())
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
    pub(super) patch: PatchName,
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
    names: Vec<PatchName>,
    slots: BTreeMap<u64, Slot>,
}

impl Overlay {
    pub(super) fn load(
        backend: &dyn Backend,
        place: Place,
        names: Vec<PatchName>,
    ) -> Result<Overlay, Denial> {
        let mut slots = BTreeMap::new();
        let mut header = [0; header_length(limits::PARCEL_BLOCKS as usize)];

        for &patch in &names {
            let read = backend
                .open(place, &patch.to_string())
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

        Ok(Overlay { names, slots })
    }

    pub(super) fn names(&self) -> &[PatchName] {
        &self.names
    }

    pub(super) fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = (u64, Slot)> {
        self.slots
            .range(blocks)
            .map(|(&block, &slot)| (block, slot))
    }
}
