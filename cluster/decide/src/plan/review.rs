//! How a volume stands: which of its replicas count, which have to go, and where new ones belong.

use std::collections::HashMap;
use std::time::Duration;

use proto::{Id, PeerId};
use snapshot::{ArchiveState, State};

use crate::evidence::Evidence;
use crate::node::Node;
use crate::placement;
use crate::replica::Replica;
use crate::rules::Now;
use crate::volume::Volume;

/// One replica of the volume under review.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    pub replica: &'a Replica,
    pub evidence: &'a Evidence,
    pub node: &'a Node,
}

/// A volume with its replicas, at one moment.
pub struct Review<'a> {
    pub volume: &'a Volume,
    pub held: Vec<Held<'a>>,
    pub now: Now,
    pub grace: Duration,
    /// A node that answers has its bytes in a replica that no longer counts.
    pub has_reserve: bool,
}

impl<'a> Review<'a> {
    pub fn state(&self, held: &Held) -> State {
        held.evidence.state_on(held.node, self.now.wall)
    }

    fn is_healthy(&self, held: &Held) -> bool {
        self.state(held) == State::Healthy
    }

    /// How many of the replicas that are `counted` add to the volume's safety.
    fn count(&self, counted: impl Fn(&Held) -> bool) -> usize {
        distinct(self.held.iter().copied().filter(counted)).len()
    }

    pub fn healthy(&self) -> usize {
        self.count(|held| self.is_healthy(held))
    }

    /// Whether it cannot be rebuilt from healthy replicas.
    pub fn is_at_risk(&self) -> bool {
        self.healthy() < self.volume.needed()
    }

    /// `lost` says that every way of getting the volume back has been tried in vain.
    pub fn standing(&self, lost: bool) -> ArchiveState {
        match self.healthy() {
            _ if lost => ArchiveState::Lost,
            healthy if healthy < self.volume.needed() => ArchiveState::AtRisk,
            healthy if healthy < usize::from(self.volume.copies) => ArchiveState::Degraded,
            _ => ArchiveState::Safe,
        }
    }

    /// Whether enough replicas that answer and have not failed would be left without this provider.
    pub fn survives_without(&self, provider: &str) -> bool {
        self.count(|held| {
            held.node.provider() != provider
                && held.node.reachable()
                && !matches!(self.state(held), State::Failed | State::Unreachable)
        }) >= self.volume.needed()
    }

    /// Whether a replica is of no further use where it is. A mirror is someone else's copy, so it
    /// is mended for as long as that can be done, however badly it fails.
    pub(super) fn is_finished(&self, held: &Held) -> bool {
        let evidence = held.evidence;
        let failed = if self.volume.adopted.is_some() {
            // New parity is of use only once the files are right.
            evidence.written_off || evidence.exposed && evidence.in_step && !evidence.damaged
        } else {
            evidence.is_failed()
        };
        failed || held.evidence.is_spent(self.volume.scheme)
    }

