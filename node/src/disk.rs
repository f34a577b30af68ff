//! Runs store work off the network's threads, under a watchdog.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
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
    /// For challenges, each of which may make several reads at once.
    turns: Semaphore,
    /// How many challenges have been answered.
    answered: AtomicU64,
    /// Shorter than an auditor's deadline, so that a hung disk reads as unavailable, not as late.
    pub(crate) timeout: Duration,
}

fn hung() -> Denial {
    Denial::new(Reason::Unavailable, "its disk does not answer")
}

impl Disk {
    pub(crate) fn new(store: Store, timeout: Duration) -> Disk {
        let turns = (READS / store.lanes()).max(1);
        Disk {
            store: Arc::new(store),
            threads: Arc::new(Semaphore::new(THREADS)),
            turns: Semaphore::new(turns),
            answered: AtomicU64::new(0),
            timeout,
        }
    }

    /// Runs the work of a challenge.
    pub(crate) async fn in_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, Denial> + Send + 'static,
    ) -> Result<T, Denial> {
        let _turn = self.wait_for_turn().await?;
        let outcome = self.run(work).await;

        let is_outage = matches!(&outcome, Err(denial) if denial.reason == Reason::Unavailable);
        if !is_outage {
            self.answered.fetch_add(1, Relaxed);
        }
        outcome
    }

    /// Waits for as long as other challenges are being answered.
    async fn wait_for_turn(&self) -> Result<SemaphorePermit<'_>, Denial> {
        let mut waiting = std::pin::pin!(self.turns.acquire());
        let mut answered_before = self.answered.load(Relaxed);

        loop {
            if let Ok(turn) = tokio::time::timeout(self.timeout, &mut waiting).await {
                return turn.map_err(|_| hung());
            }

            let answered = self.answered.load(Relaxed);
            if answered == answered_before {
                return Err(hung());
            }
            answered_before = answered;
        }
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, Denial> + Send + 'static,
    ) -> Result<T, Denial> {
        self.run_within(self.timeout, work).await
    }

    pub(crate) async fn run_within<T: Send + 'static>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&Store) -> Result<T, Denial> + Send + 'static,
    ) -> Result<T, Denial> {
        let store = self.store.clone();
        let job = async move {
            let permit = self.threads.clone().acquire_owned().await;
            let blocking = move || {
                // Held until the work ends, even if its caller has given up.
                let _permit = permit;
                work(&store)
            };
            tokio::task::spawn_blocking(blocking).await
        };

        match tokio::time::timeout(timeout, job).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(Denial::new(Reason::Unavailable, "an internal error")),
            Err(_) => Err(hung()),
        }
    }
}
