//! One attempt to send a volume to one node, as a new replica.
//!
//! No key stream or pad ever covers two contents. A first attempt draws a new id, and so new keys. A
//! later one keeps what the node proves to equal the source, and seals all else under a new salt.

use catalog::{Catalog, Partial};
use common::{Error, Result, Version};
use decide::{Node, Replica, Share, Volume};
use por::{BLOCK, Feeding, Resealing, Unsealed};

use super::delivery::{Attempt, Delivery, Errand, Placed};
use super::encode::Sink;
use super::opening::{Accepted, Phase, Stop, Stoppable, redraw_pads};
use super::precomputing::Precomputing;
use crate::fleet::Uploading;
use crate::sealed::manifest::Manifest;

pub(crate) struct Upload<'a> {
    errand: Errand<'a>,
    delivery: Delivery,
    stream: Uploading,
    phase: Phase,
    secrets: Partial,
    keyed: por::Replica,
    feeding: Feeding,
    precomputing: Option<Precomputing>,
    made_progress: bool,
    stopped: Option<Stop>,
}

pub(crate) enum Opening<'a> {
    Open(Box<Upload<'a>>),
    Over(Attempt),
}

/// What every manifest of a volume says.
fn blank_manifest(catalog: &Catalog, volume: &Volume) -> Result<Manifest> {
    if volume.merged.is_none() {
        return Ok(Manifest::of(volume));
    }
    catalog.read(|tx| {
        Ok(Manifest::of_a_merge(
            volume,
            tx.map(volume)?,
            tx.versions_carried_by(volume)?,
        ))
    })
}

