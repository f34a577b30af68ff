//! A volume on its way to the nodes.

use archive::source_errors::torn;
use archive::storing::Carries;
use common::Result;
use decide::Volume;
use por::Digest;
use wire::{Mirror, PeerId};

use super::delivery::Delivery;

pub(crate) struct NewVolume<'a> {
    /// Its hash is a placeholder until it `is_read`.
    pub(crate) volume: Volume,
    pub(crate) is_read: bool,
    pub(crate) carries: Carries<'a>,
    /// Where a node has its files already, if it has.
    pub(crate) mirror_on: &'a dyn Fn(PeerId) -> Option<Mirror>,
    /// Is told of each milestone before any node could know of it.
    pub(crate) on_milestone: &'a dyn Fn(&Volume, Milestone) -> Result<()>,
    pub(crate) holders: Vec<Holder>,
    /// The replicas that were begun, and are not under way just now.
    pub(crate) deliveries: Vec<Delivery>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Milestone {
    /// Its id stands for these bytes from now on.
    Read,
    /// A manifest with the version's record is about to leave.
    CarriesVersion,
}

/// A node that has made a replica durable.
#[derive(Clone, Copy)]
pub(crate) struct Holder {
    pub(crate) node: PeerId,
    pub(crate) share: Option<u8>,
}

impl NewVolume<'_> {
    /// Takes the `hash` of a whole read. Every later read must have the same.
    pub(crate) fn settle(&mut self, hash: Digest) -> Result<()> {
        if self.is_read {
            return if hash == self.volume.hash {
                Ok(())
            } else {
                Err(torn())
            };
        }

        self.volume.hash = hash;
        self.is_read = true;
        (self.on_milestone)(&self.volume, Milestone::Read)
    }

    /// How many nodes hold this `share`, or else the volume's own bytes.
    pub(crate) fn holding(&self, share: Option<u8>) -> usize {
        self.holders
            .iter()
            .filter(|holder| holder.share == share)
            .count()
    }

    pub(super) fn holding_nodes(&self) -> Vec<PeerId> {
        self.holders.iter().map(|holder| holder.node).collect()
    }

    pub(super) fn has_begun(&self, node: PeerId, share: Option<u8>) -> bool {
        self.deliveries
            .iter()
            .any(|one| one.node == node && one.share == share)
    }

    pub(super) fn take_delivery(&mut self, node: PeerId, share: Option<u8>) -> Delivery {
        let found = self
            .deliveries
            .iter()
            .position(|one| one.node == node && one.share == share);
        match found {
            Some(at) => self.deliveries.swap_remove(at),
            None => Delivery::new(node, share),
        }
    }
}
