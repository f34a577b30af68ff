//! The processes that are at work on the catalog, and what each has claimed.

use std::fs::{self, File, TryLockError};
use std::path::PathBuf;

use snapshot::{Order, Time};
use wire::Id;

use super::sql::{Tx, json, with};
use crate::error::{Doing, Error, Result};
use crate::home::Home;

#[derive(Clone, Debug)]
pub(crate) struct Worker {
    pub(crate) id: Id,
    pub(crate) auditor: bool,
    pub(crate) name: String,
    pub(crate) seen: Time,
}

/// Tells the living from the dead. A worker holds a lock on a file of its own, which the system
/// releases however the process ends, so no clock has a say.
pub(crate) struct Presence {
    home: Home,
}

impl Presence {
    pub(super) fn new(home: Home) -> Presence {
        Presence { home }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.dir().join("locks").join(name)
    }

    /// The lock called `name`, unless another process has it.
    pub(crate) fn lock(&self, name: &str) -> Result<Option<File>> {
        let path = self.home.folder("locks")?.join(name);
        let file = File::create(&path).doing(|| format!("make {}", path.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => {
                Err(Error::io(format!("lock {}", path.display()), &error))
            }
        }
    }

    pub(crate) fn release(&self, worker: Id) {
        let _ = fs::remove_file(self.path(&worker.to_string()));
    }

    fn is_alive(&self, worker: &Worker) -> bool {
        match File::open(self.path(&worker.id.to_string())) {
            Ok(file) => file.try_lock_shared().is_err(),
            Err(error) => error.kind() != std::io::ErrorKind::NotFound,
        }
    }
}

impl Tx<'_> {
    fn workers(&mut self) -> Result<Vec<Worker>> {
        self.all("SELECT id, auditor, name, seen FROM workers ORDER BY name, id", &[], |row| {
            Ok(Worker {
                id: row.id(0)?,
                auditor: row.int(1)? != 0,
                name: row.text(2)?.to_owned(),
                seen: Time(row.int(3)?),
            })
        })
    }

    pub(crate) fn living_workers(&mut self, presence: &Presence) -> Result<Vec<Worker>> {
        Ok(self.workers()?.into_iter().filter(|worker| presence.is_alive(worker)).collect())
    }

    pub(crate) fn enlist(&mut self, worker: &Worker) -> Result<()> {
        let upsert = "INSERT INTO workers VALUES (?1, ?2, ?3, ?4, 0) ON CONFLICT (id) DO UPDATE SET auditor = ?2, seen = ?4";
        self.run(upsert, with![worker.id, i64::from(worker.auditor), &worker.name, worker.seen])
    }

    /// Lets go of all that a worker held.
    pub(crate) fn dismiss(&mut self, worker: Id) -> Result<()> {
        self.interrupt_incidents(worker)?;
        self.run("DELETE FROM claims WHERE worker = ?1", with![worker])?;
        self.run("DELETE FROM workers WHERE id = ?1", with![worker])
    }

    /// Dismisses the workers that have died.
    pub(crate) fn reap(&mut self, presence: &Presence) -> Result<()> {
        for dead in self.workers()?.into_iter().filter(|worker| !presence.is_alive(worker)) {
            self.dismiss(dead.id)?;
            presence.release(dead.id);
            self.touch()?;
        }
        Ok(())
    }

    /// Takes sole charge of `subject`, unless another worker has it.
    pub(crate) fn claim(&mut self, subject: &str, worker: Id) -> Result<bool> {
        self.any("INSERT INTO claims VALUES (?1, ?2)
            ON CONFLICT (subject) DO UPDATE SET worker = ?2 WHERE claims.worker = ?2 RETURNING subject", with![subject, worker])
    }

    pub(crate) fn release(&mut self, subject: &str, worker: Id) -> Result<()> {
        self.run("DELETE FROM claims WHERE subject = ?1 AND worker = ?2", with![subject, worker])
    }

    /// Leaves an order for every running auditor.
    pub(crate) fn post_order(&mut self, order: &Order) -> Result<()> {
        let id = self.bump("orders")?;
        self.run("DELETE FROM orders WHERE id < ?1", with![id - 100])?;
        self.run("INSERT INTO orders VALUES (?1, ?2)", with![id, json(order)])?;
        self.touch()
    }

    pub(crate) fn orders_after(&mut self, last: i64) -> Result<Vec<(i64, Order)>> {
        self.all("SELECT id, record FROM orders WHERE id > ?1 ORDER BY id", with![last], |row| {
            Ok((row.int(0)?, row.record(1)?))
        })
    }
}
