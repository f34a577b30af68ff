//! What each volume needs.

use std::collections::HashMap;
use std::time::Duration;

use snapshot::{ArchiveState, State};
use wire::{Id, PeerId};

use super::evidence::Evidence;
use super::placement;
use super::rules::Now;
use crate::model::{Node, Replica, Volume};

/// One replica of the volume under review.
#[derive(Clone, Copy)]
pub(crate) struct Held<'a> {
    pub(crate) replica: &'a Replica,
    pub(crate) evidence: &'a Evidence,
    pub(crate) node: &'a Node,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Task {
    /// Place what is missing, certify it, and delete what it replaces.
    Replace,
    /// Find and patch the damage in this replica.
    Mend(Id),
    /// Precompute more answers for this replica.
    Refill(Id),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Need {
    /// Healthy replicas; the volume with fewest goes first.
    pub(crate) healthy: usize,
    pub(crate) task: Task,
    pub(crate) volume: Id,
    /// The node whose replica is the cause.
    pub(crate) node: Option<String>,
    pub(crate) cause: String,
}

/// A volume with its replicas, at one moment.
pub(crate) struct Review<'a> {
    pub(crate) volume: &'a Volume,
    pub(crate) held: Vec<Held<'a>>,
    pub(crate) now: Now,
    pub(crate) grace: Duration,
}

/// Whether so few nodes answer that the fault is probably the auditor's own network: most are
/// gone, and no source and target are left. Grace does not run out meanwhile.
pub(crate) fn is_cut_off(nodes: &[Node]) -> bool {
    let answering = nodes.iter().filter(|node| node.reachable()).count();
    answering < 2 && 2 * answering < nodes.len()
}

impl<'a> Review<'a> {
    pub(crate) fn state(&self, held: &Held) -> State {
        held.evidence.state(self.now.wall, held.node.reachable())
    }

    fn is_healthy(&self, held: &Held) -> bool {
        self.state(held) == State::Healthy
    }

    pub(crate) fn healthy(&self) -> usize {
        self.held.iter().filter(|held| self.is_healthy(held)).count()
    }

    /// `lost` says that every way of getting the volume back has been tried in vain.
    pub(crate) fn standing(&self, lost: bool) -> ArchiveState {
        match distinct_nodes(&Vec::from_iter(
            self.held.iter().filter(|held| self.is_healthy(held)).copied(),
        )) {
            _ if lost => ArchiveState::Lost,
            0 => ArchiveState::AtRisk,
            healthy if healthy < usize::from(self.volume.copies) => ArchiveState::Degraded,
            _ => ArchiveState::Safe,
        }
    }

    /// Whether replicas that have not failed would be left without this provider.
    pub(crate) fn survives_without(&self, provider: &str) -> bool {
        self.held.iter().any(|held| held.node.provider() != provider && !held.evidence.is_failed())
    }

