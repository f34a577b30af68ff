//! Where the bytes of earlier volumes lie in a merged one. These types are stored in postcard.
//!
//! No index is ever rewritten. A version goes on naming the volumes that it was stored in, and its
//! reader looks each piece up here.

use std::ops::Range;

use common::{Footprint, Use};
use proto::Id;
use serde::{Deserialize, Serialize};

/// Bytes that had no hash of their own get one for each run of this length.
pub const SLICE: u64 = 8 << 20;

/// Its parts are in the order of their names. A name can have several.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Map(pub Vec<Part>);

/// What is kept of one earlier volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    /// The id of that volume. The outline of a version goes by the id of the version.
    pub name: Id,
    /// In order, and with gaps between them in the earlier volume.
    pub extents: Vec<Extent>,
    /// The piece hashes of the slices of its only extent, if no index has any for it.
    pub hashes: Vec<[u8; 32]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    /// Where it began in the earlier volume.
    pub start: u64,
    pub length: u64,
    /// Where it begins in the merged one.
    pub at: u64,
}

impl Extent {
    /// Its runs of up to [`SLICE`] bytes, in the merged volume.
    pub fn slices(self) -> impl Iterator<Item = Range<u64>> {
        let end = self.at + self.length;
        let starts = (self.at..end).step_by(SLICE as usize);
        starts.map(move |start| start..end.min(start + SLICE))
    }
}

impl Part {
    /// A volume of so many `bytes`, as a part of itself.
    pub fn whole(name: Id, bytes: u64) -> Part {
        let extent = Extent {
            start: 0,
            length: bytes,
            at: 0,
        };
        Part {
            name,
            extents: vec![extent],
            hashes: Vec::new(),
        }
    }

    /// Where a range of the earlier volume begins now, if all of it is kept.
    pub fn locate(&self, range: &Range<u64>) -> Option<u64> {
        let after = self
            .extents
            .partition_point(|extent| extent.start <= range.start);
        let extent = self.extents.get(after.checked_sub(1)?)?;

        let is_inside = range.end <= extent.start + extent.length;
        is_inside.then(|| extent.at + (range.start - extent.start))
    }

    pub fn holds(&self, used: &Use) -> bool {
        used.ranges.iter().all(|range| self.locate(range).is_some())
    }

    pub fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| extent.length).sum()
    }
}

impl Map {
    pub fn parts(&self, name: Id) -> &[Part] {
        let first = self.0.partition_point(|part| part.name < name);
        let end = self.0.partition_point(|part| part.name <= name);
        &self.0[first..end]
    }

    pub fn locate(&self, name: Id, range: &Range<u64>) -> Option<u64> {
        self.parts(name).iter().find_map(|part| part.locate(range))
    }

    /// Whether it has all that a version uses of those volumes of which it has a part.
    pub fn resolves(&self, footprint: &Footprint) -> bool {
        footprint.0.iter().all(|(&name, used)| {
            let parts = self.parts(name);
            parts.is_empty() || parts.iter().any(|part| part.holds(used))
        })
    }

    /// Whether it is in order, and stays within a volume of so many `bytes`.
    pub fn is_sound(&self, bytes: u64) -> bool {
        let is_inside = |extent: &Extent| {
            extent.at.saturating_add(extent.length) <= bytes && extent.start <= i64::MAX as u64
        };
        let is_sound = |part: &Part| {
            part.extents.iter().all(is_inside)
                && part
                    .extents
                    .is_sorted_by(|a, b| a.start.saturating_add(a.length) < b.start)
        };

        self.0.is_sorted_by_key(|part| part.name) && self.0.iter().all(is_sound)
    }
}
