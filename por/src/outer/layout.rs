//! Which blocks form a stripe.
//!
//! Blocks are numbered as they are stored: the data in its own order, then the parity, row by
//! row. A stripe takes one block from each row, at a place that only the key tells.

use std::ops::Range;

use crate::feistel::Feistel;
use crate::geometry::{BLOCK, DATA_ROWS, Geometry};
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

impl Run {
    pub(crate) fn bytes(&self) -> usize {
        self.blocks.clone().count() * BLOCK
    }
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
        let rotations = (0..geometry.rows())
            .map(|_| stream.below(geometry.stripes()))
            .collect();

        Placement {
            geometry,
            tiles: Feistel::new(&key.seed("tile shuffle"), geometry.stripes() / TILE),
            rotations,
        }
    }

    /// The stored blocks of `stripes`. The zeros that fill the last data rows are left out.
    pub(crate) fn runs(&self, stripes: Range<u64>) -> Vec<Run> {
        let mut runs = self.rotated_runs(stripes);
        self.shuffle_tiles(&mut runs);

        for run in &mut runs {
            run.blocks = self.stored_blocks(run.row, &run.blocks);
        }
        runs.retain(|run| !run.blocks.is_empty());
        runs
    }

    /// Runs of places within their rows, after rotation. None crosses the edge of a tile.
    fn rotated_runs(&self, stripes: Range<u64>) -> Vec<Run> {
        let row_length = self.geometry.stripes();

        let mut runs = Vec::new();
        for (row, rotation) in self.rotations.iter().enumerate() {
            let mut stripe = stripes.start;
            while stripe < stripes.end {
                let place = (stripe + rotation) % row_length;
                let count = (TILE - place % TILE)
                    .min(row_length - place)
                    .min(stripes.end - stripe);

                runs.push(Run {
                    row,
                    stripe,
                    blocks: place..place + count,
                });
                stripe += count;
            }
        }
        runs
    }

    /// Moves each run with its tile. The partial tile at the end of a row stays where it is.
    fn shuffle_tiles(&self, runs: &mut [Run]) {
        let whole_tiles = self.geometry.stripes() / TILE;
        let tile_of = |run: &Run| run.blocks.start / TILE;

        let moving = runs.iter().filter(|run| tile_of(run) < whole_tiles);
        let new_tiles = self
            .tiles
            .images(moving.map(|run| (run.row as u32, tile_of(run))));

        let moving = runs.iter_mut().filter(|run| tile_of(run) < whole_tiles);
        for (run, tile) in moving.zip(new_tiles) {
            let first = tile * TILE + run.blocks.start % TILE;
            let count = run.blocks.end - run.blocks.start;
            run.blocks = first..first + count;
        }
    }

    /// The blocks at these `places` of a row, as far as they are stored.
    fn stored_blocks(&self, row: usize, places: &Range<u64>) -> Range<u64> {
        let row_length = self.geometry.stripes();
        let data_blocks = self.geometry.data_blocks();

        match row.checked_sub(DATA_ROWS) {
            None => {
                let row_start = row as u64 * row_length;
                row_start + places.start..data_blocks.min(row_start + places.end)
            }
            Some(parity_row) => {
                let row_start = data_blocks + parity_row as u64 * row_length;
                row_start + places.start..row_start + places.end
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
                for &stripe in stripes[place..].iter().step_by(200) {
                    hits[stripe as usize] += 1;
                }
                assert!(hits.iter().all(|&count| count <= 10), "key {key}");
            }
        }
    }
}
