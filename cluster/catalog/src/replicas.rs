//! Replicas, and the evidence about them.

use std::time::Duration;

use common::Result;
use decide::evidence::{Budget, Evidence, Hindrance};
use decide::policy::Now;
use decide::{Located, Node, Replica};
use por::Expected;
use proto::{Id, PeerId};
use snapshot::Time;

use crate::sql::{Tx, Value, damaged, json, with};

/// Freshly precomputed answers to the challenges of `batch`.
pub struct Answers {
    pub batch: Id,
    pub expected: Vec<Expected>,
}

const LOCATED: &str = "SELECT replicas.record, volumes.record, nodes.record, evidence
    FROM replicas JOIN volumes ON volumes.id = volume JOIN nodes ON nodes.id = node";

const RETIRED: &str = "EXISTS (SELECT 1 FROM deleted WHERE deleted.id = replicas.id)";

pub enum Whereabouts {
    On {
        node: Box<Node>,
        damaged: bool,
    },
    /// Its node was removed. What is known of it is kept, in case its disk turns up again.
    Parked,
}

/// `(?1, ?2, …)`, and its values.
fn list_of(ids: &[Id]) -> (String, Vec<Value>) {
    let places = Vec::from_iter((1..=ids.len()).map(|place| format!("?{place}")));
    (
        format!("({})", places.join(", ")),
        ids.iter().map(|&id| id.into()).collect(),
    )
}