    /// Why a replica has to go, if it has to.
    fn fault(&self, held: &Held) -> Option<&'static str> {
        if held.evidence.is_failed() {
            Some("has failed")
        } else if held.node.draining {
            Some("is being drained")
        } else {
            held.evidence
                .is_overdue(self.now, self.grace)
                .then_some("has proved nothing for too long")
        }
    }

    /// The replicas that are to stay.
    pub(crate) fn sound(&self) -> Vec<Held<'a>> {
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

    /// Replicas that are still to be placed. Two on one node count as one.
    pub(crate) fn missing(&self) -> usize {
        usize::from(self.volume.copies).saturating_sub(distinct_nodes(&self.sound()))
    }

    /// Nodes that cannot take a new replica. A node whose replica has failed can, as a last
    /// resort, since a fresh one there must still earn its certificate.
    fn occupied(&self, last_resort: bool) -> Vec<PeerId> {
        let blocks = |held: &&Held| !(last_resort && held.evidence.is_failed());
        self.held.iter().filter(blocks).map(|held| held.node.id).collect()
    }

    /// Where the next new replica should go if one is missing, and the one that it replaces.
    /// Nodes that were `tried` are passed over.
    pub(crate) fn target<'n>(
        &self,
        nodes: &'n [Node],
        tried: &[PeerId],
        stored: &HashMap<PeerId, u64>,
    ) -> Option<(&'n Node, Option<Id>)> {
        let holders: Vec<PeerId> = self.sound().iter().map(|held| held.node.id).collect();
        let away = || nodes.iter().filter(|node| !node.reachable()).map(|node| node.id);
        let choose = |last_resort: bool| {
            let excluded = Vec::from_iter(
                away().chain(self.occupied(last_resort)).chain(tried.iter().copied()),
            );
            placement::choose(
                nodes,
                &holders,
                &excluded,
                stored,
                self.volume.shape().stored_bytes(),
            )
        };
        let node = (self.missing() > 0).then(|| choose(false).or_else(|| choose(true)))??;
        let old = self.unreplaced().into_iter().min_by_key(|held| held.node.id != node.id);
        Some((node, old.map(|held| held.replica.id)))
    }

    /// The replicas that can be deleted now: each has a certified replacement, or the volume has
    /// all its wanted replicas, healthy, without it.
    pub(crate) fn retirable(&self) -> Vec<Held<'a>> {
        let mut kept: Vec<Held> = Vec::new();
        let mut proven: Vec<Held> =
            self.sound().into_iter().filter(|held| self.is_healthy(held)).collect();
        proven.sort_by_key(|held| (held.node.condemned.is_some(), held.replica.replaces.is_none()));
        for held in &proven {
            if kept.len() < usize::from(self.volume.copies)
                && kept.iter().all(|other| other.node.id != held.node.id)
            {
                kept.push(*held);
            }
        }
        let complete = kept.len() == usize::from(self.volume.copies);
        let spare = |held: &&Held| {
            let id = held.replica.id;
            let replaced = self.fault(held).is_some()
                && kept.iter().any(|new| new.replica.replaces == Some(id));
            kept.iter().all(|other| other.replica.id != id) && (complete || replaced)
        };
        self.held.iter().filter(spare).copied().collect()
    }

    /// The most urgent thing to do first. `rescued` says that a local copy exists.
    pub(crate) fn needs(&self, nodes: &[Node], rescued: bool) -> Vec<Need> {
        let need = |task: Task, held: Option<&Held>, cause: &str| Need {
            healthy: self.healthy(),
            task,
            volume: self.volume.id,
            node: held.map(|held| held.node.name.clone()),
            cause: cause.to_owned(),
        };
        let mut needs = Vec::new();
        let faulty = self.held.iter().find_map(|held| Some((held, self.fault(held)?)));
        let failed = self.held.iter().any(|held| held.evidence.is_failed());
        let source = rescued || self.held.iter().any(|held| held.node.reachable());
        let target = || {
            let occupied = self.occupied(true);
            nodes
                .iter()
                .any(|node| node.reachable() && !node.draining && !occupied.contains(&node.id))
        };
        let endangered = || self.healthy() == 0 && faulty.is_some() && !rescued;
        let place = self.missing() > 0
            && source
            && (failed || !is_cut_off(nodes))
            && (target() || endangered());
        let awaited =
            |held: &Held| self.state(held) == State::Unproven && held.evidence.hindrance.is_none();
        let prove = faulty.is_some() && self.sound().iter().any(awaited);
        let untidy =
            rescued && self.missing() == 0 && self.healthy() >= usize::from(self.volume.copies);
        if place || prove || untidy || !self.retirable().is_empty() {
            needs.push(match faulty {
                Some((held, fault)) => need(
                    Task::Replace,
                    Some(held),
                    &format!("the replica on {:?} {fault}", held.node.name),
                ),
                None if place => need(Task::Replace, None, "it has fewer replicas than wanted"),
                None => need(Task::Replace, None, "it has more copies than wanted"),
            });
        }
        for held in
            self.held.iter().filter(|held| held.node.reachable() && !held.evidence.is_failed())
        {
            let (evidence, id) = (held.evidence, held.replica.id);
            // A round that has seen a failure is about to end, and may settle the matter.
            let undecided = evidence.round.failures > 0 && evidence.hindrance.is_none();
            if evidence.damaged && !undecided {
                needs.push(need(
                    Task::Mend(id),
                    Some(held),
                    evidence.note.as_deref().unwrap_or("it is damaged"),
                ));
            } else if self.volume.scheme.is_precomputed() && evidence.is_low_on_answers() {
                needs.push(need(
                    Task::Refill(id),
                    Some(held),
                    "its precomputed answers are running out",
                ));
            }
        }
        needs
    }
}

fn distinct_nodes(held: &[Held]) -> usize {
    let mut nodes: Vec<PeerId> = held.iter().map(|held| held.node.id).collect();
    nodes.sort_unstable();
    nodes.dedup();
    nodes.len()
}
