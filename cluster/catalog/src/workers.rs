//! The processes that are at work on the catalog, and what each has claimed.

use std::collections::HashSet;
use std::time::Duration;

use common::Result;
use proto::{Id, PeerId};
use snapshot::{Order, Time};

use crate::sql::{Tx, json, with};

#[derive(Clone, Debug)]
pub struct Worker {
    pub id: Id,
    pub auditor: bool,
    pub name: String,
    pub seen: Time,
}

#[derive(Default)]
struct Census {
    living: Vec<Worker>,
    dead: Vec<Id>,
}

impl Tx<'_> {
    fn census(&mut self) -> Result<Census> {
        let now = self.clock();
        let query = "SELECT id, auditor, name, seen, expires FROM workers ORDER BY name, id";

        let mut census = Census::default();
        for row in self.connection.run(query, &[])? {
            let worker = Worker {
                id: row.id(0)?,
                auditor: row.int(1)? != 0,
                name: row.text(2)?.to_owned(),
                seen: Time(row.int(3)?),
            };
            let expires = Time(row.int(4)?);

            if self.presence.is_alive(worker.id, expires, now) {
                census.living.push(worker);
            } else {
                census.dead.push(worker.id);
            }
        }
        Ok(census)
    }

    pub fn living_workers(&mut self) -> Result<Vec<Worker>> {
        Ok(self.census()?.living)
    }

    /// Enters a worker, or notes that it was seen.
    pub fn enlist(&mut self, worker: &Worker) -> Result<()> {
        let upsert = "INSERT INTO workers VALUES (?1, ?2, ?3, ?4, 0)
            ON CONFLICT (id) DO UPDATE SET auditor = ?2, seen = ?4";
        self.run(
            upsert,
            with![
                worker.id,
                i64::from(worker.auditor),
                &worker.name,
                self.clock()
            ],
        )?;

        match self.presence.lease() {
            Some(lease) => self.renew(worker.id, lease),
            None => Ok(()),
        }
    }

    pub fn renew(&mut self, worker: Id, lease: Duration) -> Result<()> {
        self.run(
            "UPDATE workers SET expires = ?2 WHERE id = ?1",
            with![worker, self.clock().plus(lease)],
        )
    }

    pub(crate) fn has_lease(&mut self, worker: Id) -> Result<bool> {
        self.any(
            "SELECT 1 FROM workers WHERE id = ?1 AND expires > ?2",
            with![worker, self.clock()],
        )
    }

    /// The nodes that an auditor holds.
    pub fn nodes_held(&mut self, worker: Id) -> Result<Vec<PeerId>> {
        let query =
            "SELECT id FROM nodes JOIN claims ON subject = id WHERE worker = ?1 ORDER BY id";
        self.all(query, with![worker], |row| row.peer(0))
    }

    /// Gives an auditor its even share of the nodes: it lets go of those that it has too many, and
    /// takes free ones if it has too few.
    pub fn share_nodes(&mut self, worker: Id) -> Result<HashSet<PeerId>> {
        let mut auditors = self.living_workers()?;
        auditors.retain(|worker| worker.auditor);
        let rank = auditors
            .iter()
            .position(|auditor| auditor.id == worker)
            .unwrap_or_default();

        let nodes = self.first("SELECT count(*) FROM nodes", &[], |row| row.int(0))?;
        let nodes = nodes.unwrap_or_default() as usize;
        let due = nodes.saturating_sub(rank).div_ceil(auditors.len().max(1));

        let mut held = self.nodes_held(worker)?;
        for node in held.split_off(due.min(held.len())) {
            self.release(&node.to_string(), worker)?;
        }

        let take = "INSERT INTO claims SELECT id, ?1 FROM nodes
            WHERE id NOT IN (SELECT subject FROM claims) ORDER BY id LIMIT ?2 RETURNING subject";
        let lacking = (due - held.len()) as i64;
        held.extend(self.all(take, with![worker, lacking], |row| row.peer(0))?);
        Ok(held.into_iter().collect())
    }

    /// Lets go of all that a worker held.
    pub fn dismiss(&mut self, worker: Id) -> Result<()> {
        self.interrupt_incidents(worker)?;
        self.release_resumables_of(worker)?;
        self.run("DELETE FROM claims WHERE worker = ?1", with![worker])?;
        self.run("DELETE FROM workers WHERE id = ?1", with![worker])
    }

    /// Dismisses the workers that have died.
    pub fn reap(&mut self) -> Result<()> {
        for dead in self.census()?.dead {
            self.dismiss(dead)?;
            self.presence.release(dead);
            self.touch()?;
        }
        Ok(())
    }

    /// Takes sole charge of `subject`, unless another worker has it.
    pub fn claim(&mut self, subject: &str, worker: Id) -> Result<bool> {
        let upsert = "INSERT INTO claims VALUES (?1, ?2)
            ON CONFLICT (subject) DO UPDATE SET worker = ?2 WHERE claims.worker = ?2
            RETURNING subject";
        self.any(upsert, with![subject, worker])
    }

    pub fn release(&mut self, subject: &str, worker: Id) -> Result<()> {
        self.run(
            "DELETE FROM claims WHERE subject = ?1 AND worker = ?2",
            with![subject, worker],
        )
    }

    /// Leaves an order for every running auditor.
    pub fn post_order(&mut self, order: &Order) -> Result<()> {
        let id = self.bump("orders")?;
        self.run("DELETE FROM orders WHERE id < ?1", with![id - 100])?;
        self.run("INSERT INTO orders VALUES (?1, ?2)", with![id, json(order)])?;
        self.touch()
    }

    /// The number of the newest order.
    pub fn last_order(&mut self) -> Result<i64> {
        self.counter("orders")
    }

    pub fn orders_after(&mut self, last: i64) -> Result<Vec<(i64, Order)>> {
        self.all(
            "SELECT id, record FROM orders WHERE id > ?1 ORDER BY id",
            with![last],
            |row| Ok((row.int(0)?, row.record(1)?)),
        )
    }
}
