//! How a volume stands: which of its replicas count, which have to go, and where new ones belong.

use std::collections::HashMap;
use std::time::Duration;

use proto::{Id, PeerId};
use snapshot::{ArchiveState, State};

use crate::keeping::Held;
use crate::node::Node;
use crate::placement;
use crate::policy::Now;
use crate::volume::Volume;

/// A node that is to get a replica.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub node: Node,
    /// The replica that may go once the new one is certified.
    pub replaces: Option<Id>,
}

/// A volume with its replicas, at one moment.
pub struct Review<'a> {
    pub volume: &'a Volume,
    pub held: Vec<Held<'a>>,
    pub now: Now,
    pub grace: Duration,
    /// A node that answers has its bytes in a replica that no longer counts.
    pub has_reserve: bool,
    /// Rotated disks that were absent when it was merged, and have yet to get it.
    pub awaited: Vec<&'a Node>,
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
        let would_serve = |held: &Held| {
            held.node.provider() != provider
                && held.node.reachable()
                && !matches!(self.state(held), State::Failed | State::Unreachable)
        };
        self.count(would_serve) >= self.volume.needed()
    }

    /// Whether a replica is of no further use where it is.
    pub(super) fn is_finished(&self, held: &Held) -> bool {
        self.volume.keeping().is_past_mending(held.evidence)
            || held.evidence.is_spent(self.volume.scheme)
    }

    /// Why a replica has to go, if it has to.
    pub(super) fn fault(&self, held: &Held) -> Option<&'static str> {
        let is_finished = self.is_finished(held);
        if is_finished && held.evidence.is_failed() {
            Some("has failed")
        } else if is_finished {
            Some("has run out of ways to be audited")
        } else if !self.volume.keeping().can_move() {
            None
        } else if held.node.draining {
            Some("is being drained")
        } else if held.evidence.is_overdue(
            self.now,
            self.grace.max(held.node.setup.away.unwrap_or_default()),
        ) {
            Some("has proved nothing for too long")
        } else {
            None
        }
    }

    /// The share that a new replica is to hold, if the volume has shares.
    pub fn fresh_share(&self) -> Option<u8> {
        self.volume.keeping().fresh_share(&self.held)
    }

    /// The replicas that are to stay.
    pub fn sound(&self) -> Vec<Held<'a>> {
        self.held
            .iter()
            .filter(|held| self.fault(held).is_none())
            .copied()
            .collect()
    }

    /// The replicas that have to go, and have no replacement yet.
    fn unreplaced(&self) -> Vec<Held<'a>> {
        let sound = self.sound();
        let replaced = |held: &Held| {
            sound
                .iter()
                .any(|new| new.replica.replaces == Some(held.replica.id))
        };

        self.held
            .iter()
            .filter(|held| self.fault(held).is_some() && !replaced(held))
            .copied()
            .collect()
    }

    /// Replicas that are still to be placed. One is kept back for each disk that is awaited.
    pub fn missing(&self) -> usize {
        let reserved = self
            .awaited
            .iter()
            .filter(|node| node.is_excused(self.now.wall))
            .count();
        usize::from(self.volume.copies)
            .saturating_sub(self.count(|held| self.fault(held).is_none()) + reserved)
    }

    /// Whether it would be safe, but for rotated disks that may be absent. Those can have only what
    /// they were given.
    pub fn only_awaits(&self, excused: &[&Node]) -> bool {
        let is_in_order = |held: &Held| {
            self.is_healthy(held)
                || held.node.is_excused(self.now.wall) && self.state(held) == State::Unreachable
        };
        let could_take_it = |node: &&&Node| {
            self.volume.keeping().fits_on(node.id)
                && self.held.iter().all(|held| held.node.id != node.id)
        };

        let held = self.count(is_in_order);
        let wanted = usize::from(self.volume.copies);
        held >= self.volume.needed()
            && held + excused.iter().filter(could_take_it).count() >= wanted
    }

    /// Whether it lacks a replica, or has one that must go.
    pub fn is_short(&self) -> bool {
        self.missing() > 0 || self.sound().len() < self.held.len()
    }

    /// Whether a node can take a new replica, if need be beside one that is finished. A fresh one
    /// there must still earn its certificate.
    pub(super) fn can_take_one(&self, node: &Node) -> bool {
        let mut there = self.held.iter().filter(|held| held.node.id == node.id);
        node.reachable()
            && !node.draining
            && self.volume.keeping().fits_on(node.id)
            && there.all(|held| self.is_finished(held))
    }

    /// Where the next new replica should go, if one is missing. Nodes that were `tried` are
    /// passed over.
    pub fn target(
        &self,
        nodes: &[Node],
        tried: &[PeerId],
        stored: &HashMap<PeerId, u64>,
    ) -> Option<Target> {
        if self.missing() == 0 {
            return None;
        }

        let holders: Vec<PeerId> = self.sound().iter().map(|held| held.node.id).collect();
        let choose = |is_preferred: &dyn Fn(&Node) -> bool| {
            let closed = nodes
                .iter()
                .filter(|node| !self.can_take_one(node) || !is_preferred(node));
            let excluded = Vec::from_iter(closed.map(|node| node.id).chain(tried.iter().copied()));
            placement::choose(
                nodes,
                &holders,
                &excluded,
                stored,
                self.volume.stored_bytes(),
            )
        };

        // A replica that is merely spent is renewed where it is, and one that failed only as a
        // last resort.
        let is_blameless = |node: &Node| {
            self.held
                .iter()
                .any(|held| held.node.id == node.id && !held.evidence.is_failed())
        };
        let has_none = |node: &Node| self.held.iter().all(|held| held.node.id != node.id);
        let is_awaited = |node: &Node| self.awaited.iter().any(|awaited| awaited.id == node.id);
        let node = choose(&is_blameless)
            .or_else(|| choose(&is_awaited))
            .or_else(|| choose(&has_none))
            .or_else(|| choose(&|_| true))?;

        let old = self
            .unreplaced()
            .into_iter()
            .min_by_key(|held| held.node.id != node.id);
        Some(Target {
            node: node.clone(),
            replaces: old.map(|held| held.replica.id),
        })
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
        proven.sort_by_key(|held| {
            (
                held.node.condemned.is_some(),
                held.replica.replaces.is_none(),
            )
        });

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
