//! What nodes may have kept of uploads that are not finished.

use common::Result;
use por::{Resealing, Scheme};
use proto::{Id, PeerId};
use serde::{Deserialize, Serialize};

use crate::sql::{Row, Tx, json, with};

/// All that it takes to seal a replica's blocks once more as they were sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct Partial {
    pub replica: Id,
    pub node: PeerId,
    pub share: Option<u8>,
    pub scheme: Scheme,
    pub resealings: Vec<Resealing>,
    /// Under a scheme whose pads are truly random.
    #[serde(skip)]
    pub secret: Vec<u8>,
}

fn partial_in(row: &Row) -> Result<Partial> {
    Ok(Partial {
        secret: row.blob(1)?.to_vec(),
        ..row.record(0)?
    })
}

impl Tx<'_> {
    /// Must be committed before anything is sent under these secrets.
    pub fn save_partial(&mut self, partial: &Partial, volume: Id, worker: Id) -> Result<()> {
        let upsert = "INSERT INTO partials VALUES (?1, ?2, ?3, ?4, ?5)
            ON CONFLICT (replica) DO UPDATE SET volume = ?2, worker = ?3, record = ?4, secret = ?5";
        self.run(
            upsert,
            with![
                partial.replica,
                volume,
                worker,
                json(partial),
                partial.secret.clone()
            ],
        )
    }

    /// Not those that have turned out to be finished.
    pub fn partials_of(&mut self, volume: Id) -> Result<Vec<Partial>> {
        let query = "SELECT record, secret FROM partials
            WHERE volume = ?1 AND replica NOT IN (SELECT id FROM replicas)";
        self.all(query, with![volume], partial_in)
    }

    pub fn forget_partial(&mut self, replica: Id) -> Result<()> {
        self.run("DELETE FROM partials WHERE replica = ?1", with![replica])
    }

    /// Says that this process will not go on with the uploads of a volume.
    pub fn release_partials(&mut self, volume: Id) -> Result<()> {
        self.run(
            "UPDATE partials SET worker = '' WHERE volume = ?1",
            with![volume],
        )
    }

    /// Those that no process is working on, and that none will resume. Their secrets are left out.
    pub fn stale_partials(&mut self) -> Result<Vec<Partial>> {
        let query = "SELECT record FROM partials WHERE worker NOT IN (SELECT id FROM workers)
            AND volume NOT IN (SELECT volume FROM resumable WHERE expires > ?1)";
        self.records(query, with![self.clock()])
    }
}
