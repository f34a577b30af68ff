//! Reads blocks from one replica.

use std::ops::{ControlFlow, Range};

use common::{Error, Job, Result};
use decide::Located;
use tokio::sync::mpsc::{Sender, channel};
use wire::limits::{PARCEL_BLOCKS, READ_RANGES};

use crate::fleet::{Fleet, NodeResult, Parcel, Reading};

/// The depth at which all of a replica's patches apply.
pub(crate) const ALL_PATCHES: u32 = u32::MAX;

/// Parcels that may wait for their taker.
const AHEAD: usize = 4;

/// Cuts runs of blocks into parcels.
pub(crate) fn parcels(
    runs: impl IntoIterator<Item = Range<u64>>,
) -> impl Iterator<Item = Range<u64>> {
    const SIZE: u64 = PARCEL_BLOCKS as u64;
    runs.into_iter().flat_map(|run| {
        run.clone()
            .step_by(SIZE as usize)
            .map(move |first| first..run.end.min(first + SIZE))
    })
}

pub(crate) struct Download<'a> {
    pub(crate) fleet: &'a Fleet,
    pub(crate) job: Job<'a>,
    pub(crate) from: &'a Located,
    /// Only patches numbered below this apply.
    pub(crate) patches: u32,
}

/// How one request went.
struct Requested {
    arrived: usize,
    trouble: Option<wire::Error>,
}

impl Download<'_> {
    /// Gives the parcels of `ranges` to `take`, in order. The outer error is ours; the inner one
    /// is the node's, and ends the download early. A broken connection is taken up again for as
    /// long as each one brings something.
    pub(crate) fn run(
        &self,
        ranges: impl Iterator<Item = Range<u64>>,
        mut take: impl FnMut(Parcel) -> Result<()>,
    ) -> Result<NodeResult<()>> {
        self.run_until(ranges, |parcel| take(parcel).map(ControlFlow::Continue))
    }

    /// The same, until `take` wants no more.
    pub(crate) fn run_until(
        &self,
        mut ranges: impl Iterator<Item = Range<u64>>,
        mut take: impl FnMut(Parcel) -> Result<ControlFlow<()>>,
    ) -> Result<NodeResult<()>> {
        let mut pending = Vec::new();
        loop {
            let room = self.parcels_at_once().saturating_sub(pending.len());
            pending.extend(ranges.by_ref().take(room));
            if pending.is_empty() {
                return Ok(Ok(()));
            }

            let Requested { arrived, trouble } = self.request(pending.clone(), &mut take)?;
            self.job.shutdown.check()?;
            match trouble {
                Some(wire::Error::Unreachable(_)) if arrived > 0 => {}
                Some(error) => return Ok(Err(error)),
                None if arrived < pending.len() => return Ok(Ok(())),
                None => {}
            }
            pending.drain(..arrived);
        }
    }

    /// What is asked for comes at the link's own speed. So under a limit, a request is for no more than
    /// a second's worth.
    fn parcels_at_once(&self) -> usize {
        let parcel_bytes = u64::from(PARCEL_BLOCKS) * por::BLOCK as u64;
        let allowed = self.job.rate().map_or(u64::MAX, |rate| rate / parcel_bytes);
        allowed.clamp(1, READ_RANGES as u64) as usize
    }

    fn request(
        &self,
        ranges: Vec<Range<u64>>,
        take: &mut impl FnMut(Parcel) -> Result<ControlFlow<()>>,
    ) -> Result<Requested> {
        let asked = ranges.len();
        let remote = self.fleet.remote(&self.from.node);
        let reading = match self
            .fleet
            .wait(remote.read(self.from.target(), ranges, self.patches))
        {
            Ok(reading) => reading,
            Err(error) => {
                return Ok(Requested {
                    arrived: 0,
                    trouble: Some(error),
                });
            }
        };

        let (sender, mut parcels) = channel(AHEAD);
        let _receiving = self.fleet.spawn(receive(reading, sender));

        let mut arrived = 0;
        while arrived < asked {
            let Some(parcel) = parcels.blocking_recv() else {
                self.job.shutdown.check()?;
                return Err(Error::bug("a download ended with no word of why"));
            };
            let parcel = match parcel {
                Ok(parcel) => parcel,
                Err(error) => {
                    return Ok(Requested {
                        arrived,
                        trouble: Some(error),
                    });
                }
            };

            self.job.pace(parcel.bytes.len())?;
            if take(parcel)?.is_break() {
                break;
            }
            arrived += 1;
        }
        Ok(Requested {
            arrived,
            trouble: None,
        })
    }
}

/// Puts parcels together where their packets arrive, while the taker is busy with earlier ones.
async fn receive(mut reading: Reading, parcels: Sender<NodeResult<Parcel>>) {
    while let Some(parcel) = reading.next().await.transpose() {
        let is_last = parcel.is_err();
        if parcels.send(parcel).await.is_err() || is_last {
            return;
        }
    }
}
