//! A few neighbouring stripes in memory.

use std::io;
use std::ops::Range;

use super::layout::Run;
use crate::geometry::{BLOCK, DATA_ROWS};

/// Stripes in a batch: reads of 64 KiB, and 16 MiB for each thread.
pub(super) const STRIPES: u64 = 16;
/// The padding keeps the rows from sharing sets of the processor's caches.
const ROW_BYTES: usize = STRIPES as usize * BLOCK + 576;
/// The code is `ReedSolomon::new(224, 32)`, whose last data symbol is always zero here.
pub(super) const MESSAGE: usize = DATA_ROWS + 1;
pub(super) const LENGTH: usize = 256;

/// Where in the codeword a row stands.
pub(super) fn position(row: usize) -> usize {
    row + usize::from(row >= DATA_ROWS)
}

pub(super) struct Batch {
    bytes: Vec<u8>,
    /// Bytes skipped so that the rows start on cache lines.
    padding: usize,
    row_bytes: usize,
    stripes: Range<u64>,
}

impl Batch {
    /// A batch for a volume of so many stripes.
    pub(super) fn new(stripes: u64) -> Batch {
        let row_bytes = ROW_BYTES - STRIPES.saturating_sub(stripes) as usize * BLOCK;
        let bytes = vec![0; LENGTH * row_bytes + 64];

        Batch {
            padding: bytes.as_ptr().align_offset(64).min(64),
            bytes,
            row_bytes,
            stripes: 0..0,
        }
    }

    fn width(&self) -> usize {
        (self.stripes.end - self.stripes.start) as usize * BLOCK
    }

    /// Fills the batch with `runs` of `stripes`, and with zeros where they leave gaps.
    pub(super) fn load(
        &mut self,
        stripes: Range<u64>,
        runs: &[Run],
        mut read: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        self.stripes = stripes;
        self.zero_rows_with_gaps(runs);

        for run in runs {
            read(run.blocks.start, self.run_mut(run))?;
        }
        Ok(())
    }

    fn zero_rows_with_gaps(&mut self, runs: &[Run]) {
        let mut filled = [0; LENGTH];
        for run in runs {
            filled[position(run.row)] += run.bytes();
        }

        for (row, filled) in self.rows_mut().into_iter().zip(filled).take(MESSAGE) {
            if filled < row.len() {
                row.fill(0);
            }
        }
    }

    pub(super) fn run_mut(&mut self, run: &Run) -> &mut [u8] {
        let start = self.offset(position(run.row), run.stripe);
        &mut self.bytes[start..][..run.bytes()]
    }

    fn offset(&self, position: usize, stripe: u64) -> usize {
        let column = (stripe - self.stripes.start) as usize;
        self.padding + position * self.row_bytes + column * BLOCK
    }

    /// Every row, across all the batch's stripes.
    pub(super) fn rows_mut(&mut self) -> Vec<&mut [u8]> {
        let width = self.width();
        let rows = self.bytes[self.padding..].chunks_exact_mut(self.row_bytes);
        rows.map(|row| &mut row[..width]).collect()
    }

    /// The 256 symbols of one stripe.
    pub(super) fn word(&self, stripe: u64) -> Vec<&[u8]> {
        (0..LENGTH)
            .map(|position| &self.bytes[self.offset(position, stripe)..][..BLOCK])
            .collect()
    }
}
