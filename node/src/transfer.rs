//! Uploads and reads: the requests that take many frames.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use por::{BLOCK, Shape, Stored};
use tokio::runtime::Handle;
use wire::{Channel, Denial, Error, MirrorFile, PeerId, Reason, Reply, Request, Target, limits};

use crate::calls::Response;
use crate::disk::Disk;
use crate::read_ahead::ReadAhead;
use crate::stats::Stats;
use crate::store::{IfBroken, Incoming, Intake, OpenFile, Reading, Replica, Step, Store};

/// Ranges this short are those that a fold has found fault with. They must show what that saw.
const SUSPECT_BLOCKS: u16 = 4;

/// A read of so many is a download. A shorter one, as an audit makes to name a damaged file, evicts nothing.
const DOWNLOAD_BLOCKS: u64 = 2048;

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

struct Frame {
    request: Request,
    body: Vec<u8>,
}

/// An upload after one more frame.
struct Advanced {
    intake: Unfinished<Intake>,
    step: Step,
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
        let mut intake = Unfinished(Some(begun.map_err(Error::Denied)?));
        self.channel.send(&Reply::Done, Vec::new()).await?;

        let mut frame = self.next_frame().await?;
        loop {
            let is_a_parcel = matches!(frame.request, Request::Parcel);
            let storing = store_frame(self.disk, intake, frame);

            // The owner waits for no reply to a parcel, so the next frame arrives while this one is written.
            if is_a_parcel {
                (Advanced { intake, .. }, frame) = tokio::try_join!(storing, self.next_frame())?;
                continue;
            }

            let step;
            Advanced { intake, step } = storing.await?;
            match step {
                Step::Taken => {}
                Step::Proven(digests) => {
                    self.channel
                        .send(&Reply::Digests(digests), Vec::new())
                        .await?
                }
                Step::Committed => break,
            }
            frame = self.next_frame().await?;
        }

        let bytes = target.shape.stored_bytes();
        if self.disk.store.is_alone() {
            tracing::info!(%owner, replica = %target.replica, bytes, "stored a replica");
        }
        self.channel.send(&Reply::Done, Vec::new()).await
    }

    async fn next_frame(&mut self) -> Result<Frame, Error> {
        let (request, length) = self.channel.head(limits::REQUEST_HEAD).await?;
        let body = self.channel.body(length, limits::BODY).await?;
        self.stats.bytes_received.fetch_add(length as u64, Relaxed);
        self.disk.store.meter.count_written(length);
        Ok(Frame { request, body })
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
            let Frame { request, body } = self.next_frame().await?;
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
        let starts = (offset..end).step_by(limits::FILE_CHUNK);
        let ranges = starts.map(|start| start..end.min(start + limits::FILE_CHUNK as u64));
        let read = Arc::new(move |run: &[Range<u64>]| read_chunks(&file, run));

        let mut chunks = ReadAhead::new(self.disk, lanes.min(FILE_LANES), ranges, read);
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

        let reading = reading_for(&ranges);
        let opened = disk
            .run(move |store| store.open(owner, target, patches))
            .await;
        let replica = Arc::new(opened.map_err(Error::Denied)?.reading(reading));

        let lanes = replica.lanes();
        let ranges = ranges
            .into_iter()
            .map(|(first, count)| u64::from(first)..u64::from(first) + u64::from(count));
        let read = Arc::new(move |run: &[Range<u64>]| read_parcels(&replica, run));

        let mut parcels = ReadAhead::new(disk, lanes, ranges, read);
        while let Some(read) = parcels.next().await {
            let Response { reply, body } = read.map_err(Error::Denied)?;

            stats.bytes_sent.fetch_add(body.len() as u64, Relaxed);
            channel.send(&reply, body).await?;
        }
        Ok(())
    }
}

async fn store_frame(
    disk: &Disk,
    intake: Unfinished<Intake>,
    frame: Frame,
) -> Result<Advanced, Error> {
    let advance = move |_: &Store| {
        let mut unfinished = intake;
        let intake = unfinished.0.take().ok_or(Reason::Invalid)?;
        let step = intake.advance(&frame.request, &frame.body)?;
        Ok(Advanced {
            intake: Unfinished(Some(intake)),
            step,
        })
    };

    // Writes may rightly wait long for a disk that is catching up.
    let advanced = disk.run_within(limits::COMMIT, advance).await;
    advanced.map_err(Error::Denied)
}

fn reading_for(ranges: &[(u32, u16)]) -> Reading {
    let blocks: u64 = ranges.iter().map(|&(_, count)| u64::from(count)).sum();

    if ranges.iter().all(|&(_, count)| count <= SUSPECT_BLOCKS) {
        Reading::FromTheDisk
    } else if blocks < DOWNLOAD_BLOCKS {
        Reading::Cached
    } else {
        Reading::Once
    }
}

fn is_within_limits(ranges: &[(u32, u16)], shape: Shape) -> bool {
    let fits = |&(first, count): &(u32, u16)| {
        let end = u64::from(first) + u64::from(count);
        u32::from(count) <= limits::PARCEL_BLOCKS && end <= shape.blocks()
    };

    ranges.len() <= limits::READ_RANGES && ranges.iter().all(fits)
}

/// From the start of the first range of a `run` to the end of its last.
fn span(run: &[Range<u64>]) -> Range<u64> {
    run.first()
        .zip(run.last())
        .map_or(0..0, |(first, last)| first.start..last.end)
}

/// Past the end of the file, they are short or empty.
fn read_chunks(file: &OpenFile, run: &[Range<u64>]) -> Result<Vec<Vec<u8>>, Denial> {
    let span = span(run);
    let bytes = file.read(span.start, (span.end - span.start) as usize)?;
    if run.len() == 1 {
        return Ok(vec![bytes]);
    }

    let within = |offset: u64| bytes.len().min((offset - span.start) as usize);
    Ok(run
        .iter()
        .map(|range| bytes[within(range.start)..within(range.end)].to_vec())
        .collect())
}

/// The reply for each range of a `run`.
fn read_parcels(replica: &Replica, run: &[Range<u64>]) -> Result<Vec<Response>, Denial> {
    let span = span(run);
    let count = (span.end - span.start) as usize;
    let tag_bytes = usize::from(replica.shape().tag_bytes);

    let mut bytes = vec![0; count * (BLOCK + tag_bytes)];
    let (blocks, tags) = bytes.split_at_mut(count * BLOCK);
    let gaps = replica.read_parcel(span.start, blocks, tags)?;

    let reply = |places: Range<usize>| {
        let missing = gaps
            .blocks
            .iter()
            .filter(|&&gap| places.contains(&usize::from(gap)));
        Reply::Parcel {
            missing: missing.map(|gap| gap - places.start as u16).collect(),
            patches: gaps.patches,
        }
    };
    if run.len() == 1 {
        return Ok(vec![Response {
            reply: reply(0..count),
            body: bytes,
        }]);
    }

    let respond = |range: &Range<u64>| {
        let start = (range.start - span.start) as usize;
        let end = (range.end - span.start) as usize;
        Response {
            reply: reply(start..end),
            body: [
                &blocks[start * BLOCK..end * BLOCK],
                &tags[start * tag_bytes..end * tag_bytes],
            ]
            .concat(),
        }
    };
    Ok(run.iter().map(respond).collect())
}
