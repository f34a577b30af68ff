//! Sends a volume to one node, as a new replica.

use catalog::{Answers, Tx};
use common::{Result, Version};
use decide::holdings::Authority;
use decide::{Node, Replica, Share, Volume};
use por::{BLOCK, Feeding, Geometry, Precomputer, Scheme};
use wire::{Id, Mirror, Target};

use super::encode::Sink;
use crate::fleet::{NodeResult, Uploading};
use crate::job::OwnerJob;
use crate::owner::Owner;
use crate::sealed::manifest::Manifest;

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
        let round = owner.config.policy().rules(scheme, geometry).round_length();
        let (batch, count) = (Id::random(), scheme.budget(geometry, owner.config.answers, round));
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
    job: OwnerJob<'a>,
    pub(crate) node: Node,
    id: Id,
    replica: por::Replica,
    secret: Vec<u8>,
    feeding: Feeding,
    /// Blocks that the node has already, of which only the tags are sent.
    adopted: u64,
    precomputing: Option<Precomputing>,
    line: NodeResult<Uploading>,
}

/// A replica that a node has made durable.
pub(crate) struct Placed {
    pub(crate) replica: Replica,
    manifest: Vec<u8>,
    secret: Vec<u8>,
    answers: Option<Answers>,
}

impl<'a> Upload<'a> {
    pub(crate) fn open(
        job: OwnerJob<'a>,
        node: &Node,
        scheme: Scheme,
        geometry: Geometry,
        mirror: Option<&Mirror>,
    ) -> std::result::Result<Upload<'a>, wire::Error> {
        let (owner, id) = (job.owner, Id::random());
        let mut secret = vec![0; scheme.secret_bytes(geometry)];
        wire::fill_random(&mut secret);
        let adopted = mirror.map_or(0, |_| geometry.data_blocks());
        let replica =
            owner.keys.replica(id, scheme, geometry, secret.clone()).in_the_clear(adopted);
        let line = owner.fleet.wait(
            owner.fleet.remote(node).upload(Target { replica: id, shape: replica.shape() }, mirror),
        )?;
        let (precomputing, feeding) =
            (Precomputing::start(owner, &replica, scheme, geometry), Feeding::default());
        Ok(Upload {
            job,
            node: node.clone(),
            id,
            replica,
            secret,
            feeding,
            adopted,
            precomputing,
            line: Ok(line),
        })
    }

    /// Why the upload has failed, if it has.
    pub(crate) fn failure(&self) -> Option<&wire::Error> {
        self.line.as_ref().err()
    }

    pub(crate) fn commit(
        self,
        volume: &Volume,
        share: Option<Share>,
        version: Option<&Version>,
    ) -> NodeResult<Placed> {
        let Upload { job, node, id, secret, precomputing, line, .. } = self;
        let manifest = Manifest {
            volume: volume.clone(),
            version: version.cloned(),
            node: node.name,
            provider: node.provider,
            share,
        };
        let manifest = manifest.seal(&job.owner.keys.manifest(id));
        job.owner.fleet.wait(line?.commit(manifest.clone()))?;
        let replica = Replica { id, volume: volume.id, node: node.id, replaces: None, share };
        Ok(Placed { replica, manifest, secret, answers: precomputing.map(Precomputing::finish) })
    }
}

impl Sink for Upload<'_> {
    fn take(&mut self, blocks: &[u8]) -> bool {
        let Upload { job, replica, feeding, adopted, precomputing, line, .. } = self;
        replica.feed(feeding, blocks, |first, mut parcel| {
            let Ok(open) = line else { return false };
            let untagged = parcel.len() / replica.shape().unit() * BLOCK;
            precomputing
                .iter_mut()
                .for_each(|precomputing| precomputing.absorb(first, &parcel[..untagged]));
            if first < *adopted {
                parcel = parcel.split_off(untagged);
            }
            let paced = job.pace(parcel.len()).map_err(|_| wire::Error::Late);
            if let Err(error) = paced.and_then(|()| job.owner.fleet.wait(open.send(parcel))) {
                *line = Err(error);
            }
            line.is_ok()
        })
    }
}

impl Placed {
    /// Enters the replica in the catalog. False if its volume or its node was removed meanwhile;
    /// the replica is then freed wherever it turns up.
    pub(crate) fn record(&self, tx: &mut Tx) -> Result<bool> {
        let added = tx.add_replica(&self.replica, self.manifest.clone(), &self.secret)?;
        if !added {
            tx.mark(self.replica.id, Authority::Outright)?;
        }
        tx.record_reached(self.replica.node, None)?;
        self.answers.iter().try_for_each(|answers| tx.set_answers(self.replica.id, answers))?;
        Ok(added)
    }
}
