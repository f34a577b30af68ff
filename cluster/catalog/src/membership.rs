//! This process as a worker in the catalog, and the duties that it has taken.

use std::sync::Arc;
use std::time::Duration;

use common::Result;
use parking_lot::Mutex;
use proto::Id;
use serde::Serialize;
use serde::de::DeserializeOwned;
use snapshot::Time;

use crate::presence::Lock;
use crate::transactions::Catalog;
use crate::workers::Worker;

pub struct Membership {
    catalog: Arc<Catalog>,
    /// From the first time that this process claims anything.
    member: Mutex<Option<Member>>,
}

struct Member {
    worker: Worker,
    /// Shows that it is alive.
    _lock: Option<Lock>,
}

impl Membership {
    pub fn new(catalog: Arc<Catalog>) -> Membership {
        Membership {
            catalog,
            member: Mutex::default(),
        }
    }

    /// This process in the catalog, entered there at the first call.
    pub fn worker(&self) -> Result<Worker> {
        let mut member = self.member.lock();
        if let Some(member) = &*member {
            return Ok(member.worker.clone());
        }

        let host = rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .into_owned();
        let name = format!("{host}:{}", std::process::id());
        let worker = Worker {
            id: Id::random(),
            auditor: false,
            name,
            seen: Time::now(),
        };

        let lock = self.catalog.lock(&worker.id.to_string())?;
        self.catalog.write(|tx| {
            tx.reap()?;
            tx.enlist(&worker)
        })?;
        if let Some(lease) = self.catalog.lease() {
            self.keep_lease(worker.id, lease)?;
        }

        *member = Some(Member {
            worker: worker.clone(),
            _lock: lock,
        });
        Ok(worker)
    }

    fn keep_lease(&self, worker: Id, lease: Duration) -> Result<()> {
        self.catalog.depend_on(worker);

        let catalog = Arc::downgrade(&self.catalog);
        let renew = move || {
            while let Some(catalog) = catalog.upgrade().filter(|one| !one.shutdown.is_fenced()) {
                // A renewal that fails is tried again, until the fence says that it is too late.
                let _ = catalog.write(|tx| tx.renew(worker, lease));
                drop(catalog);
                std::thread::sleep(lease / 4);
            }
        };
        std::thread::Builder::new()
            .name("lease".into())
            .spawn(renew)?;
        Ok(())
    }

    /// Lets go of all that this process has claimed. If it dies first, the next process does this
    /// for it.
    pub fn leave(&self) {
        let Some(member) = self.member.lock().take() else {
            return;
        };

        let _ = self.catalog.write(|tx| {
            tx.dismiss(member.worker.id)?;
            tx.touch()
        });
        self.catalog.presence.release(member.worker.id);
    }

    /// Takes sole charge of a `duty`, and gives what was last kept for it. `None` if another
    /// process has it.
    pub fn take_duty<T: DeserializeOwned + Default>(&self, duty: &str) -> Result<Option<T>> {
        let worker = self.worker()?.id;
        self.catalog.write(|tx| {
            if !tx.claim(duty, worker)? {
                return Ok(None);
            }
            Ok(Some(tx.note(duty)?.unwrap_or_default()))
        })
    }

    /// Keeps the state of a duty for whoever has it next. False if another process has it now.
    pub fn keep_duty(&self, duty: &str, state: &impl Serialize) -> Result<bool> {
        let worker = self.worker()?.id;
        self.catalog.write(|tx| {
            let is_ours = tx.claim(duty, worker)?;
            if is_ours {
                tx.set_note(duty, state)?;
            }
            Ok(is_ours)
        })
    }
}
