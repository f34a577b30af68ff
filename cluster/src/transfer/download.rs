//! Reads blocks from one replica.

use std::ops::Range;

use common::Result;
use decide::Located;
use wire::limits::{PARCEL_BLOCKS, READ_RANGES};

use crate::fleet::{NodeResult, Parcel};
use crate::job::OwnerJob;

/// Cuts runs of blocks into parcels.
pub(crate) fn parcels(
    runs: impl IntoIterator<Item = Range<u64>>,
) -> impl Iterator<Item = Range<u64>> {
    const SIZE: u64 = PARCEL_BLOCKS as u64;
    runs.into_iter().flat_map(|run| {
        run.clone().step_by(SIZE as usize).map(move |first| first..run.end.min(first + SIZE))
    })
}

pub(crate) struct Download<'a> {
    pub(crate) job: OwnerJob<'a>,
    pub(crate) from: &'a Located,
    /// Only patches numbered below this apply.
    pub(crate) patches: u32,
}

impl Download<'_> {
    /// Gives the parcels of `ranges` to `take`, in order. The outer error is ours; the inner one
    /// is the node's, and ends the download early. A broken connection is taken up again for as
    /// long as each one brings something.
    pub(crate) fn run(
        &self,
        mut ranges: impl Iterator<Item = Range<u64>>,
        mut take: impl FnMut(Parcel) -> Result<()>,
    ) -> Result<NodeResult<()>> {
        let owner = self.job.owner;
        let (remote, mut pending) = (owner.fleet.remote(&self.from.node), Vec::new());
        loop {
            pending.extend(ranges.by_ref().take(READ_RANGES - pending.len()));
            if pending.is_empty() {
                return Ok(Ok(()));
            }
            let mut arrived = 0;
            let mut reading =
                owner.fleet.wait(remote.read(self.from.target(), pending.clone(), self.patches));
            while let Ok(line) = &mut reading {
                match owner.fleet.wait(line.next()) {
                    Ok(Some(parcel)) => {
                        self.job.pace(parcel.bytes.len())?;
                        take(parcel)?;
                        arrived += 1;
                    }
                    Ok(None) => break,
                    Err(error) => reading = Err(error),
                }
            }
            owner.shutdown.check()?;
            match reading {
                Err(wire::Error::Unreachable(_)) if arrived > 0 => {}
                Err(error) => return Ok(Err(error)),
                Ok(_) => {}
            }
            pending.drain(..arrived);
        }
    }
}