impl Tx<'_> {
    pub fn now(&mut self) -> Result<Now> {
        let watched = match self.memo.watched {
            Some(watched) => watched,
            None => self.counter("watched")?,
        };
        self.memo.watched = Some(watched);

        Ok(Now {
            wall: self.clock(),
            watched: Duration::from_millis(watched.max(0) as u64),
        })
    }

    /// Lets watched time catch up with the wall clock, by at most `most`. So a jump of the clock
    /// or an outage of the auditor counts for no more than that.
    pub fn watch(&mut self, most: Duration) -> Result<()> {
        let now = self.now()?;
        let last = self.counter("watched_until")?;
        let step = if last == 0 {
            Duration::ZERO
        } else {
            now.wall.since(Time(last)).min(most)
        };

        self.set_counter("watched", (now.watched + step).as_millis() as i64)?;
        self.set_counter("watched_until", now.wall.0)
    }

    /// This `replica`, and the others that are about to be asked for.
    fn along_with(&self, replica: Id) -> Vec<Id> {
        if self.upcoming.contains(&replica) {
            self.upcoming.clone()
        } else {
            vec![replica]
        }
    }

    fn located_where(&mut self, condition: &str, ids: &[Id]) -> Result<Vec<(Located, Evidence)>> {
        let (list, values) = list_of(ids);
        let query = format!("{LOCATED} WHERE {condition} IN {list} ORDER BY nodes.name");
        self.all(&query, &values, |row| {
            let located = Located {
                replica: row.record(0)?,
                volume: row.record(1)?,
                node: row.record(2)?,
            };
            Ok((located, row.record(3)?))
        })
    }

    pub fn locate(&mut self, replica: Id) -> Result<Option<(Located, Evidence)>> {
        if !self.memo.replicas.contains_key(&replica) {
            for (located, evidence) in
                self.located_where("replicas.id", &self.along_with(replica))?
            {
                self.memo.add_replica(located, evidence);
            }
        }
        Ok(self.memo.replica(replica))
    }

    /// Those that are not retired.
    pub fn replicas_of(&mut self, volume: Id) -> Result<Vec<(Located, Evidence)>> {
        self.located_where(&format!("NOT {RETIRED} AND volume"), &[volume])
    }

    pub fn retired_replicas_of(&mut self, volume: Id) -> Result<Vec<(Located, Evidence)>> {
        self.located_where(&format!("{RETIRED} AND volume"), &[volume])
    }

    /// The node that a known replica is on. It has none if that was removed.
    pub fn whereabouts(&mut self, replica: Id) -> Result<Option<Whereabouts>> {
        if let Some((located, evidence)) = self.locate(replica)? {
            return Ok(Some(Whereabouts::On {
                node: Box::new(located.node),
                damaged: evidence.damaged,
            }));
        }

        let parked = self.any("SELECT 1 FROM replicas WHERE id = ?1", with![replica])?;
        Ok(parked.then_some(Whereabouts::Parked))
    }

    /// Follows a replica's disk to another node, with its evidence and its secrets.
    pub fn move_replica(&mut self, id: Id, to: PeerId) -> Result<()> {
        let query = "SELECT record FROM replicas WHERE id = ?1";
        let Some(mut replica) = self.record::<Replica>(query, with![id])? else {
            return Ok(());
        };

        let from = std::mem::replace(&mut replica.node, to);
        let update = "UPDATE replicas SET node = ?2, record = ?3 WHERE id = ?1";
        self.run(update, with![id, to, json(&replica)])?;
        self.update_evidence(id, |evidence| evidence.hindrance = Some(Hindrance::Moved))?;

        if let Some(condemnation) = self.node(from)?.and_then(|node| node.condemned) {
            self.update_node(to, |node| node.condemned = Some(condemnation))?;
        }

        let Some(mut volume) = self.volume(replica.volume)? else {
            return Ok(());
        };
        volume.way.follow_disk(from, to);
        self.save_volume(&volume)
    }

    pub fn replica_ids_on(&mut self, node: PeerId) -> Result<Vec<Id>> {
        self.all(
            "SELECT id FROM replicas WHERE node = ?1",
            with![node],
            |row| row.id(0),
        )
    }

    /// Adds a replica, unless it is known, or its volume or its node no longer is.
    pub fn add_replica(
        &mut self,
        replica: &Replica,
        manifest: Vec<u8>,
        secret: &[u8],
    ) -> Result<bool> {
        let Some(volume) = self.volume(replica.volume)? else {
            return Ok(false);
        };
        if self.whereabouts(replica.id)?.is_some() || self.node(replica.node)?.is_none() {
            return Ok(false);
        }

        let mut evidence = self.first_evidence(replica.id)?;
        evidence.keyless = secret.len() != volume.scheme.secret_bytes(volume.geometry);
        if !secret.is_empty() {
            self.run(
                "INSERT INTO answers VALUES (?1, ?2)",
                with![replica.id, secret.to_vec()],
            )?;
        }

        let values = with![
            replica.id,
            replica.volume,
            replica.node,
            json(replica),
            json(&evidence)
        ];
        self.run("INSERT INTO replicas VALUES (?1, ?2, ?3, ?4, ?5)", values)?;
        self.run(
            "INSERT INTO manifests VALUES (?1, ?2)",
            with![replica.id, manifest],
        )?;
        self.touch()?;
        Ok(true)
    }

    pub fn manifest(&mut self, replica: Id) -> Result<Vec<u8>> {
        if !self.memo.manifests.contains_key(&replica) {
            let (list, values) = list_of(&self.along_with(replica));
            let query = format!("SELECT replica, sealed FROM manifests WHERE replica IN {list}");
            let found = self.all(&query, &values, |row| {
                Ok((row.id(0)?, row.blob(1)?.to_vec()))
            })?;
            self.memo.manifests.extend(found);
        }
        Ok(self.memo.manifests.remove(&replica).unwrap_or_default())
    }

    /// The random pads of a replica that has them; they lie where others have their answers.
    pub fn secret(&mut self, located: &Located) -> Result<Vec<u8>> {
        if !located.volume.scheme.keeps_secrets() {
            return Ok(Vec::new());
        }

        let query = "SELECT prints FROM answers WHERE replica = ?1";
        let pads = self.first(query, with![located.replica.id], |row| {
            Ok(row.blob(0)?.to_vec())
        })?;
        Ok(pads.unwrap_or_default())
    }

    pub fn save_evidence(&mut self, replica: Id, evidence: &Evidence) -> Result<()> {
        if let Some((_, remembered)) = self.memo.replicas.get_mut(&replica) {
            remembered.clone_from(evidence);
        }
        self.run_keeping_memo(
            "UPDATE replicas SET evidence = ?2 WHERE id = ?1",
            with![replica, json(evidence)],
        )
    }

    /// Changes the evidence of a replica, if it is still there, outside the course of an audit.
    pub fn update_evidence(
        &mut self,
        replica: Id,
        change: impl FnOnce(&mut Evidence),
    ) -> Result<()> {
        let Some((_, mut evidence)) = self.locate(replica)? else {
            return Ok(());
        };
        change(&mut evidence);
        self.save_evidence(replica, &evidence)?;
        self.touch()
    }

    /// Replaces a replica's precomputed answers.
    pub fn set_answers(&mut self, replica: Id, answers: &Answers) -> Result<()> {
        let upsert = "INSERT INTO answers SELECT id, ?2 FROM replicas WHERE id = ?1
            ON CONFLICT (replica) DO UPDATE SET prints = ?2";
        self.run(upsert, with![replica, answers.expected.concat()])?;

        let budget = Budget {
            batch: answers.batch,
            spent: 0,
            size: answers.expected.len() as u32,
        };
        self.update_evidence(replica, |evidence| {
            evidence.budget = Some(budget);
            evidence.hindrance = None;
        })
    }

    /// What to expect for `count` challenges of the budget, starting with `first`.
    pub fn answers(&mut self, replica: Id, first: u32, count: u32) -> Result<Vec<Expected>> {
        const SIZE: u32 = size_of::<Expected>() as u32;
        let query = "SELECT substr(prints, CAST(?2 AS INTEGER), CAST(?3 AS INTEGER))
            FROM answers WHERE replica = ?1";
        let read = self.first(
            query,
            with![replica, first * SIZE + 1, count * SIZE],
            |row| Ok(row.blob(0)?.as_chunks().0.to_vec()),
        )?;

        read.filter(|prints| prints.len() == count as usize)
            .ok_or_else(|| damaged("precomputed answers are missing"))
    }

    /// For a replica that its node no longer has.
    pub(crate) fn forget_replica(&mut self, id: Id) -> Result<()> {
        self.run("DELETE FROM answers WHERE replica = ?1", with![id])?;
        self.run("DELETE FROM manifests WHERE replica = ?1", with![id])?;
        self.run("DELETE FROM replicas WHERE id = ?1", with![id])
    }
}