    /// Why a replica has to go, if it has to.
    pub(super) fn fault(&self, held: &Held) -> Option<&'static str> {
        if self.is_finished(held) {
            Some(if held.evidence.is_failed() {
                "has failed"
            } else {
                "has run out of ways to be audited"
            })
        } else if self.volume.adopted.is_some() {
            None
        } else if held.node.draining {
            Some("is being drained")
        } else {
            held.evidence
                .is_overdue(self.now, self.grace)
                .then_some("has proved nothing for too long")
        }
    }

    /// The number for a new share: the lowest that no replica has.
    pub fn fresh_share(&self) -> Option<u8> {
        let is_free =
            |number: &u8| self.held.iter().all(|held| held.replica.share_number() != Some(*number));
        self.volume.spread.and_then(|_| (0..=u8::MAX).find(is_free))
    }

    /// The replicas that are to stay.
    pub fn sound(&self) -> Vec<Held<'a>> {
        self.held.iter().filter(|held| self.fault(held).is_none()).copied().collect()
    }

    /// The replicas that have to go, and have no replacement yet.
    fn unreplaced(&self) -> Vec<Held<'a>> {
        let sound = self.sound();
        let replaced =
            |held: &Held| sound.iter().any(|new| new.replica.replaces == Some(held.replica.id));
        self.held
            .iter()
            .filter(|held| self.fault(held).is_some() && !replaced(held))
            .copied()
            .collect()
    }

    /// Replicas that are still to be placed.
    pub fn missing(&self) -> usize {
        usize::from(self.volume.copies)
            .saturating_sub(self.count(|held| self.fault(held).is_none()))
    }

    /// Whether a node can take a new replica. One whose replica is finished can, as a last
    /// resort, since a fresh one there must still earn its certificate.
    pub(super) fn is_open(&self, node: &Node, last_resort: bool) -> bool {
        let blocks =
            |held: &Held| held.node.id == node.id && !(last_resort && self.is_finished(held));
        let has_the_files =
            self.volume.adopted.as_ref().is_none_or(|adoption| adoption.site(node.id).is_some());
        node.reachable() && !node.draining && has_the_files && !self.held.iter().any(blocks)
    }

    /// Where the next new replica should go if one is missing, and the one that it replaces.
    /// Nodes that were `tried` are passed over.
    pub fn target<'n>(
        &self,
        nodes: &'n [Node],
        tried: &[PeerId],
        stored: &HashMap<PeerId, u64>,
    ) -> Option<(&'n Node, Option<Id>)> {
        let holders: Vec<PeerId> = self.sound().iter().map(|held| held.node.id).collect();
        let choose = |open: &dyn Fn(&Node) -> bool| {
            let closed = nodes.iter().filter(|node| !open(node)).map(|node| node.id);
            let excluded = Vec::from_iter(closed.chain(tried.iter().copied()));
            placement::choose(nodes, &holders, &excluded, stored, self.volume.stored_bytes())
        };
        // A replica that is merely spent is renewed where it is.
        let blameless = |node: &Node| {
            self.held.iter().any(|held| held.node.id == node.id && !held.evidence.is_failed())
        };
        let choice = || {
            choose(&|node| blameless(node) && self.is_open(node, true))
                .or_else(|| choose(&|node| self.is_open(node, false)))
                .or_else(|| choose(&|node| self.is_open(node, true)))
        };
        let node = (self.missing() > 0).then(choice)??;
        let old = self.unreplaced().into_iter().min_by_key(|held| held.node.id != node.id);
        Some((node, old.map(|held| held.replica.id)))
    }

    /// The replicas that can be deleted now: each has a certified replacement, or the volume has
    /// all its wanted replicas, healthy, without it.
    pub fn retirable(&self) -> Vec<Held<'a>> {
        self.retirable_by(|_| true)
    }

    /// The same, counting only on those healthy replicas whose proof `is_fresh`.
    pub fn retirable_by(&self, is_fresh: impl Fn(&Held) -> bool) -> Vec<Held<'a>> {
        let mut proven = self.sound();
        proven.retain(|held| self.is_healthy(held) && is_fresh(held));
        proven.sort_by_key(|held| (held.node.condemned.is_some(), held.replica.replaces.is_none()));
        let mut kept = distinct(proven);
        kept.truncate(self.volume.copies.into());
        let complete = kept.len() == usize::from(self.volume.copies);
        let spare = |held: &&Held| {
            let id = held.replica.id;
            let replaced = self.fault(held).is_some()
                && kept.iter().any(|new| new.replica.replaces == Some(id));
            kept.iter().all(|other| other.replica.id != id) && (complete || replaced)
        };
        self.held.iter().filter(spare).copied().collect()
    }
}

/// Leaves out each replica whose node, or whose share, an earlier one has.
fn distinct<'a>(all: impl IntoIterator<Item = Held<'a>>) -> Vec<Held<'a>> {
    let mut kept: Vec<Held> = Vec::new();
    for held in all {
        let same = |other: &Held| {
            other.node.id == held.node.id
                || held.replica.share.is_some() && other.replica.share == held.replica.share
        };
        if !kept.iter().any(same) {
            kept.push(held);
        }
    }
    kept
}
