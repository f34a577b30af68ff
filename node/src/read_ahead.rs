//! Asks a store that is far away for the next bytes before the first have come.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesOrdered, StreamExt};
use wire::Denial;

use crate::disk::Disk;

/// Ranges that touch are read together, since each request to a distant store costs a round trip.
const LONGEST_RUN: usize = 4;

/// Ranges in flight for each lane of the store, at most.
const DEPTH: usize = 2;

/// Reads ranges that touch, and gives one value for each.
type ReadRun<T> = dyn Fn(&[Range<u64>]) -> Result<Vec<T>, Denial> + Send + Sync;

struct Finished<T> {
    outcome: Result<Vec<T>, Denial>,
    ranges: usize,
    began: Instant,
}

/// Gives the outcomes of some reads, in order. Many reads that shared a thin link would all be late, so
/// more go at once only while they are quick.
pub(crate) struct ReadAhead<'a, T, I: Iterator> {
    disk: &'a Disk,
    ranges: std::iter::Peekable<I>,
    read: Arc<ReadRun<T>>,
    running: FuturesOrdered<BoxFuture<'a, Finished<T>>>,
    arrived: VecDeque<T>,
    in_flight: usize,
    /// How many ranges may be in flight.
    width: usize,
    lanes: usize,
}

impl<'a, T: Send + 'static, I: Iterator<Item = Range<u64>>> ReadAhead<'a, T, I> {
    pub(crate) fn new(disk: &'a Disk, lanes: usize, ranges: I, read: Arc<ReadRun<T>>) -> Self {
        ReadAhead {
            disk,
            ranges: ranges.peekable(),
            read,
            running: FuturesOrdered::new(),
            arrived: VecDeque::new(),
            in_flight: 0,
            width: 2,
            lanes,
        }
    }

    pub(crate) async fn next(&mut self) -> Option<Result<T, Denial>> {
        if self.arrived.is_empty() {
            self.start_reads();
            let Finished {
                outcome,
                ranges,
                began,
            } = self.running.next().await?;
            self.in_flight -= ranges;
            self.adapt(began);

            match outcome {
                Ok(values) => self.arrived = values.into(),
                Err(denial) => return Some(Err(denial)),
            }
        }
        self.arrived.pop_front().map(Ok)
    }

    fn start_reads(&mut self) {
        while self.in_flight < self.width
            && self.running.len() < self.lanes
            && let Some(run) = self.next_run()
        {
            let disk = self.disk;
            let read = self.read.clone();
            let ranges = run.len();
            let began = Instant::now();

            self.in_flight += ranges;
            self.running.push_back(Box::pin(async move {
                let outcome = disk.run(move |_| read(&run)).await;
                Finished {
                    outcome,
                    ranges,
                    began,
                }
            }));
        }
    }

    fn next_run(&mut self) -> Option<Vec<Range<u64>>> {
        let longest = (self.width / 3).min(LONGEST_RUN);
        let mut run = vec![self.ranges.next()?];

        while run.len() < longest
            && let Some(next) = self
                .ranges
                .next_if(|next| next.start == run[run.len() - 1].end)
        {
            run.push(next);
        }
        Some(run)
    }

    fn adapt(&mut self, began: Instant) {
        let took = began.elapsed();
        if took < self.disk.timeout / 16 {
            self.width = (DEPTH * self.lanes).min(2 * self.width);
        } else if took > self.disk.timeout / 4 {
            self.width = self.width.div_ceil(2);
        }
    }
}
