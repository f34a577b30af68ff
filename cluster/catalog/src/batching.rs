//! The catalog for async code. Its writes share transactions, so that one sync serves many.

use std::collections::VecDeque;
use std::sync::Arc;

use common::{Error, Result};
use parking_lot::Mutex;
use proto::Id;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::sync::oneshot::error::TryRecvError;

use crate::sql::Tx;
use crate::transactions::Catalog;

/// Writes that share one transaction at most.
const BATCH: usize = 128;

/// Runs all its work on a runtime's threads for blocking work.
#[derive(Clone)]
pub struct Batcher {
    catalog: Arc<Catalog>,
    runtime: Handle,
    queue: Arc<Queue>,
}

#[derive(Default)]
struct Queue {
    writes: Mutex<VecDeque<Box<dyn QueuedWrite>>>,
    /// Whoever holds this commits for all.
    committing: tokio::sync::Mutex<()>,
}

trait QueuedWrite: Send {
    /// The replica that it will look up.
    fn subject(&self) -> Option<Id>;
    /// Fails only if the whole transaction has.
    fn apply(&mut self, tx: &mut Tx) -> Result<()>;
    /// Tells its caller, once the transaction has ended.
    fn finish(self: Box<Self>, committed: Result<()>);
}

struct Pending<W, T> {
    subject: Option<Id>,
    work: Option<W>,
    outcome: Option<Result<T>>,
    caller: oneshot::Sender<Result<T>>,
}

impl<T: Send, W: FnOnce(&mut Tx) -> Result<T> + Send> QueuedWrite for Pending<W, T> {
    fn subject(&self) -> Option<Id> {
        self.subject
    }

    fn apply(&mut self, tx: &mut Tx) -> Result<()> {
        if let Some(work) = self.work.take() {
            self.outcome = Some(tx.attempt(work)?);
        }
        Ok(())
    }

    fn finish(self: Box<Self>, committed: Result<()>) {
        let never_ran = || Err(Error::bug("a write was committed without having run"));
        let outcome = committed.and(self.outcome.unwrap_or_else(never_ran));

        // The caller may have stopped waiting.
        let _ = self.caller.send(outcome);
    }
}

fn apply(tx: &mut Tx, batch: &mut [Box<dyn QueuedWrite>]) -> Result<()> {
    tx.upcoming = batch.iter().filter_map(|write| write.subject()).collect();
    for write in batch {
        write.apply(tx)?;
        tx.upcoming
            .retain(|&replica| Some(replica) != write.subject());
    }
    Ok(())
}

impl Batcher {
    pub fn new(catalog: Arc<Catalog>, runtime: Handle) -> Batcher {
        Batcher {
            catalog,
            runtime,
            queue: Arc::default(),
        }
    }

    /// A panic in `work` becomes an error here.
    pub async fn with_catalog<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Catalog) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let catalog = self.catalog.clone();
        let outcome = self.runtime.spawn_blocking(move || work(&catalog)).await;
        outcome.map_err(Error::bug)?
    }

    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.with_catalog(|catalog| catalog.read(work)).await
    }

    /// Writes along with whatever else is waiting. If `work` fails, only its own changes are undone.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.enqueue(None, work).await
    }

    /// The same for `work` on one replica.
    pub async fn write_about<T: Send + 'static>(
        &self,
        replica: Id,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.enqueue(Some(replica).filter(|_| self.is_shared()), work)
            .await
    }

    pub fn is_shared(&self) -> bool {
        self.catalog.is_shared()
    }

    async fn enqueue<T: Send + 'static>(
        &self,
        subject: Option<Id>,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (caller, mut reply) = oneshot::channel();
        let pending = Pending {
            subject,
            work: Some(work),
            outcome: None,
            caller,
        };
        self.queue.writes.lock().push_back(Box::new(pending));

        let _turn = self.queue.committing.lock().await;
        loop {
            match reply.try_recv() {
                Err(TryRecvError::Empty) => self.commit_batch().await?,
                outcome => return outcome.map_err(Error::bug)?,
            }
        }
    }

    async fn commit_batch(&self) -> Result<()> {
        let queue = self.queue.clone();
        self.with_catalog(move |catalog| {
            let take_batch = || {
                let next = || queue.writes.lock().pop_front();
                Vec::from_iter(std::iter::from_fn(next).take(BATCH))
            };

            // More writes arrive while a distant server opens the transaction.
            let mut batch = None;
            let committed = catalog.write(|tx| apply(tx, batch.insert(take_batch())));
            for write in batch.unwrap_or_else(take_batch) {
                write.finish(committed.clone());
            }
            Ok(())
        })
        .await
    }
}
