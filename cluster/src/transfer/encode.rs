//! Reads a volume twice, by rows for its parity and in order for its replicas.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::Scope;

use archive::media::CHUNK;
use archive::source_errors::torn;
use archive::spool::{Spool, Spools, spoiled};
use common::{Job, Meter, Result};
use por::{BLOCK, Digest, Medium, OuterCode};
use snapshot::Stage;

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

/// Follows the read that the sinks are given.
pub(crate) trait Watcher {
    /// Each stretch of the data, with its offset.
    fn see(&mut self, offset: u64, data: &[u8]);
    /// Once all the data has been read, and before any parity leaves.
    fn hashed(&mut self, hash: Digest) -> Result<()>;
}

/// Expects a hash, if one is known. Any other is a bug or bad memory, and must not become a replica.
pub(crate) struct Expecting(pub(crate) Option<Digest>);

impl Watcher for Expecting {
    fn see(&mut self, _: u64, _: &[u8]) {}

    fn hashed(&mut self, hash: Digest) -> Result<()> {
        if self.0.is_some_and(|known| known != hash) {
            return Err(spoiled());
        }
        Ok(())
    }
}

/// Lets one side of the encoding end the other.
struct Abortable<'a> {
    medium: &'a dyn Medium,
    aborted: &'a AtomicBool,
}

impl Medium for Abortable<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.aborted.load(Relaxed) {
            return Err(io::ErrorKind::Other.into());
        }
        self.medium.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.medium.write_at(offset, bytes)
    }
}

/// Hands chunks to several sinks, each on a thread of its own.
struct Fanout<'a> {
    queues: Vec<SyncSender<Arc<Vec<u8>>>>,
    /// Oldest first. The sinks may still have some of them.
    sent: VecDeque<Arc<Vec<u8>>>,
    meter: Meter<'a>,
}

/// What reading a volume in order has shown.
struct InOrder {
    hash: Digest,
    checksum: u128,
}

impl<'a> Coded<'a> {
    pub(crate) fn new(spools: &Spools, code: OuterCode, data: &'a dyn Medium) -> Result<Coded<'a>> {
        Ok(Coded {
            code,
            data,
            parity: spools.create()?,
            checksum: None,
        })
    }

    /// Gives every block to every sink, and returns the volume's hash; `None` if all the sinks
    /// failed. The parity is made while the data flows.
    ///
    /// It fails if the two reads differ, and the sinks must then be thrown away.
    pub(crate) fn stream(
        &mut self,
        job: Job,
        stage: Stage,
        watcher: &mut dyn Watcher,
        sinks: Vec<&mut dyn Sink>,
    ) -> Result<Option<Digest>> {
        let meter = job.begin(stage, self.code.geometry().blocks() * BLOCK as u64);

        std::thread::scope(|scope| {
            let mut fanout = Fanout::start(scope, sinks, meter);
            let Some(InOrder { hash, checksum }) = self.read_twice(&mut fanout, watcher)? else {
                return Ok(None);
            };
            self.checksum = Some(checksum);
            watcher.hashed(hash)?;

            fanout.send(
                &self.parity,
                self.code.geometry().parity_blocks(),
                |_, _| {},
            )?;
            Ok(fanout.is_wanted().then_some(hash))
        })
    }

    /// Sends the data, and meanwhile makes the parity. `None` if all the sinks failed.
    fn read_twice(
        &self,
        fanout: &mut Fanout,
        watcher: &mut dyn Watcher,
    ) -> Result<Option<InOrder>> {
        let aborted = AtomicBool::new(false);

        std::thread::scope(|scope| {
            let by_rows = scope.spawn(|| self.make_parity(&aborted));
            let in_order = self.send_data(fanout, watcher);
            aborted.store(!matches!(in_order, Ok(Some(_))), Relaxed);
            let by_rows = by_rows
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic));

            let Some(in_order) = in_order? else {
                return Ok(None);
            };
            if by_rows? != in_order.checksum {
                return Err(torn());
            }
            Ok(Some(in_order))
        })
    }

    /// Gives the checksum of the read that the parity was made from, now or earlier.
    fn make_parity(&self, aborted: &AtomicBool) -> Result<u128> {
        if let Some(checksum) = self.checksum {
            return Ok(checksum);
        }
        let data = Abortable {
            medium: self.data,
            aborted,
        };
        Ok(self.code.encode(&data, &self.parity)?)
    }

    /// `None` if all the sinks failed.
    fn send_data(&self, fanout: &mut Fanout, watcher: &mut dyn Watcher) -> Result<Option<InOrder>> {
        let geometry = self.code.geometry();
        let summer = self.code.checksum();
        let mut hasher = self.code.hasher();
        let mut checksum = 0;

        fanout.send(self.data, geometry.data_blocks(), |first, chunk| {
            let left = geometry.bytes - first * BLOCK as u64;
            let data = &chunk[..chunk.len().min(left as usize)];
            hasher.update(data);
            watcher.see(first * BLOCK as u64, data);
            checksum ^= summer.of(first, chunk);
        })?;
        Ok(fanout.is_wanted().then(|| InOrder {
            hash: Digest::from(&hasher),
            checksum,
        }))
    }
}

impl<'a> Fanout<'a> {
    fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        sinks: Vec<&'scope mut (dyn Sink + '_)>,
        meter: Meter<'a>,
    ) -> Fanout<'a> {
        let mut queues = Vec::new();
        for sink in sinks {
            let (queue, chunks) = sync_channel::<Arc<Vec<u8>>>(QUEUE);
            scope.spawn(move || chunks.iter().all(|blocks| sink.take(&blocks)));
            queues.push(queue);
        }
        Fanout {
            queues,
            sent: VecDeque::new(),
            meter,
        }
    }

    /// Whether some sink has not failed.
    fn is_wanted(&self) -> bool {
        !self.queues.is_empty()
    }

    /// One that all sinks are done with, if there is any. That saves clearing a new one.
    fn spare_buffer(&mut self) -> Vec<u8> {
        let spare = self
            .sent
            .pop_front_if(|chunk| Arc::strong_count(chunk) == 1);
        spare.and_then(Arc::into_inner).unwrap_or_default()
    }

    /// Sends so many `blocks`, and shows each chunk to `see` with the number of its first.
    fn send(
        &mut self,
        from: &dyn Medium,
        blocks: u64,
        mut see: impl FnMut(u64, &[u8]),
    ) -> Result<()> {
        for first in (0..blocks).step_by(CHUNK / BLOCK) {
            let mut chunk = self.spare_buffer();
            chunk.resize(CHUNK.min((blocks - first) as usize * BLOCK), 0);
            from.read_at(first * BLOCK as u64, &mut chunk)?;

            let chunk = Arc::new(chunk);
            self.queues
                .retain(|queue| queue.send(chunk.clone()).is_ok());
            see(first, &chunk);

            self.meter.advance(chunk.len())?;
            self.sent.push_back(chunk);
            if !self.is_wanted() {
                break;
            }
        }
        Ok(())
    }
}
