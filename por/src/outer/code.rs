//! Makes a volume's parity.

use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use super::batch::{Batch, MESSAGE, STRIPES};
use super::checksum::Checksum;
use super::layout::{Placement, Run};
use crate::algebra::rs::Code;
use crate::geometry::{BLOCK, DATA_ROWS, Geometry};
use crate::keys::Key;
use crate::medium::Medium;
use crate::workers::{self, Next};

/// The outer code of one volume. It works on plain bytes, so good blocks from any of the
/// volume's replicas fit together.
#[derive(Clone)]
pub struct OuterCode {
    geometry: Geometry,
    placement: Placement,
    key: Key,
}

impl OuterCode {
    pub fn new(volume_key: &Key, geometry: Geometry) -> OuterCode {
        let placement = Placement::new(volume_key, geometry);
        OuterCode {
            geometry,
            placement,
            key: volume_key.clone(),
        }
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The volume's keyed hash, to be fed its bytes in order.
    pub fn hasher(&self) -> blake3::Hasher {
        self.key.derive("volume hash", &[]).hasher()
    }

    pub fn checksum(&self) -> Checksum {
        Checksum::new(&self.key)
    }

    /// Reads `data` by rows and writes the parity blocks. Returns the [`Checksum`] of what it read.
    pub fn encode(&self, data: &dyn Medium, parity: &dyn Medium) -> io::Result<u128> {
        let checksum = self.checksum();
        let total = Mutex::new(0);

        self.for_each_batch(|batch, stripes, runs| {
            let data_run_count = runs.partition_point(|run| run.row < DATA_ROWS);
            let (data_runs, parity_runs) = runs.split_at(data_run_count);

            let mut sum = 0;
            batch.load(stripes, data_runs, |first, blocks| {
                data.read_at(first * BLOCK as u64, blocks)?;
                sum ^= checksum.of(first, blocks);
                Ok(())
            })?;
            *total.lock() ^= sum;

            compute_parity(batch);
            for run in parity_runs {
                let offset = (run.blocks.start - self.geometry.data_blocks()) * BLOCK as u64;
                parity.write_at(offset, batch.run_mut(run))?;
            }
            Ok(Next::Continue)
        })?;

        Ok(total.into_inner())
    }

    /// For each block, whether it shares a stripe with one that is `marked`. That is a secret.
    pub fn stripe_mates(&self, marked: &[u64]) -> Vec<bool> {
        const AT_ONCE: u64 = 1024;
        let mut mates = vec![false; self.geometry.blocks() as usize];
        marked
            .iter()
            .for_each(|&block| mates[block as usize] = true);

        let stripes = self.geometry.stripes();
        for first in (0..stripes).step_by(AT_ONCE as usize) {
            let runs = self.placement.runs(first..stripes.min(first + AT_ONCE));
            let members = || {
                runs.iter()
                    .flat_map(|run| (run.stripe - first..).zip(run.blocks.clone()))
            };

            let mut is_hit = [false; AT_ONCE as usize];
            members().for_each(|(stripe, block)| is_hit[stripe as usize] |= mates[block as usize]);
            members().for_each(|(stripe, block)| mates[block as usize] = is_hit[stripe as usize]);
        }
        mates
    }

    /// Visits all stripes, on every core, until `job` says to stop.
    pub(super) fn for_each_batch(
        &self,
        job: impl Fn(&mut Batch, Range<u64>, Vec<Run>) -> io::Result<Next> + Sync,
    ) -> io::Result<()> {
        let stripe_count = self.geometry.stripes();
        let batches = stripe_count.div_ceil(STRIPES);
        let new_batch = || Batch::new(stripe_count);

        workers::run_with_state(workers::cores(), batches, new_batch, |batch, number| {
            let stripes = number * STRIPES..stripe_count.min((number + 1) * STRIPES);
            let runs = self.placement.runs(stripes.clone());
            job(batch, stripes, runs)
        })
    }
}

/// Fills the parity rows of a batch from its data rows.
fn compute_parity(batch: &mut Batch) {
    let mut rows = batch.rows_mut();
    let (message, parity) = rows.split_at_mut(MESSAGE);

    let message: Vec<&[u8]> = message.iter().map(|row| &**row).collect();
    Code::of(MESSAGE).encode(&message, parity);
}