impl<'a> Upload<'a> {
    pub(crate) fn open(errand: Errand<'a>, mut delivery: Delivery) -> Result<Opening<'a>> {
        let accepted = match errand.ask(&mut delivery) {
            Ok(accepted) => accepted,
            Err(stop) => {
                let made_progress = false;
                return Ok(Opening::Over(stop.ending(delivery, made_progress)?));
            }
        };

        let in_doubt = delivery.in_doubt.take();
        let Some(Accepted {
            stream,
            secrets,
            phase,
        }) = accepted
        else {
            let placed = in_doubt.ok_or_else(|| Error::bug("no replica was in doubt"))?;
            return Ok(Opening::Over(Attempt::Placed(placed.into())));
        };

        let keyed = errand.keyed(&secrets);
        let transfers = errand.transfers;
        let precomputing =
            Precomputing::start(&transfers.keys, &transfers.policy, &keyed, &errand.volume);
        Ok(Opening::Open(Box::new(Upload {
            errand,
            delivery,
            stream,
            phase,
            secrets,
            keyed,
            feeding: Feeding::default(),
            precomputing,
            made_progress: false,
            stopped: None,
        })))
    }

    pub(crate) fn node(&self) -> &Node {
        &self.errand.node
    }

    /// For an upload that was not given all its blocks.
    pub(crate) fn abandon(self) -> Result<Attempt> {
        let stop = self.stopped.unwrap_or(Stop::Node(wire::Error::Late));
        stop.ending(self.delivery, self.made_progress)
    }

    /// The `volume` has its hash by now. The last one of a `version` carries its record.
    pub(crate) fn commit(
        mut self,
        volume: &Volume,
        share: Option<Share>,
        version: Option<&Version>,
    ) -> Result<Attempt> {
        if self.stopped.is_none() && matches!(self.phase, Phase::Proving(_)) {
            self.stopped = self.go_on_from(volume.shape().blocks()).err();
        }
        if self.stopped.is_some() {
            return self.abandon();
        }

        let Errand {
            transfers,
            node,
            job,
            ..
        } = self.errand;
        let Partial {
            replica: id,
            resealings,
            secret,
            ..
        } = self.secrets;
        let manifest = Manifest {
            version: version.cloned(),
            node: node.name.clone(),
            provider: node.provider,
            setup: *node.setup,
            share,
            resealings: resealings.clone(),
            ..blank_manifest(&transfers.catalog, volume)?
        };
        let placed = Placed {
            replica: Replica {
                id,
                volume: volume.id,
                node: node.id,
                replaces: None,
                share,
                resealings,
            },
            manifest: manifest.seal(&transfers.keys.manifest(id)),
            secret,
            answers: self.precomputing.map(Precomputing::finish),
        };

        match transfers
            .fleet
            .wait(self.stream.commit(placed.manifest.clone()))
        {
            Ok(()) => {
                job.note_progress(&node.name);
                Ok(Attempt::Placed(placed.into()))
            }
            Err(error) => {
                self.delivery.in_doubt = Some(placed);
                Stop::Node(error).ending(self.delivery, self.made_progress)
            }
        }
    }

    /// Where in a sealed parcel the bytes that travel begin. A mirror gets only the tags of its data.
    fn start_on_the_wire(&self, plain: &Unsealed) -> usize {
        if plain.first < self.errand.volume.blocks_in_place() {
            plain.blocks.len()
        } else {
            0
        }
    }

    /// Ends the proof. What follows is sealed under secrets that nothing has been sent under.
    fn go_on_from(&mut self, first: u64) -> Stoppable<()> {
        let volume = &self.errand.volume;
        let resealings = &mut self.secrets.resealings;
        resealings.retain(|earlier| u64::from(earlier.first) < first);
        if first < volume.shape().blocks() {
            resealings.push(Resealing {
                first: first as u32,
                salt: wire::random(),
            });
        }
        redraw_pads(&mut self.secrets, volume, first);

        self.keyed = self.errand.keyed(&self.secrets);
        self.phase = Phase::Sending;
        self.errand.save(&self.secrets)?;
        self.delivery.partial = Some(self.secrets.clone());

        let fleet = &self.errand.transfers.fleet;
        Ok(fleet.wait(self.stream.go_on(first as u32))?)
    }

    /// Gives the sealed parcel, if the node proves to have just that.
    fn prove(&mut self, plain: &Unsealed) -> Stoppable<Option<Vec<u8>>> {
        let start = self.start_on_the_wire(plain);
        let Phase::Proving(proof) = &mut self.phase else {
            return Ok(None);
        };

        let parcel = self.keyed.seal(plain.first, &plain.blocks);
        let fleet = &self.errand.transfers.fleet;
        if fleet.wait(proof.covers(&mut self.stream, &parcel[start..]))? {
            return Ok(Some(parcel));
        }

        self.go_on_from(plain.first)?;
        Ok(None)
    }

    fn absorb(&mut self, plain: &Unsealed, parcel: &[u8]) {
        if let Some(precomputing) = &mut self.precomputing {
            precomputing.absorb(plain.first, &parcel[..plain.blocks.len()]);
        }
    }

    fn deliver(&mut self, plain: &Unsealed) -> Stoppable<()> {
        if let Some(parcel) = self.prove(plain)? {
            self.absorb(plain, &parcel);
            return Ok(());
        }

        let mut parcel = self.keyed.seal(plain.first, &plain.blocks);
        self.absorb(plain, &parcel);
        parcel.drain(..self.start_on_the_wire(plain));

        let Errand {
            transfers,
            job,
            node,
            ..
        } = &self.errand;
        job.pace(parcel.len())?;
        transfers.fleet.wait(self.stream.send(parcel))?;

        let sent = plain.first + (plain.blocks.len() / BLOCK) as u64;
        if sent > self.delivery.furthest {
            self.delivery.furthest = sent;
            self.made_progress = true;
            job.note_progress(&node.name);
        }
        Ok(())
    }
}

impl Sink for Upload<'_> {
    fn take(&mut self, blocks: &[u8]) -> bool {
        let ready = self.keyed.cut(&mut self.feeding, blocks);
        self.stopped = ready.iter().try_for_each(|plain| self.deliver(plain)).err();
        self.stopped.is_none()
    }
}
