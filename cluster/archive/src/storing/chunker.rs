//! Ends pieces where their contents say, so that an insertion moves no later boundary (FastCDC).
//!
//! The whole gear table derives from the archive's key. A seed for a known table has been recovered
//! from the sizes of chunks.

use std::cell::OnceCell;

use fastcdc::v2020::{MASKS, cut_gear};

use crate::index::{PieceHash, PieceKey};

/// Nothing is scanned before this, which is two thirds of the bytes.
pub(super) const SHORTEST: u64 = 2 << 20;
const LONGEST: u64 = 8 << 20;
/// After the shortest length, a piece goes on for 1 MiB on average.
const MASK: u64 = MASKS[20];
/// Scanned at a time, however the bytes arrive.
const WINDOW: usize = 256 << 10;

pub(super) struct Chunk {
    pub(super) length: u64,
    pub(super) hash: PieceHash,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Boundaries {
    ByContent,
    /// Only where it is told, since they were found before.
    Given,
}

pub(super) struct Chunker {
    key: PieceKey,
    boundaries: Boundaries,
    /// Most files are too short to need it.
    gear: OnceCell<Gear>,
    /// Of the piece under way, up to the `window`.
    hasher: blake3::Hasher,
    window: Vec<u8>,
    done: Vec<Chunk>,
}

struct Gear {
    table: Vec<u64>,
    shifted: Vec<u64>,
}

impl Gear {
    fn derive(key: &PieceKey) -> Gear {
        let mut bytes = [0; 256 * 8];
        key.0
            .derive("gear table", &[])
            .hasher()
            .finalize_xof()
            .fill(&mut bytes);

        let table = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes));
        let shifted = table.iter().map(|entry| entry << 1).collect();
        Gear { table, shifted }
    }

    fn first_boundary(&self, window: &[u8]) -> Option<usize> {
        let Gear { table, shifted } = self;
        let (_, length) = cut_gear(
            window,
            0,
            WINDOW,
            WINDOW,
            MASK,
            MASK,
            MASK << 1,
            MASK << 1,
            table,
            shifted,
        );
        (length < window.len()).then_some(length)
    }
}

impl Chunker {
    pub(super) fn new(key: &PieceKey, boundaries: Boundaries) -> Chunker {
        Chunker {
            key: key.clone(),
            boundaries,
            gear: OnceCell::new(),
            hasher: key.hasher(),
            window: Vec::new(),
            done: Vec::new(),
        }
    }

    pub(super) fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let unscanned = match self.boundaries {
                Boundaries::ByContent => SHORTEST.saturating_sub(self.hasher.count()) as usize,
                Boundaries::Given => bytes.len(),
            };
            let room = if unscanned > 0 {
                unscanned
            } else {
                WINDOW - self.window.len()
            };
            let (taken, rest) = bytes.split_at(room.min(bytes.len()));
            bytes = rest;

            if unscanned > 0 {
                self.hasher.update(taken);
            } else {
                self.window.extend_from_slice(taken);
            }
            if self.window.len() == WINDOW {
                self.scan();
            }
        }
    }

    /// Ends the piece under way, and gives all since the last call.
    pub(super) fn finish(&mut self) -> Vec<Chunk> {
        if !self.window.is_empty() {
            self.scan();
        }
        self.end_piece();
        std::mem::take(&mut self.done)
    }

    fn scan(&mut self) {
        let gear = self.gear.get_or_init(|| Gear::derive(&self.key));
        let boundary = gear.first_boundary(&self.window);
        let end = boundary.unwrap_or(self.window.len());

        self.hasher.update(&self.window[..end]);
        if boundary.is_some() || self.hasher.count() >= LONGEST {
            self.end_piece();
        }
        self.hasher.update(&self.window[end..]);
        self.window.clear();
    }

    fn end_piece(&mut self) {
        if self.hasher.count() > 0 {
            let hash = PieceHash::Keyed(self.hasher.finalize().into());
            self.done.push(Chunk {
                length: self.hasher.count(),
                hash,
            });
            self.hasher.reset();
        }
    }
}

#[cfg(test)]
mod tests {
    use por::{Key, Seed, Stream};

    use super::*;

    fn lengths(key: u8, bytes: &[u8], step: usize) -> Vec<u64> {
        let key = PieceKey(Key::new([key; 32]));
        let mut chunker = Chunker::new(&key, Boundaries::ByContent);
        bytes.chunks(step).for_each(|some| chunker.update(some));

        let mut rest = bytes;
        let check = |chunk: Chunk| {
            let own = rest.split_off(..chunk.length as usize).unwrap();
            assert_eq!(
                chunk.hash,
                PieceHash::Keyed(key.hasher().update(own).finalize().into())
            );
            chunk.length
        };
        let lengths = chunker.finish().into_iter().map(check).collect();
        assert!(rest.is_empty());
        lengths
    }

    #[test]
    fn boundaries_follow_from_the_key_and_the_contents_alone() {
        let bytes = Stream::new(&Seed([1; 32])).bytes(40 << 20);
        let plain = lengths(1, &bytes, 1 << 20);
        assert_eq!(lengths(1, &bytes, 99_991), plain);
        assert_ne!(lengths(2, &bytes, 1 << 20)[0], plain[0]);

        let inserted = [&[7; 1001], &bytes[..]].concat();
        assert_eq!(lengths(1, &inserted, 1 << 20)[1..], plain[1..]);
        assert_eq!(
            lengths(1, &vec![0; 17 << 20], 1 << 20),
            [LONGEST, LONGEST, 1 << 20]
        );

        // Other boundaries would make every stored file new, and some pass for rotten.
        assert_eq!(plain[..3], [3_685_842, 2_112_736, 2_406_007]);
    }
}
