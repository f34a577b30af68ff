//! What decisions ask of a way of keeping.

use std::collections::BTreeSet;

use por::Geometry;
use proto::PeerId;
use snapshot::{State, Time};

use crate::evidence::Evidence;
use crate::node::Node;
use crate::replica::Replica;

/// One replica of a volume, with what is known of it and of its node.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    pub replica: &'a Replica,
    pub evidence: &'a Evidence,
    pub node: &'a Node,
}

/// The defaults hold wherever each replica is the owner's own, and has all of the volume.
pub trait Keeping {
    /// In words, for a volume of which so many replicas are `wanted`.
    fn describe(&self, wanted: u8) -> String;

    /// Whether it is what an archive is said to be kept as, though its index is kept otherwise.
    fn describes_its_archive(&self) -> bool {
        false
    }

    /// The length of each replica of a volume of `bytes`.
    fn replica_bytes(&self, bytes: u64) -> u64 {
        bytes
    }

    /// Of the volume's own bytes, coded as one piece, given that of each `replica`.
    fn whole(&self, replica: Geometry) -> Geometry {
        replica
    }

    /// The blocks at the start of a `replica` that were on its node already. They are not encrypted.
    fn blocks_in_place(&self, _replica: Geometry) -> u64 {
        0
    }

    /// Whether a third party could be let in to audit it, and learn nothing of the files.
    fn hides_its_files(&self) -> bool {
        true
    }

    /// The replicas that it takes to rebuild the volume.
    fn needed(&self) -> usize {
        1
    }

    /// How many of these replicas add to the volume's safety.
    fn count_distinct(&self, replicas: &[&Replica]) -> usize {
        count_nodes(replicas)
    }

    /// The share that a new replica is to hold, beside those that are `held`.
    fn fresh_share(&self, _held: &[Held]) -> Option<u8> {
        None
    }

    /// Whether a replica could be placed on this node.
    fn fits_on(&self, _node: PeerId) -> bool {
        true
    }

    /// Whether a replica is moved off a node that is draining, or that proves nothing.
    fn can_move(&self) -> bool {
        true
    }

    /// Whether nothing can be built on a replica, so that a new one is taken back.
    fn is_worthless(&self, evidence: &Evidence) -> bool {
        evidence.is_failed()
    }

    /// Whether a replica has to be replaced, and not mended.
    fn is_past_mending(&self, evidence: &Evidence) -> bool {
        evidence.is_failed()
    }

    /// Whether a replica is not known ever to have had its data, so that lacking it is no fault.
    fn is_catching_up(&self, _evidence: &Evidence) -> bool {
        false
    }

    /// Whether a new replica in this `state` lets its volume take over from another.
    fn can_take_over(&self, state: State) -> bool {
        state == State::Healthy
    }

    /// Whether a volume must pass a round before a new version builds on it. While the source is
    /// at hand, that version must not lean on what may be gone.
    fn is_audited_before_reuse(&self) -> bool {
        true
    }

    /// Whether a new version may build on a volume with these replicas, of so many `wanted`.
    fn can_be_reused(&self, held: &[Held], _wanted: u8, wall: Time) -> bool {
        let is_healthy = |held: &&Held| held.evidence.state_on(held.node, wall) == State::Healthy;
        let healthy = Vec::from_iter(held.iter().filter(is_healthy).map(|held| held.replica));
        count_shares(&healthy) >= self.needed()
    }
}

pub(super) fn count_nodes(replicas: &[&Replica]) -> usize {
    BTreeSet::from_iter(replicas.iter().map(|replica| replica.node)).len()
}

/// Replicas that have all of a volume count as one share.
pub(super) fn count_shares(replicas: &[&Replica]) -> usize {
    BTreeSet::from_iter(replicas.iter().map(|replica| replica.share_number())).len()
}
