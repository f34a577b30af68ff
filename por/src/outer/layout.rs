//! Which blocks form a stripe.
//!
//! Blocks are numbered as they are stored: the data in its own order, then the parity, row by
//! row. A stripe takes one block from each row, at a place that only the key tells.

use std::ops::Range;

use crate::feistel::Feistel;
use crate::geometry::{DATA_ROWS, Geometry};
use crate::keys::Key;
use crate::random::Stream;

/// Blocks that move together when a row is shuffled, so that reads by stripe stay long.
const TILE: u64 = 64;

/// Consecutive blocks of one row that lie in consecutive stripes.
pub(crate) struct Run {
    pub(crate) row: usize,
    pub(crate) stripe: u64,
    pub(crate) blocks: Range<u64>,
}

/// The secret part of the layout.
#[derive(Clone)]
pub(crate) struct Placement {
    geometry: Geometry,
    tiles: Feistel,
    /// Independent and uniform for every row, which is what the bound on damage rests on.
    rotations: Vec<u64>,
}

impl Placement {
    pub(crate) fn new(key: &Key, geometry: Geometry) -> Placement {
        let mut stream = Stream::new(&key.seed("row rotations"));
        Placement {
            geometry,
            tiles: Feistel::new(&key.seed("tile shuffle"), geometry.stripes() / TILE),
            rotations: (0..geometry.rows())
                .map(|_| stream.below(geometry.stripes()))
                .collect(),
        }
    }

    /// The stored blocks of `stripes`. The zeros that fill the last data rows are left out.
    pub(crate) fn runs(&self, stripes: Range<u64>) -> Vec<Run> {
        let (length, data) = (self.geometry.stripes(), self.geometry.data_blocks());
        let mut runs = Vec::new();
        for (row, rotation) in self.rotations.iter().enumerate() {
            let mut stripe = stripes.start;
            while stripe < stripes.end {
                let place = (stripe + rotation) % length;
                let count = (TILE - place % TILE)
                    .min(length - place)
                    .min(stripes.end - stripe);
                runs.push(Run {
                    row,
                    stripe,
                    blocks: place..place + count,
                });
                stripe += count;
            }
        }
        let whole = |run: &Run| run.blocks.start / TILE < length / TILE;
        let tiles = runs.iter().filter(|run| whole(run));
        let tiles = self
            .tiles
            .images(tiles.map(|run| (run.row as u32, run.blocks.start / TILE)));
        let mut tiles = tiles.into_iter();
        for run in &mut runs {
            let tile = if whole(run) { tiles.next() } else { None }.unwrap_or(length / TILE);
            let (row_start, end) = match run.row.checked_sub(DATA_ROWS) {
                None => (run.row as u64 * length, data),
                Some(parity_row) => (data + parity_row as u64 * length, u64::MAX),
            };
            let first = row_start + tile * TILE + run.blocks.start % TILE;
            run.blocks = first..end.min(first + (run.blocks.end - run.blocks.start));
        }
        runs.retain(|run| !run.blocks.is_empty());
        runs
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::BLOCK;

    fn stripe_of_each_block(key: u8, geometry: Geometry) -> Vec<u64> {
        let mut stripes = vec![u64::MAX; geometry.blocks() as usize];
        for run in Placement::new(&Key::new([key; 32]), geometry).runs(0..geometry.stripes()) {
            for (stripe, block) in (run.stripe..).zip(run.blocks) {
                assert_eq!(
                    std::mem::replace(&mut stripes[block as usize], stripe),
                    u64::MAX
                );
            }
        }
        stripes
    }

    #[test]
    fn every_block_is_in_exactly_one_stripe() {
        for blocks in [0, 1, 222, 223, 224, 223 * 64, 223 * 64 + 1, 50_000] {
            let geometry = Geometry::new(blocks * BLOCK as u64);
            assert!(
                stripe_of_each_block(1, geometry)
                    .iter()
                    .all(|&s| s < geometry.stripes())
            );
        }
    }

    #[test]
    fn the_same_place_in_every_row_is_no_stripe() {
        // Without a rotation of its own for every row, parity too, these 255 blocks would share
        // few stripes. With it they fall like balls into 200 bins.
        let geometry = Geometry::new(223 * 200 * BLOCK as u64);
        for key in 0..20 {
            let stripes = stripe_of_each_block(key, geometry);
            for place in [0, 199] {
                let mut hits = [0; 200];
                stripes[place..]
                    .iter()
                    .step_by(200)
                    .for_each(|&stripe| hits[stripe as usize] += 1);
                assert!(hits.iter().all(|&count| count <= 10), "key {key}");
            }
        }
    }
}
