//! The auditor: a supervisor, a verifier for each node, and a coordinator for each incident.
//!
//! The actors only keep time and hand out work. Network work runs on the owner's runtime, and
//! coding, disk and database work on its blocking threads, so a panic there ends no actor.

mod coordinator;
mod scan;
mod supervisor;
mod verifier;

use std::sync::Arc;
use std::thread::JoinHandle;

use actix::{Actor, System};
use catalog::Lock;
use common::{Error, Result};
use supervisor::Supervisor;

use crate::owner::Owner;

/// A running auditor. It audits and repairs until its owner is stopped.
pub struct Auditor {
    thread: JoinHandle<()>,
    owner: Arc<Owner>,
    _alone: Lock,
}

impl Auditor {
    pub fn start(owner: Arc<Owner>) -> Result<Auditor> {
        let alone = owner.catalog.lock("auditor")?.ok_or_else(|| {
            Error::failed(format!(
                "an auditor is already running on {}",
                owner.home.dir().display()
            ))
            .hint("one is enough: `holdfast top` and `holdfast status` show what it does")
        })?;
        let watch = scan::Watch::begin(&owner)?;
        let supervised = owner.clone();
        let run = move || {
            System::new().block_on(async {
                // The supervisor holds the sender until it ends, in whatever way.
                let (alive, ended) = tokio::sync::oneshot::channel::<()>();
                let _address = Supervisor::new(supervised, watch, alive).start();
                let _ = ended.await;
            });
        };
        let thread =
            std::thread::Builder::new().name("auditor".into()).spawn(run).map_err(Error::failed)?;
        Ok(Auditor { thread, owner, _alone: alone })
    }

    pub fn is_running(&self) -> bool {
        !self.thread.is_finished()
    }

    /// Stops the owner and waits for the actors. Fails if they had ended by themselves.
    pub fn stop(self) -> Result<()> {
        let died = !self.is_running() && !self.owner.is_stopping();
        self.owner.stop();
        match self.thread.join() {
            Ok(()) if !died => Ok(()),
            _ => Err(Error::bug("the auditor ended by itself")),
        }
    }
}
