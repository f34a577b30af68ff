//! What the actors of one auditor share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use common::{Error, Result, Shutdown};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::home::Config;
use crate::workshop::Workshop;

/// An auditor whose last heartbeat is older than this is not at work.
const STALE: Duration = Duration::from_secs(30);

pub(crate) struct AuditorParts {
    pub(crate) workshop: Workshop,
    pub(crate) config: Config,
    pub(crate) runtime: Handle,
    pub(crate) shutdown: Arc<Shutdown>,
    pub(crate) heartbeat: Arc<Heartbeat>,
}

/// When an auditor in this process last wrote to the catalog that it is alive.
#[derive(Default)]
pub(crate) struct Heartbeat(Mutex<Option<Instant>>);

impl AuditorParts {
    /// Runs `work` on a thread for blocking work. A panic there becomes an error here.
    pub(super) fn spawn_blocking<T, W>(
        self: &Arc<Self>,
        work: W,
    ) -> impl Future<Output = Result<T>> + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&AuditorParts) -> Result<T> + Send + 'static,
    {
        let parts = self.clone();
        let task = self.runtime.spawn_blocking(move || work(&parts));
        async { task.await.map_err(Error::bug)? }
    }
}

impl Heartbeat {
    pub(super) fn record(&self, at: Instant) {
        *self.0.lock() = Some(at);
    }

    pub(crate) fn is_recent(&self) -> bool {
        self.0.lock().is_some_and(|last| last.elapsed() < STALE)
    }
}
