//! Uploads and reads: the requests that take many frames.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use por::{BLOCK, Shape, Stored};
use tokio::runtime::Handle;
use wire::{Channel, Denial, Error, MirrorFile, PeerId, Reason, Reply, Request, Target, limits};

use crate::disk::Disk;
use crate::read_ahead::ReadAhead;
use crate::stats::Stats;
use crate::store::{IfBroken, Incoming, Intake, Replica, Step, Store};

/// An owner reads several files at once.
const FILE_LANES: usize = 6;

pub(crate) struct Transfer<'a> {
    pub(crate) disk: &'a Disk,
    pub(crate) stats: &'a Stats,
    pub(crate) owner: PeerId,
    pub(crate) channel: &'a mut Channel,
}

/// Ending an upload touches the disk, so it must not happen on this thread.
struct Unfinished<T: Send + 'static>(Option<T>);

impl<T: Send + 'static> Drop for Unfinished<T> {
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

    async fn next_frame(&mut self) -> Result<(Request, Vec<u8>), Error> {
        let (request, length) = self.channel.head(limits::REQUEST_HEAD).await?;
        let body = self.channel.body(length, limits::BODY).await?;
        self.stats.bytes_received.fetch_add(length as u64, Relaxed);
        self.disk.store.meter.count_written(length);
        Ok((request, body))
    }

    /// Takes in a plain file, or bytes that are set aside.
    pub(crate) async fn receive(
        mut self,
        begin: impl FnOnce(&Store) -> Result<Incoming, Denial> + Send + 'static,
    ) -> Result<(), Error> {
        let begun = self
            .disk
            .run(|store| Ok(Unfinished(Some(begin(store)?))))
            .await;
        let mut unfinished = begun.map_err(Error::Denied)?;
        self.channel.send(&Reply::Done, Vec::new()).await?;

        while unfinished.0.is_some() {
            let (request, body) = self.next_frame().await?;
            let advance = move |store: &Store| {
                let mut incoming = unfinished.0.take().ok_or(Reason::Invalid)?;
                match request {
                    Request::Parcel => {
                        incoming.append(&body)?;
                        unfinished.0 = Some(incoming);
                    }
                    Request::Commit => incoming.finish(store)?,
                    _ => return Err(Reason::Invalid.into()),
                }
                Ok(unfinished)
            };
            unfinished = self
                .disk
                .run_within(limits::COMMIT, advance)
                .await
                .map_err(Error::Denied)?;
        }
        self.channel.send(&Reply::Done, Vec::new()).await
    }

    pub(crate) async fn read_file(
        self,
        file: MirrorFile,
        offset: u64,
        length: u64,
    ) -> Result<(), Error> {
        let end = offset
            .checked_add(length)
            .filter(|&end| end < 1 << 62)
            .ok_or(Error::Denied(Reason::Invalid.into()))?;
        let opened = self.disk.run(move |store| store.open_file(&file)).await;
        let file = Arc::new(opened.map_err(Error::Denied)?);

        let lanes = file.lanes();
        let reads = (offset..end).step_by(limits::FILE_CHUNK).map(move |start| {
            let file = file.clone();
            move || file.read(start, (end - start).min(limits::FILE_CHUNK as u64) as usize)
        });

        let mut chunks = ReadAhead::new(self.disk, lanes.min(FILE_LANES), reads);
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(Error::Denied)?;
            let is_last = chunk.len() < limits::FILE_CHUNK;
            self.stats.bytes_sent.fetch_add(chunk.len() as u64, Relaxed);
            self.channel.send(&Reply::Done, chunk).await?;
            if is_last {
                break;
            }
        }
        Ok(())
    }

    async fn receive_frame(&mut self, unfinished: &mut Unfinished<Intake>) -> Result<Step, Error> {
        let (request, body) = self.next_frame().await?;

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

        let lanes = replica.lanes();
        let reads = ranges.into_iter().map(move |(first, count)| {
            let replica = replica.clone();
            move || read_parcel(&replica, target.shape, first, count)
        });

        let mut parcels = ReadAhead::new(disk, lanes, reads);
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
