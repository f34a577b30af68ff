//! Sends a volume to one node, as a new replica.

use por::{BLOCK, Geometry, Precomputer, Scheme};
use wire::{Id, Target};

use super::encode::Sink;
use crate::catalog::{Answers, Tx};
use crate::decide::rules::Rules;
use crate::error::Result;
use crate::job::Job;
use crate::manifest::Manifest;
use crate::model::{Node, Replica, Version, Volume};
use crate::owner::Owner;
use crate::remote::Uploading;

/// A budget of precomputed answers lasts at least this many rounds.
const ROUNDS: u32 = 8;

/// Computes a fresh budget of answers from a replica's parcels as they go by.
pub(crate) struct Precomputing {
    batch: Id,
    precomputer: Precomputer,
}

impl Precomputing {
    /// `None` under a scheme that needs no answers.
    pub(crate) fn start(
        owner: &Owner,
        replica: &por::Replica,
        scheme: Scheme,
        geometry: Geometry,
    ) -> Option<Precomputing> {
        let round = Rules::of(&owner.config, scheme, geometry).wald.passes_to_certify(0.0);
        let (batch, count) = (Id::random(), owner.config.answers.max(ROUNDS * round));
        Some(Precomputing {
            batch,
            precomputer: replica.precompute(&owner.keys.challenges(batch), count)?,
        })
    }

    /// `blocks` are encrypted, without their tags.
    pub(crate) fn absorb(&mut self, first: u64, blocks: &[u8]) {
        self.precomputer.absorb(first, blocks);
    }

    pub(crate) fn finish(self) -> Answers {
        Answers { batch: self.batch, expected: self.precomputer.finish() }
    }
}

/// Every upload draws a new id, and so new keys: no key stream ever covers two contents.
pub(crate) struct Upload<'a> {
    job: Job<'a>,
    pub(crate) node: Node,
    id: Id,
    replica: por::Replica,
    precomputing: Option<Precomputing>,
    line: std::result::Result<Uploading, wire::Error>,
}

/// A replica that a node has made durable.
pub(crate) struct Placed {
    pub(crate) replica: Replica,
    manifest: Vec<u8>,
    answers: Option<Answers>,
}

impl<'a> Upload<'a> {
    pub(crate) fn open(
        job: Job<'a>,
        node: &Node,
        scheme: Scheme,
        geometry: Geometry,
    ) -> std::result::Result<Upload<'a>, wire::Error> {
        let (owner, id) = (job.owner, Id::random());
        let replica = owner.keys.replica(id, scheme, geometry);
        let line = owner.wait(
            owner.fleet.remote(node).upload(Target { replica: id, shape: replica.shape() }),
        )?;
        let precomputing = Precomputing::start(owner, &replica, scheme, geometry);
        Ok(Upload { job, node: node.clone(), id, replica, precomputing, line: Ok(line) })
    }

    /// Why the upload has failed, if it has.
    pub(crate) fn failure(&self) -> Option<&wire::Error> {
        self.line.as_ref().err()
    }

    pub(crate) fn commit(
        self,
        volume: &Volume,
        version: Option<&Version>,
    ) -> std::result::Result<Placed, wire::Error> {
        let Upload { job, node, id, precomputing, line, .. } = self;
        let manifest = Manifest {
            volume: volume.clone(),
            version: version.cloned(),
            node: node.name,
            provider: node.provider,
        };
        let manifest = manifest.seal(&job.owner.keys.manifest(id));
        job.owner.wait(line?.commit(manifest.clone()))?;
        let replica = Replica { id, volume: volume.id, node: node.id, replaces: None };
        Ok(Placed { replica, manifest, answers: precomputing.map(Precomputing::finish) })
    }
}

impl Sink for Upload<'_> {
    fn take(&mut self, first: u64, blocks: &[u8]) -> bool {
        let Ok(line) = &mut self.line else { return false };
        let parcel = self.replica.seal(first, blocks);
        if let Some(precomputing) = &mut self.precomputing {
            precomputing
                .absorb(first, &parcel[..parcel.len() / self.replica.shape().unit() * BLOCK]);
        }
        let paced = self.job.pace(parcel.len()).map_err(|_| wire::Error::Late);
        if let Err(error) = paced.and_then(|()| self.job.owner.wait(line.send(parcel))) {
            self.line = Err(error);
        }
        self.line.is_ok()
    }
}

impl Placed {
    /// Enters the replica in the catalog. False if its volume was deleted meanwhile.
    pub(crate) fn record(&self, tx: &mut Tx) -> Result<bool> {
        let added = tx.add_replica(&self.replica, self.manifest.clone())?;
        tx.record_contact(self.replica.node, Ok(None))?;
        self.answers.iter().try_for_each(|answers| tx.set_answers(self.replica.id, answers))?;
        Ok(added)
    }
}
