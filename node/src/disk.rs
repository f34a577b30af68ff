//! Runs store work off the network's threads, under a watchdog.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use wire::{Denial, Reason};

use crate::store::Store;

/// Threads that may wait on the disk. A hung disk holds no more than these.
const THREADS: usize = 32;

pub(crate) struct Disk {
    pub(crate) store: Arc<Store>,
    threads: Arc<Semaphore>,
    /// Shorter than an auditor's deadline, so that a hung disk reads as unavailable, not as late.
    pub(crate) patience: Duration,
}

impl Disk {
    pub(crate) fn new(store: Store, patience: Duration) -> Disk {
        Disk { store: Arc::new(store), threads: Arc::new(Semaphore::new(THREADS)), patience }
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
            Err(_) => Err(Denial::new(Reason::Unavailable, "its disk does not answer")),
        }
    }
}
