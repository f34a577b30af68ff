//! Uploads and reads: the requests that take many frames.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::stream::{self, StreamExt};
use por::{BLOCK, Shape};
use tokio::runtime::Handle;
use wire::{Channel, Denial, Error, PeerId, Reason, Reply, Target, limits};

use crate::disk::Disk;
use crate::stats::Stats;
use crate::store::{IfBroken, Intake, Replica, Step};

pub(crate) struct Transfer<'a> {
    pub(crate) disk: &'a Disk,
    pub(crate) stats: &'a Stats,
    pub(crate) owner: PeerId,
    pub(crate) channel: &'a mut Channel,
}

/// Ending an upload touches the disk, so it must not happen on this thread.
struct Unfinished(Option<Intake>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(intake) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn_blocking(move || drop(intake));
        }
    }
}

impl Transfer<'_> {
    pub(crate) async fn upload(
        mut self,
        target: Target,
        mirror: Option<Vec<u8>>,
        if_broken: IfBroken,
    ) -> Result<(), Error> {
        let owner = self.owner;
        let begun = self
            .disk
            .run(move |store| store.upload(owner, target, mirror, if_broken))
            .await;
        let mut unfinished = Unfinished(Some(begun.map_err(Error::Denied)?));
        self.channel.send(&Reply::Done, Vec::new()).await?;

        loop {
            match self.receive_frame(&mut unfinished).await? {
                Step::Taken => {}
                Step::Proven(digests) => {
                    self.channel
                        .send(&Reply::Digests(digests), Vec::new())
                        .await?
                }
                Step::Committed => break,
            }
        }

        let bytes = target.shape.stored_bytes();
        if self.disk.store.is_alone() {
            tracing::info!(%owner, replica = %target.replica, bytes, "stored a replica");
        }
        self.channel.send(&Reply::Done, Vec::new()).await
    }

    async fn receive_frame(&mut self, unfinished: &mut Unfinished) -> Result<Step, Error> {
        let (request, length) = self.channel.head(limits::REQUEST_HEAD).await?;
        let body = self.channel.body(length, limits::BODY).await?;
        self.stats.bytes_received.fetch_add(length as u64, Relaxed);
        self.disk.store.meter.count_written(length);

        let intake = unfinished.0.take();
        let advance = move |_: &_| {
            let intake = intake.ok_or(Reason::Invalid)?;
            let step = intake.advance(&request, &body)?;
            Ok((Unfinished(Some(intake)), step))
        };

        // Writes may rightly wait long for a disk that is catching up.
        let advanced = self.disk.run_within(limits::COMMIT, advance).await;
        let (rest, step) = advanced.map_err(Error::Denied)?;
        *unfinished = rest;
        Ok(step)
    }

    pub(crate) async fn read(
        self,
        target: Target,
        ranges: Vec<(u32, u16)>,
        patches: u32,
    ) -> Result<(), Error> {
        let Transfer {
            disk,
            stats,
            owner,
            channel,
        } = self;
        if !is_within_limits(&ranges, target.shape) {
            let denial = Denial::new(Reason::Invalid, "the read is past the limits");
            return Err(Error::Denied(denial));
        }

        let opened = disk
            .run(move |store| store.open(owner, target, patches))
            .await;
        let replica = Arc::new(opened.map_err(Error::Denied)?);

        let read = |(first, count): (u32, u16)| {
            let replica = replica.clone();
            disk.run(move |_| read_parcel(&replica, target.shape, first, count))
        };

        // A store that is far away is asked for the next parcels before the first has come.
        let mut parcels = stream::iter(ranges).map(read).buffered(disk.store.lanes());
        while let Some(read) = parcels.next().await {
            let (reply, parcel) = read.map_err(Error::Denied)?;

            stats.bytes_sent.fetch_add(parcel.len() as u64, Relaxed);
            channel.send(&reply, parcel).await?;
        }
        Ok(())
    }
}

fn is_within_limits(ranges: &[(u32, u16)], shape: Shape) -> bool {
    let fits = |&(first, count): &(u32, u16)| {
        let end = u64::from(first) + u64::from(count);
        u32::from(count) <= limits::PARCEL_BLOCKS && end <= shape.blocks()
    };

    ranges.len() <= limits::READ_RANGES && ranges.iter().all(fits)
}

/// The reply for one range, and its body.
fn read_parcel(
    replica: &Replica,
    shape: Shape,
    first: u32,
    count: u16,
) -> Result<(Reply, Vec<u8>), Denial> {
    let count = usize::from(count);
    let mut parcel = vec![0; count * shape.unit()];
    let (blocks, tags) = parcel.split_at_mut(count * BLOCK);
    let gaps = replica.read_parcel(u64::from(first), blocks, tags)?;

    let reply = Reply::Parcel {
        missing: gaps.blocks,
        patches: gaps.patches,
    };
    Ok((reply, parcel))
}
