//! Uploads and reads: the requests that take many frames.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use por::BLOCK;
use wire::{Channel, Denial, Error, PeerId, Reason, Reply, Request, Target, limits};

use crate::disk::Disk;
use crate::stats::Stats;
use crate::store::Upload;

pub(crate) struct Transfer<'a> {
    pub(crate) disk: &'a Disk,
    pub(crate) stats: &'a Stats,
    pub(crate) owner: PeerId,
    pub(crate) channel: &'a mut Channel,
}

/// Removing an abandoned upload touches the disk, so it must not happen on this thread.
struct Unfinished(Option<Upload>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let (Some(upload), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn_blocking(move || drop(upload));
        }
    }
}

impl Transfer<'_> {
    pub(crate) async fn upload(self, target: Target, mirror: Option<Vec<u8>>) -> Result<(), Error> {
        let Transfer {
            disk,
            stats,
            owner,
            channel,
        } = self;
        let begun = disk
            .run(move |store| store.upload(owner, target, mirror.as_deref()))
            .await;
        let mut upload = Unfinished(Some(begun.map_err(Error::Denied)?));
        channel.send(&Reply::Done, Vec::new()).await?;
        loop {
            let (request, length) = channel.head(limits::REQUEST_HEAD).await?;
            let body = channel.body(length, limits::BODY).await?;
            stats.bytes_received.fetch_add(length as u64, Relaxed);
            let Some(mut taken) = upload.0.take() else {
                break;
            };
            // Writes may rightly wait long for a disk that is catching up.
            let step = disk.run_within(limits::COMMIT, move |_| match request {
                Request::Parcel => taken.append(&body).map(|()| Some(taken)),
                Request::Commit => taken.commit(&body).map(|()| None),
                _ => Err(Reason::Invalid.into()),
            });
            upload.0 = step.await.map_err(Error::Denied)?;
            if upload.0.is_none() {
                break;
            }
        }
        tracing::info!(%owner, replica = %target.replica, bytes = target.shape.stored_bytes(), "stored a replica");
        channel.send(&Reply::Done, Vec::new()).await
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
        let fits = |&(first, count): &(u32, u16)| {
            u32::from(count) <= limits::PARCEL_BLOCKS
                && u64::from(first) + u64::from(count) <= target.shape.blocks()
        };
        if ranges.len() > limits::READ_RANGES || !ranges.iter().all(fits) {
            return Err(Error::Denied(Denial::new(
                Reason::Invalid,
                "the read is past the limits",
            )));
        }
        let replica = disk
            .run(move |store| store.open(owner, target, patches))
            .await;
        let replica = Arc::new(replica.map_err(Error::Denied)?);
        for (first, count) in ranges {
            let (replica, count) = (replica.clone(), usize::from(count));
            let read = disk.run(move |_| {
                let mut parcel = vec![0; count * target.shape.unit()];
                let (blocks, tags) = parcel.split_at_mut(count * BLOCK);
                Ok((replica.read_parcel(u64::from(first), blocks, tags)?, parcel))
            });
            let (gaps, parcel) = read.await.map_err(Error::Denied)?;
            stats.bytes_sent.fetch_add(parcel.len() as u64, Relaxed);
            channel
                .send(
                    &Reply::Parcel {
                        missing: gaps.blocks,
                        patches: gaps.patches,
                    },
                    parcel,
                )
                .await?;
        }
        Ok(())
    }
}
