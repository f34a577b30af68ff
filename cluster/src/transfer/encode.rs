//! Reads a volume twice, by rows for its parity and in order for its replicas.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::sync_channel;

use archive::media::CHUNK;
use archive::source_errors::torn;
use archive::spool::{Spool, spoiled};
use common::{Error, Result};
use por::{BLOCK, Digest, Medium, OuterCode, Spreading};

use crate::job::OwnerJob;

/// Chunks that a sink may lag behind the reader.
const QUEUE: usize = 4;

/// Where the plain blocks of a volume go, data and then parity, in the order in which they are
/// stored. That order tells nothing about the stripes.
pub(crate) trait Sink: Send {
    /// False once it has failed and wants no more.
    fn take(&mut self, blocks: &[u8]) -> bool;
}

/// A volume's bytes, and its parity once that is made.
pub(crate) struct Coded<'a> {
    code: OuterCode,
    data: &'a dyn Medium,
    parity: Spool,
    /// Of the read that the parity was made from.
    checksum: Option<u128>,
}

/// Lets one side of the encoding end the other.
struct Abortable<'a> {
    medium: &'a dyn Medium,
    aborted: &'a AtomicBool,
}

impl Medium for Abortable<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.aborted.load(Relaxed) {
            Err(io::ErrorKind::Other.into())
        } else {
            self.medium.read_at(offset, buffer)
        }
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.medium.write_at(offset, bytes)
    }
}

impl<'a> Coded<'a> {
    pub(crate) fn new(job: OwnerJob, code: OuterCode, data: &'a dyn Medium) -> Result<Coded<'a>> {
        Ok(Coded { code, data, parity: job.owner.spools.create()?, checksum: None })
    }

    /// Gives every block to every sink, each on a thread of its own, and returns the volume's
    /// hash; `None` if all the sinks failed. The parity is made while the data flows. It fails if
    /// the two reads differ, and the sinks must then be thrown away. So it does if the hash is not the
    /// `known` one, which is a bug or bad memory, and must not become a replica.
    pub(crate) fn stream(
        &mut self,
        job: OwnerJob,
        step: &'static str,
        known: Option<Digest>,
        sinks: Vec<&mut dyn Sink>,
    ) -> Result<Option<Digest>> {
        let Coded { code, data, parity, checksum: earlier } = &*self;
        let (geometry, aborted) = (code.geometry(), AtomicBool::new(false));
        let step = job.step(step, geometry.blocks() * BLOCK as u64);
        let outcome = std::thread::scope(|scope| {
            let by_rows = scope.spawn(|| match earlier {
                Some(checksum) => Ok(*checksum),
                None => Ok::<_, Error>(
                    code.encode(&Abortable { medium: *data, aborted: &aborted }, parity)?,
                ),
            });
            let mut queues = Vec::new();
            for sink in sinks {
                let (queue, chunks) = sync_channel::<Arc<Vec<u8>>>(QUEUE);
                scope.spawn(move || chunks.iter().all(|blocks| sink.take(&blocks)));
                queues.push(queue);
            }
            let mut send = |from: &dyn Medium, blocks: u64, see: &mut dyn FnMut(u64, &[u8])| {
                for first in (0..blocks).step_by(CHUNK / BLOCK) {
                    let mut chunk = vec![0; CHUNK.min((blocks - first) as usize * BLOCK)];
                    from.read_at(first * BLOCK as u64, &mut chunk)?;
                    let chunk = Arc::new(chunk);
                    queues.retain(|queue| queue.send(chunk.clone()).is_ok());
                    see(first, &chunk);
                    step.advance(chunk.len())?;
                    if queues.is_empty() {
                        return Ok(false);
                    }
                }
                Ok::<_, Error>(true)
            };
            let (mut hasher, checksum, mut in_order) = (code.hasher(), code.checksum(), 0);
            let sent = send(*data, geometry.data_blocks(), &mut |first, chunk| {
                hasher.update(
                    &chunk[..chunk.len().min((geometry.bytes - first * BLOCK as u64) as usize)],
                );
                in_order ^= checksum.of(first, chunk);
            });
            aborted.store(!matches!(sent, Ok(true)), Relaxed);
            let by_rows = by_rows.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            if !sent? {
                return Ok(None);
            }
            if by_rows? != in_order {
                return Err(torn());
            }
            let sent = send(parity, geometry.parity_blocks(), &mut |_, _| {})?;
            Ok(sent.then(|| (Digest::from(&hasher), in_order)))
        })?;
        self.checksum = outcome.map(|(_, checksum)| checksum).or(self.checksum);
        match outcome.map(|(hash, _)| hash) {
            Some(found) if known.is_some_and(|known| known != found) => Err(spoiled()),
            hash => Ok(hash),
        }
    }
}

/// The share with this `number` of the volume in `data`.
pub(crate) fn make_share(
    job: OwnerJob,
    spread: Spreading,
    number: u8,
    data: &dyn Medium,
) -> Result<Spool> {
    let share = job.owner.spools.create()?;
    job.step("spread", 0);
    spread.encode(data, &[(number, &share)])?;
    Ok(share)
}
