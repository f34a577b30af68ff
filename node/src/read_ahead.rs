//! Asks a store that is far away for the next bytes before the first have come.

use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesOrdered, StreamExt};
use wire::Denial;

use crate::disk::Disk;

type Timed<T> = (Result<T, Denial>, Instant);

/// Gives the outcomes of some reads, in order. Many reads that shared a thin link would all be late, so
/// more go at once only while they are quick.
pub(crate) struct ReadAhead<'a, T, I> {
    disk: &'a Disk,
    reads: I,
    running: FuturesOrdered<BoxFuture<'a, Timed<T>>>,
    width: usize,
    lanes: usize,
}

impl<'a, T, I, R> ReadAhead<'a, T, I>
where
    T: Send + 'static,
    I: Iterator<Item = R>,
    R: FnOnce() -> Result<T, Denial> + Send + 'static,
{
    pub(crate) fn new(disk: &'a Disk, lanes: usize, reads: I) -> Self {
        ReadAhead {
            disk,
            reads,
            running: FuturesOrdered::new(),
            width: lanes.min(2),
            lanes,
        }
    }

    pub(crate) async fn next(&mut self) -> Option<Result<T, Denial>> {
        let disk = self.disk;
        while self.running.len() < self.width
            && let Some(read) = self.reads.next()
        {
            let began = Instant::now();
            self.running
                .push_back(Box::pin(async move { (disk.run(|_| read()).await, began) }));
        }

        let (outcome, began) = self.running.next().await?;
        let took = began.elapsed();
        if took < disk.timeout / 16 {
            self.width = self.lanes.min(2 * self.width);
        } else if took > disk.timeout / 4 {
            self.width = self.width.div_ceil(2);
        }
        Some(outcome)
    }
}
