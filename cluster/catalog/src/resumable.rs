//! The unfinished volumes that a later put of the same archive may take over.
//!
//! While one has a row here that has not expired, no sweep takes it for abandoned.

use std::collections::BTreeMap;
use std::time::Duration;

use common::Result;
use decide::Volume;
use proto::Id;
use serde::{Deserialize, Serialize};
use snapshot::{Time, Unfinished};

use crate::sql::{Tx, json, with};

/// The time to keep a volume begins only when its put ends.
const WHILE_OWNED: Time = Time(i64::MAX);

#[derive(Clone, Serialize, Deserialize)]
pub struct Resumable {
    pub volume: Id,
    pub begun: Time,
    /// Keyed hashes of what it is in its version, and of the files that it lists.
    pub label: Id,
    pub members: Id,
    /// The volume, once it has been read. Its id can then stand for no other bytes.
    pub read: Option<Volume>,
    /// A replica of it may have the record of the version that was interrupted.
    pub carries_version: bool,
}

/// The process that is making volumes for an archive.
#[derive(Clone)]
pub struct Claimant {
    pub archive: String,
    pub purpose: Purpose,
    pub worker: Id,
    /// How long they are kept if it is interrupted.
    pub keep: Duration,
}

/// What the volumes are for. A put and a merge each go on only from their own kind. The numbers are stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    NewVersion = 0,
    Merge = 1,
}

impl Claimant {
    fn keep_millis(&self) -> i64 {
        Time(0).plus(self.keep).0
    }
}

impl Tx<'_> {
    pub fn save_resumable(&mut self, claimant: &Claimant, resumable: &Resumable) -> Result<()> {
        let upsert = "INSERT INTO resumable VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)
            ON CONFLICT (volume) DO UPDATE SET record = ?6";
        let values = with![
            resumable.volume,
            &claimant.archive,
            claimant.worker,
            claimant.keep_millis(),
            WHILE_OWNED,
            json(resumable),
            Vec::new(),
            claimant.purpose as i64
        ];
        self.run(upsert, values)
    }

    /// When the leases end of the other workers that have unfinished volumes of the archive.
    pub fn rival_leases(&mut self, claimant: &Claimant) -> Result<Vec<Time>> {
        self.reap()?;

        let query = "SELECT expires FROM workers WHERE id <> ?2
            AND id IN (SELECT worker FROM resumable WHERE archive = ?1 AND merging = ?3) ORDER BY id";
        self.all(
            query,
            with![&claimant.archive, claimant.worker, claimant.purpose as i64],
            |row| Ok(Time(row.int(0)?)),
        )
    }

    /// Takes charge of what the interrupted puts of an archive have left. Gives it oldest first.
    pub fn take_over_resumables(&mut self, claimant: &Claimant) -> Result<Vec<Resumable>> {
        self.run(
            "DELETE FROM resumable WHERE expires <= ?1",
            with![self.clock()],
        )?;

        let update = "UPDATE resumable SET worker = ?2, keep = ?3, expires = ?4
            WHERE archive = ?1 AND worker = '' AND merging = ?5 RETURNING record";
        let values = with![
            &claimant.archive,
            claimant.worker,
            claimant.keep_millis(),
            WHILE_OWNED,
            claimant.purpose as i64
        ];
        let mut taken: Vec<Resumable> = self.records(update, values)?;

        for resumable in &taken {
            self.assign_uploads(resumable.volume, &claimant.worker.to_string())?;
        }
        taken.sort_by_key(|resumable| resumable.begun);
        Ok(taken)
    }

    fn assign_uploads(&mut self, volume: Id, worker: &str) -> Result<()> {
        self.run(
            "UPDATE unfinished SET worker = ?2 WHERE volume = ?1",
            with![volume, worker],
        )?;
        self.run(
            "UPDATE partials SET worker = ?2 WHERE volume = ?1",
            with![volume, worker],
        )
    }

    /// Leaves an unfinished volume for a later put.
    pub fn release_resumable(&mut self, volume: Id) -> Result<()> {
        let update = "UPDATE resumable SET worker = '', expires = keep + ?2 WHERE volume = ?1";
        self.run(update, with![volume, self.clock()])?;
        self.assign_uploads(volume, "")
    }

    /// The same for all those of a worker that has ended.
    pub(crate) fn release_resumables_of(&mut self, worker: Id) -> Result<()> {
        let update = "UPDATE resumable SET worker = '', expires = keep + ?2 WHERE worker = ?1";
        self.run(update, with![worker, self.clock()])
    }

    /// Leaves an unfinished volume to the next sweep.
    pub fn abandon(&mut self, volume: Id) -> Result<()> {
        self.run("DELETE FROM resumable WHERE volume = ?1", with![volume])?;
        self.assign_uploads(volume, "")
    }

    /// The same for all that the interrupted puts of an archive have left. True if they left any.
    pub fn abandon_resumables(&mut self, archive: &str) -> Result<bool> {
        self.reap()?;
        self.any(
            "DELETE FROM resumable WHERE archive = ?1 AND worker = '' RETURNING volume",
            with![archive],
        )
    }

    /// Keeps the `sealed` list of the files that a volume has completed.
    pub fn set_resumable_files(&mut self, volume: Id, sealed: Vec<u8>) -> Result<()> {
        self.run(
            "UPDATE resumable SET files = ?2 WHERE volume = ?1",
            with![volume, sealed],
        )
    }

    pub fn resumable_files(&mut self, volume: Id) -> Result<Vec<u8>> {
        let query = "SELECT files FROM resumable WHERE volume = ?1";
        let sealed = self.first(query, with![volume], |row| Ok(row.blob(0)?.to_vec()))?;
        Ok(sealed.unwrap_or_default())
    }

    /// What interrupted puts have left, by archive.
    pub fn interrupted_puts(&mut self) -> Result<Vec<Unfinished>> {
        let now = self.clock();
        let living = self.living_workers()?;
        let query = "SELECT archive, worker, keep, expires,
            (SELECT count(*) FROM replicas WHERE replicas.volume = resumable.volume),
            (SELECT count(*) FROM partials WHERE partials.volume = resumable.volume) FROM resumable WHERE merging = 0";

        let mut puts: BTreeMap<String, Unfinished> = BTreeMap::new();
        for row in self.connection.run(query, &[])? {
            let owner = row.id(1).ok();
            let kept_until = Time(row.int(3)?.min(now.0.saturating_add(row.int(2)?)));
            if kept_until <= now || living.iter().any(|worker| Some(worker.id) == owner) {
                continue;
            }

            let archive = row.text(0)?.to_owned();
            let put = puts.entry(archive.clone()).or_insert(Unfinished {
                archive,
                whole_replicas: 0,
                partial_replicas: 0,
                kept_until,
            });
            put.whole_replicas += row.int(4)? as u64;
            put.partial_replicas += row.int(5)? as u64;
            put.kept_until = put.kept_until.min(kept_until);
        }

        puts.retain(|_, put| put.whole_replicas + put.partial_replicas > 0);
        Ok(puts.into_values().collect())
    }
}
