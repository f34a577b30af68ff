//! Starts and stops the actors, on a thread of their own.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use actix::{Actor, System};
use catalog::Lock;
use common::{Error, Fault, Result};
use tokio::sync::oneshot;

use super::parts::AuditorParts;
use super::supervisor::Supervisor;
use super::watch::Watch;

/// A running auditor. It audits and repairs until its owner is stopped.
pub struct Auditor {
    thread: JoinHandle<()>,
    parts: Arc<AuditorParts>,
    _alone: Lock,
}

impl Auditor {
    pub(crate) fn start(parts: AuditorParts, home: &Path) -> Result<Auditor> {
        let Some(alone) = parts.workshop.transfers.catalog.lock("auditor")? else {
            let message = format!("an auditor is already running on {}", home.display());
            return Err(Error::new(Fault::Conflict, message)
                .hint("one is enough: `holdfast top` and `holdfast status` show what it does"));
        };

        let parts = Arc::new(parts);
        let watch = Watch::begin(&parts)?;
        let supervised = parts.clone();
        let thread = std::thread::Builder::new()
            .name("auditor".into())
            .spawn(move || System::new().block_on(supervise(supervised, watch)))?;

        Ok(Auditor {
            thread,
            parts,
            _alone: alone,
        })
    }

    pub fn is_running(&self) -> bool {
        !self.thread.is_finished()
    }

    /// Stops the owner and waits for the actors. Fails if they had ended by themselves.
    pub fn stop(self) -> Result<()> {
        let shutdown = &self.parts.shutdown;
        let has_died = !self.is_running() && !shutdown.is_under_way();
        shutdown.request();
        self.parts.workshop.transfers.fleet.close();

        match self.thread.join() {
            Ok(()) if !has_died => Ok(()),
            _ => Err(Error::bug("the auditor ended by itself")),
        }
    }
}

async fn supervise(parts: Arc<AuditorParts>, watch: Watch) {
    // The supervisor holds the sender until it ends, in whatever way.
    let (alive, ended) = oneshot::channel();
    let _address = Supervisor::new(parts, watch, alive).start();
    let _ = ended.await;
}
