//! Sends a volume to one node, as a new replica.

use catalog::{Answers, Tx};
use common::{Job, Result, Version};
use decide::holdings::Authority;
use decide::policy::Policy;
use decide::{Node, Replica, Share, Volume};
use por::{BLOCK, Feeding, Precomputer};
use wire::{Id, Mirror};

use super::encode::Sink;
use super::parts::Transfers;
use crate::fleet::{NodeResult, Uploading};
use crate::keys::Keys;
use crate::sealed::manifest::Manifest;

/// Computes a fresh budget of answers from a replica's parcels as they go by.
pub(crate) struct Precomputing {
    batch: Id,
    precomputer: Precomputer,
}

impl Precomputing {
    /// `None` under a scheme that needs no answers.
    pub(crate) fn start(
        keys: &Keys,
        policy: &Policy,
        replica: &por::Replica,
        volume: &Volume,
    ) -> Option<Precomputing> {
        let Volume {
            scheme, geometry, ..
        } = *volume;
        let round = policy.rules(scheme, geometry).round_length();
        let count = scheme.budget(geometry, policy.answers, round);

        let batch = Id::random();
        let precomputer = replica.precompute(&keys.challenges(batch), count)?;
        Some(Precomputing { batch, precomputer })
    }

    /// `blocks` are encrypted, without their tags.
    pub(crate) fn absorb(&mut self, first: u64, blocks: &[u8]) {
        self.precomputer.absorb(first, blocks);
    }

    pub(crate) fn finish(self) -> Answers {
        Answers {
            batch: self.batch,
            expected: self.precomputer.finish(),
        }
    }
}

/// Every upload draws a new id, and so new keys: no key stream ever covers two contents.
pub(crate) struct Upload<'a> {
    transfers: &'a Transfers,
    job: Job<'a>,
    pub(crate) node: Node,
    id: Id,
    replica: por::Replica,
    secret: Vec<u8>,
    feeding: Feeding,
    /// Blocks that the node has already, of which only the tags are sent.
    blocks_in_place: u64,
    precomputing: Option<Precomputing>,
    stream: NodeResult<Uploading>,
}

/// A replica that a node has made durable.
pub(crate) struct Placed {
    pub(crate) replica: Replica,
    manifest: Vec<u8>,
    secret: Vec<u8>,
    answers: Option<Answers>,
}

impl<'a> Upload<'a> {
    /// With a `mirror`, the data is on the node already.
    pub(crate) fn open(
        transfers: &'a Transfers,
        job: Job<'a>,
        node: &Node,
        volume: &Volume,
        mirror: Option<&Mirror>,
    ) -> NodeResult<Upload<'a>> {
        let Transfers {
            keys,
            fleet,
            policy,
            ..
        } = transfers;
        let Volume {
            scheme, geometry, ..
        } = *volume;

        let id = Id::random();
        let mut secret = vec![0; scheme.secret_bytes(geometry)];
        wire::fill_random(&mut secret);
        let blocks_in_place = mirror.map_or(0, |_| geometry.data_blocks());
        let replica = keys
            .replica(id, scheme, geometry, secret.clone())
            .in_the_clear(blocks_in_place);

        let target = wire::Target {
            replica: id,
            shape: replica.shape(),
        };
        let stream = fleet.wait(fleet.remote(node).upload(target, mirror))?;

        Ok(Upload {
            transfers,
            job,
            node: node.clone(),
            id,
            precomputing: Precomputing::start(keys, policy, &replica, volume),
            replica,
            secret,
            feeding: Feeding::default(),
            blocks_in_place,
            stream: Ok(stream),
        })
    }

    /// Why the upload has failed, if it has.
    pub(crate) fn failure(&self) -> Option<&wire::Error> {
        self.stream.as_ref().err()
    }

    /// The last volume of a `version` carries its record.
    pub(crate) fn commit(
        self,
        volume: &Volume,
        share: Option<Share>,
        version: Option<&Version>,
    ) -> NodeResult<Placed> {
        let Upload {
            transfers,
            node,
            id,
            secret,
            precomputing,
            stream,
            ..
        } = self;
        let manifest = Manifest {
            volume: volume.clone(),
            version: version.cloned(),
            node: node.name,
            provider: node.provider,
            share,
        };

        let manifest = manifest.seal(&transfers.keys.manifest(id));
        transfers.fleet.wait(stream?.commit(manifest.clone()))?;

        let replica = Replica {
            id,
            volume: volume.id,
            node: node.id,
            replaces: None,
            share,
        };
        Ok(Placed {
            replica,
            manifest,
            secret,
            answers: precomputing.map(Precomputing::finish),
        })
    }
}

impl Sink for Upload<'_> {
    fn take(&mut self, blocks: &[u8]) -> bool {
        let Upload {
            transfers,
            job,
            replica,
            feeding,
            blocks_in_place,
            precomputing,
            stream,
            ..
        } = self;

        replica.feed(feeding, blocks, |first, mut parcel| {
            let Ok(open) = stream else { return false };

            let untagged = parcel.len() / replica.shape().unit() * BLOCK;
            if let Some(precomputing) = precomputing {
                precomputing.absorb(first, &parcel[..untagged]);
            }
            if first < *blocks_in_place {
                parcel = parcel.split_off(untagged);
            }

            let sent = match job.pace(parcel.len()) {
                Ok(()) => transfers.fleet.wait(open.send(parcel)),
                Err(_) => Err(wire::Error::Late),
            };
            if let Err(error) = sent {
                *stream = Err(error);
            }
            stream.is_ok()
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
        if let Some(answers) = &self.answers {
            tx.set_answers(self.replica.id, answers)?;
        }
        Ok(added)
    }
}
