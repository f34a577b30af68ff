//! Runs store work off the network's threads, under a watchdog.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Semaphore;
use wire::{Denial, Reason};

use crate::store::Store;

/// Threads that may wait on the disk. A hung disk holds no more than these.
const THREADS: usize = 32;
/// Reads that challenges may have going at once. A slow store that got all of a round's together
/// would finish none of its challenges in time.
const READS: usize = 64;

pub(crate) struct Disk {
    pub(crate) store: Arc<Store>,
    threads: Arc<Semaphore>,
    /// For challenges, each of which may make several reads at once, and how many have been answered.
    turns: Semaphore,
    answered: AtomicU64,
    /// Shorter than an auditor's deadline, so that a hung disk reads as unavailable, not as late.
    pub(crate) patience: Duration,
}

fn hung() -> Denial {
    Denial::new(Reason::Unavailable, "its disk does not answer")
}

impl Disk {
    pub(crate) fn new(store: Store, patience: Duration) -> Disk {
        let (turns, answered) = (
            Semaphore::new((READS / store.lanes()).max(1)),
            AtomicU64::new(0),
        );
        Disk {
            store: Arc::new(store),
            threads: Arc::new(Semaphore::new(THREADS)),
            turns,
            answered,
            patience,
        }
    }

    /// Runs the work of a challenge. It waits for its turn for as long as others are being answered.
    pub(crate) async fn in_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, Denial> + Send + 'static,
    ) -> Result<T, Denial> {
        let mut waiting = std::pin::pin!(self.turns.acquire());
        let mut before = self.answered.load(Relaxed);
        let _turn = loop {
            let turn = tokio::time::timeout(self.patience, &mut waiting).await;
            let stuck = std::mem::replace(&mut before, self.answered.load(Relaxed)) == before;
            match turn {
                Ok(turn) => break turn,
                Err(_) if stuck => return Err(hung()),
                Err(_) => {}
            }
        };
        let outcome = self.run(work).await;
        if !outcome
            .as_ref()
            .is_err_and(|denial| denial.reason == Reason::Unavailable)
        {
            self.answered.fetch_add(1, Relaxed);
        }
        outcome
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, Denial> + Send + 'static,
    ) -> Result<T, Denial> {
        self.run_within(self.patience, work).await
    }

    pub(crate) async fn run_within<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl FnOnce(&Store) -> Result<T, Denial> + Send + 'static,
    ) -> Result<T, Denial> {
        let (store, threads) = (self.store.clone(), self.threads.clone());
        let job = async move {
            let thread = threads.acquire_owned().await;
            tokio::task::spawn_blocking(move || (work(&store), thread).0).await
        };
        match tokio::time::timeout(patience, job).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(Denial::new(Reason::Unavailable, "an internal error")),
            Err(_) => Err(hung()),
        }
    }
}
