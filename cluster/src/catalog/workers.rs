//! The processes that are at work on the catalog, and what each has claimed.

use std::collections::HashSet;
use std::fs;
use std::fs::{File, TryLockError};
use std::time::Duration;

use common::{Doing, Error, Result};
use snapshot::{Order, Time};
use wire::{Id, PeerId};

use super::sql::{Tx, damaged, json, with};
use crate::home::Home;

#[derive(Clone, Debug)]
pub(crate) struct Worker {
    pub(crate) id: Id,
    pub(crate) auditor: bool,
    pub(crate) name: String,
    pub(crate) seen: Time,
}

/// Tells the living from the dead.
pub(crate) enum Presence {
    /// A worker holds a lock on a file of its own, which the system releases however the process
    /// ends, so no clock has a say.
    Locks(Home),
    /// A worker renews a lease of this length, on the database's clock.
    Leases(Duration),
}

/// Shows that a process is alive for as long as it is kept.
pub(crate) struct Lock {
    _file: Option<File>,
}

impl Presence {
    /// The lock called `name`, unless another process has it. Among leases nobody has.
    pub(crate) fn lock(&self, name: &str) -> Result<Option<Lock>> {
        let Presence::Locks(home) = self else { return Ok(Some(Lock { _file: None })) };
        let path = home.folder("locks")?.join(name);
        let file = File::create(&path).doing(|| format!("make {}", path.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Lock { _file: Some(file) })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => {
                Err(Error::io(format!("lock {}", path.display()), &error))
            }
        }
    }

    pub(crate) fn release(&self, worker: Id) {
        if let Presence::Locks(home) = self {
            let _ = fs::remove_file(home.dir().join(format!("locks/{worker}")));
        }
    }

    pub(crate) fn lease(&self) -> Option<Duration> {
        if let Presence::Leases(lease) = self { Some(*lease) } else { None }
    }

    fn is_alive(&self, worker: Id, has_lease: bool) -> bool {
        let Presence::Locks(home) = self else { return has_lease };
        match File::open(home.dir().join(format!("locks/{worker}"))) {
            Ok(file) => file.try_lock_shared().is_err(),
            Err(error) => error.kind() != std::io::ErrorKind::NotFound,
        }
    }
}

impl Tx<'_> {
    /// Each with whether it is alive.
    fn workers(&mut self, presence: &Presence) -> Result<Vec<(Worker, bool)>> {
        let now = self.clock();
        self.all(
            "SELECT id, auditor, name, seen, expires FROM workers ORDER BY name, id",
            &[],
            |row| {
                let worker = Worker {
                    id: row.id(0)?,
                    auditor: row.int(1)? != 0,
                    name: row.text(2)?.to_owned(),
                    seen: Time(row.int(3)?),
                };
                let alive = presence.is_alive(worker.id, row.int(4)? > now.0);
                Ok((worker, alive))
            },
        )
    }

    pub(crate) fn living_workers(&mut self, presence: &Presence) -> Result<Vec<Worker>> {
        Ok(self
            .workers(presence)?
            .into_iter()
            .filter_map(|(worker, alive)| alive.then_some(worker))
            .collect())
    }

    /// Enters a worker, or notes that it was seen.
    pub(crate) fn enlist(&mut self, worker: &Worker, presence: &Presence) -> Result<()> {
        let upsert = "INSERT INTO workers VALUES (?1, ?2, ?3, ?4, 0) ON CONFLICT (id) DO UPDATE \
                      SET auditor = ?2, seen = ?4";
        self.run(upsert, with![worker.id, i64::from(worker.auditor), &worker.name, self.clock()])?;
        presence.lease().map_or(Ok(()), |lease| self.renew(worker.id, lease))
    }

    pub(crate) fn renew(&mut self, worker: Id, lease: Duration) -> Result<()> {
        self.run(
            "UPDATE workers SET expires = ?2 WHERE id = ?1",
            with![worker, self.clock().plus(lease)],
        )
    }

    pub(super) fn has_lease(&mut self, worker: Id) -> Result<bool> {
        self.any(
            "SELECT 1 FROM workers WHERE id = ?1 AND expires > ?2",
            with![worker, self.clock()],
        )
    }

    /// The nodes that an auditor holds.
    pub(crate) fn nodes_held(&mut self, worker: Id) -> Result<Vec<PeerId>> {
        let query =
            "SELECT id FROM nodes JOIN claims ON subject = id WHERE worker = ?1 ORDER BY id";
        self.all(query, with![worker], |row| row.text(0)?.parse().map_err(damaged))
    }

    /// Gives an auditor its even share of the nodes: it lets go of those that it has too many, and
    /// takes free ones if it has too few.
    pub(crate) fn share_nodes(
        &mut self,
        worker: Id,
        presence: &Presence,
    ) -> Result<HashSet<PeerId>> {
        let auditors = Vec::from_iter(
            self.living_workers(presence)?.into_iter().filter(|worker| worker.auditor),
        );
        let rank = auditors.iter().position(|auditor| auditor.id == worker).unwrap_or_default();
        let all = self
            .first("SELECT count(*) FROM nodes", &[], |row| row.int(0))?
            .unwrap_or_default() as usize;
        let (due, mut held) =
            (all.saturating_sub(rank).div_ceil(auditors.len().max(1)), self.nodes_held(worker)?);
        for node in held.split_off(due.min(held.len())) {
            self.release(&node.to_string(), worker)?;
        }
        let take = "INSERT INTO claims SELECT id, ?1 FROM nodes WHERE id NOT IN (SELECT subject \
                    FROM claims) ORDER BY id LIMIT ?2 RETURNING subject";
        held.extend(self.all(take, with![worker, (due - held.len()) as i64], |row| {
            row.text(0)?.parse::<PeerId>().map_err(damaged)
        })?);
        Ok(held.into_iter().collect())
    }

    /// Lets go of all that a worker held.
    pub(crate) fn dismiss(&mut self, worker: Id) -> Result<()> {
        self.interrupt_incidents(worker)?;
        self.run("DELETE FROM claims WHERE worker = ?1", with![worker])?;
        self.run("DELETE FROM workers WHERE id = ?1", with![worker])
    }

    /// Dismisses the workers that have died.
    pub(crate) fn reap(&mut self, presence: &Presence) -> Result<()> {
        for (dead, _) in self.workers(presence)?.into_iter().filter(|(_, alive)| !alive) {
            self.dismiss(dead.id)?;
            presence.release(dead.id);
            self.touch()?;
        }
        Ok(())
    }

    /// Takes sole charge of `subject`, unless another worker has it.
    pub(crate) fn claim(&mut self, subject: &str, worker: Id) -> Result<bool> {
        self.any(
            "INSERT INTO claims VALUES (?1, ?2)
            ON CONFLICT (subject) DO UPDATE SET worker = ?2 WHERE claims.worker = ?2 RETURNING \
             subject",
            with![subject, worker],
        )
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
