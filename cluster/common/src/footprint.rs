//! Which bytes of which volumes a version uses. It names no file, so the catalog may keep it.

use std::collections::BTreeMap;
use std::ops::Range;

use proto::Id;
use serde::{Deserialize, Serialize};

/// By the ids that the version names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Footprint(pub BTreeMap<Id, Use>);

/// What is used of one volume.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    /// In order, and with gaps between them, once they are tidied.
    pub ranges: Vec<Range<u64>>,
    /// Only the volume's own hash speaks for these bytes.
    pub is_unhashed: bool,
    pub files: FileCount,
}

/// The files, or parts of files, that lie in a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FileCount {
    pub files: u64,
    pub name_bytes: u64,
    /// The bytes that the largest has in this volume.
    pub largest: u64,
}

/// Sorts ranges, and joins those that touch or overlap.
pub fn unite(ranges: &mut Vec<Range<u64>>) {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_by_key(|range| range.start);

    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
}

impl Footprint {
    pub fn of(&mut self, volume: Id) -> &mut Use {
        self.0.entry(volume).or_default()
    }

    pub fn tidy(&mut self) {
        for used in self.0.values_mut() {
            unite(&mut used.ranges);
        }
    }
}

impl Use {
    pub fn add(&mut self, range: Range<u64>) {
        match self.ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.ranges.push(range),
        }
    }
}

impl FileCount {
    pub fn add(&mut self, other: FileCount) {
        self.files += other.files;
        self.name_bytes += other.name_bytes;
        self.largest = self.largest.max(other.largest);
    }
}
