//! Asks a node to take a replica: from where an earlier attempt ended, or anew.

use catalog::Partial;
use common::{Error, Result};
use decide::Volume;
use wire::{Id, Target};

use super::delivery::{Attempt, Broken, Delivery, Errand};
use super::proof::Proof;
use crate::fleet::{NodeResult, Uploading};

/// A smaller replica is just sent again.
const WORTH_RESUMING: u64 = 4 << 20;
/// Its manifest lists them all, and must fit one message.
const MOST_RESEALINGS: usize = 4096;

pub(super) enum Phase {
    /// All parcels so far are on the node from earlier.
    Proving(Proof),
    Sending,
}

pub(super) type Stoppable<T> = std::result::Result<T, Stop>;

pub(super) enum Stop {
    Node(wire::Error),
    Own(Error),
}

/// An upload that the node has accepted.
pub(super) struct Accepted {
    pub(super) stream: Uploading,
    pub(super) secrets: Partial,
    pub(super) phase: Phase,
}

impl From<wire::Error> for Stop {
    fn from(error: wire::Error) -> Stop {
        Stop::Node(error)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Own(error)
    }
}

/// Gives `secrets` the length that `volume` needs, with new random bytes for the blocks from `first`.
pub(super) fn redraw_pads(secrets: &mut Partial, volume: &Volume, first: u64) {
    let wanted = volume.scheme.secret_bytes(volume.geometry);
    let kept = volume
        .scheme
        .secret_bytes_before(first)
        .min(secrets.secret.len())
        .min(wanted);

    secrets.secret.resize(wanted, 0);
    wire::fill_random(&mut secrets.secret[kept..]);
}

impl Errand<'_> {
    fn target(&self, secrets: &Partial) -> Target {
        Target {
            replica: secrets.replica,
            shape: self.volume.shape(),
        }
    }

    pub(super) fn keyed(&self, secrets: &Partial) -> por::Replica {
        let Volume {
            scheme, geometry, ..
        } = self.volume;
        let keys = &self.transfers.keys;
        let keyed = keys.replica(
            secrets.replica,
            &secrets.resealings,
            scheme,
            geometry,
            secrets.secret.clone(),
        );
        keyed.in_the_clear(self.volume.blocks_in_place())
    }

    pub(super) fn save(&self, secrets: &Partial) -> Result<()> {
        let catalog = &self.transfers.catalog;
        catalog.write(|tx| tx.save_partial(secrets, self.volume.id, self.worker))
    }

    fn resume(&self, secrets: &Partial) -> NodeResult<Option<Uploading>> {
        let fleet = &self.transfers.fleet;
        fleet.wait(
            fleet
                .remote(&self.node)
                .resume(self.target(secrets), self.mirror.as_ref()),
        )
    }

    /// `None` if there is nothing to go on from.
    fn go_on(&self, delivery: &Delivery) -> NodeResult<Option<Accepted>> {
        let has_room = |partial: &Partial| partial.resealings.len() < MOST_RESEALINGS;
        let Some(mut secrets) = delivery.partial.clone().filter(has_room) else {
            return Ok(None);
        };
        // The volume may have grown.
        redraw_pads(&mut secrets, &self.volume, self.volume.shape().blocks());

        let accepted = self.resume(&secrets)?.map(|stream| Accepted {
            stream,
            secrets,
            phase: Phase::Proving(Proof::default()),
        });
        Ok(accepted)
    }

    fn has_finished(&self, delivery: &Delivery) -> NodeResult<bool> {
        let Some(placed) = &delivery.in_doubt else {
            return Ok(false);
        };

        let fleet = &self.transfers.fleet;
        let remote = fleet.remote(&self.node);
        match fleet.wait(remote.prove_manifest(placed.replica.id, &placed.manifest)) {
            Ok(copies) => Ok(copies > 0),
            Err(error) if error.may_pass() => Err(error),
            Err(_) => Ok(false),
        }
    }

    fn begin_anew(&self, delivery: &mut Delivery) -> Stoppable<Accepted> {
        let fleet = &self.transfers.fleet;
        let mut secrets = Partial {
            replica: Id::random(),
            node: self.node.id,
            share: delivery.share,
            scheme: self.volume.scheme,
            resealings: Vec::new(),
            secret: Vec::new(),
        };
        redraw_pads(&mut secrets, &self.volume, 0);

        let resumable = match self.volume.stored_bytes() {
            ..WORTH_RESUMING => None,
            _ => self.resume(&secrets)?,
        };
        let stream = match resumable {
            Some(mut stream) => {
                self.save(&secrets)?;
                delivery.partial = Some(secrets.clone());
                fleet.wait(stream.go_on(0))?;
                stream
            }
            None => {
                let remote = fleet.remote(&self.node);
                fleet.wait(remote.upload(self.target(&secrets), self.mirror.as_ref()))?
            }
        };
        Ok(Accepted {
            stream,
            secrets,
            phase: Phase::Sending,
        })
    }

    /// `None` if the node has finished the replica that was in doubt.
    pub(super) fn ask(&self, delivery: &mut Delivery) -> Stoppable<Option<Accepted>> {
        if let Some(accepted) = self.go_on(delivery)? {
            return Ok(Some(accepted));
        }
        if self.has_finished(delivery)? {
            return Ok(None);
        }
        self.begin_anew(delivery).map(Some)
    }
}

impl Stop {
    /// Only the node's failure is worth another attempt.
    pub(super) fn ending(self, delivery: Delivery, made_progress: bool) -> Result<Attempt> {
        match self {
            Stop::Node(error) => Ok(Attempt::Broken(Box::new(Broken {
                delivery,
                error,
                made_progress,
            }))),
            Stop::Own(error) => Err(error),
        }
    }
}
