//! Bytes of an adopted volume that lie beside its parity, because their files have left the mirror or
//! are about to. Each run is a part with nothing but those bytes, and overrides the files.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use wire::{Denial, limits};

use crate::store::backend::{Backend, Place, blame, unless_lost};
use crate::store::uncached::Reading;

/// `aside-NUMBER-OFFSET-LENGTH-SALT`. Where two overlap, the later one counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct AsideName {
    number: u32,
    offset: u64,
    length: u32,
    salt: u32,
}

/// All that one replica has aside.
pub(in crate::store) struct Aside {
    backend: Arc<dyn Backend>,
    place: Place,
    /// Oldest first.
    names: Vec<AsideName>,
    /// In order, and apart.
    pub(in crate::store) ranges: Vec<Range<u64>>,
}

impl fmt::Display for AsideName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let AsideName {
            number,
            offset,
            length,
            salt,
        } = self;
        write!(f, "aside-{number}-{offset}-{length}-{salt}")
    }
}

impl AsideName {
    fn parse(part: &str) -> Option<AsideName> {
        let mut fields = part.strip_prefix("aside-")?.splitn(4, '-');
        let name = AsideName {
            number: fields.next()?.parse().ok()?,
            offset: fields.next()?.parse().ok()?,
            length: fields.next()?.parse().ok()?,
            salt: fields.next()?.parse().ok()?,
        };
        (name.number < limits::ASIDE_PARTS && name.offset <= por::Geometry::MAX_BYTES)
            .then_some(name)
    }

    /// For a run after those among `parts`, if there may be one more.
    pub(in crate::store) fn next(parts: &[String], offset: u64, length: u32) -> Option<String> {
        let last = parts.iter().filter_map(|part| AsideName::parse(part)).max();
        let number = last.map_or(0, |last| last.number + 1);
        let salt = u32::from_le_bytes(wire::random());
        (number < limits::ASIDE_PARTS).then(|| {
            AsideName {
                number,
                offset,
                length,
                salt,
            }
            .to_string()
        })
    }

    fn range(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.length)
    }
}

impl Aside {
    pub(in crate::store) fn among(
        parts: &[String],
        backend: Arc<dyn Backend>,
        place: Place,
    ) -> Aside {
        let mut names = Vec::from_iter(parts.iter().filter_map(|part| AsideName::parse(part)));
        names.sort_unstable_by_key(|name| name.offset);

        let mut ranges: Vec<Range<u64>> = Vec::new();
        for range in names.iter().map(AsideName::range) {
            match ranges.last_mut().filter(|last| last.end >= range.start) {
                Some(last) => last.end = last.end.max(range.end),
                None => ranges.push(range),
            }
        }

        names.sort_unstable();
        Aside {
            backend,
            place,
            names,
            ranges,
        }
    }

    pub(super) fn has(&self, bytes: &Range<u64>) -> bool {
        wire::is_covered(&self.ranges, bytes)
    }

    /// Fills the places of `buffer` that it has. What a part has lost reads as zeros, which no tag fits.
    pub(super) fn read_over(
        &self,
        offset: u64,
        buffer: &mut [u8],
        reading: Reading,
    ) -> Result<(), Denial> {
        for name in &self.names {
            let from = offset.max(name.offset);
            let to = name.range().end.min(offset + buffer.len() as u64);
            if from >= to {
                continue;
            }

            let bytes = &mut buffer[(from - offset) as usize..(to - offset) as usize];
            let read = self
                .backend
                .open_for(self.place, &name.to_string(), reading)
                .and_then(|part| part.read_at(from - name.offset, bytes));
            let length =
                unless_lost(read.map_err(|error| blame(&*self.backend, &error)))?.unwrap_or(0);
            bytes[length..].fill(0);
        }
        Ok(())
    }
}
