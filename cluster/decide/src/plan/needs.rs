//! What a volume needs done.

use proto::Id;
use snapshot::State;

use super::review::Review;
use crate::keeping::Held;
use crate::node::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Task {
    /// Place what is missing, certify it, and delete what it replaces.
    Replace,
    /// Find and patch the damage in this replica.
    Mend(Id),
    /// Precompute more answers for this replica.
    Refill(Id),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Need {
    /// Healthy replicas that must fail before it is at risk; the volume with fewest goes first.
    pub healthy: usize,
    pub task: Task,
    pub volume: Id,
    /// The node whose replica is the cause.
    pub node: Option<String>,
    pub cause: String,
}

/// Whether so few nodes answer that the fault is probably the auditor's own network: most are
/// gone, and no source and target are left. Grace does not run out meanwhile.
pub fn is_cut_off(nodes: &[Node]) -> bool {
    let answering = nodes.iter().filter(|node| node.reachable()).count();
    answering < 2 && 2 * answering < nodes.len()
}

impl Review<'_> {
    /// The most urgent thing to do first. `rescued` says that a local copy exists.
    pub fn needs(&self, nodes: &[Node], rescued: bool) -> Vec<Need> {
        let mut needs = Vec::from_iter(self.need_to_replace(nodes, rescued));
        for held in &self.held {
            if held.node.reachable() && !self.is_finished(held) {
                needs.extend(self.need_of(held));
            }
        }
        needs
    }

    fn need(&self, task: Task, held: Option<&Held>, cause: &str) -> Need {
        Need {
            healthy: (self.healthy() + 1).saturating_sub(self.volume.needed()),
            task,
            volume: self.volume.id,
            node: held.map(|held| held.node.name.clone()),
            cause: cause.to_owned(),
        }
    }

    fn need_to_replace(&self, nodes: &[Node], rescued: bool) -> Option<Need> {
        let faulty = self
            .held
            .iter()
            .find_map(|held| Some((held, self.fault(held)?)));
        let can_place = self.missing() > 0 && self.can_place(nodes, rescued);

        let awaits_a_round =
            |held: &Held| self.state(held) == State::Unproven && held.evidence.hindrance.is_none();
        let can_prove = faulty.is_some() && self.sound().iter().any(awaits_a_round);

        let is_complete = self.missing() == 0 && self.healthy() >= usize::from(self.volume.copies);
        let can_retire = rescued && is_complete || !self.retirable().is_empty();
        if !(can_place || can_prove || can_retire) {
            return None;
        }

        Some(match faulty {
            Some((held, fault)) => {
                let cause = format!("the replica on {:?} {fault}", held.node.name);
                self.need(Task::Replace, Some(held), &cause)
            }
            None if can_place => {
                self.need(Task::Replace, None, "it has fewer replicas than wanted")
            }
            None => self.need(Task::Replace, None, "it has more copies than wanted"),
        })
    }

    /// Whether there is somewhere to read the volume from, and a node or a reason to rescue it to.
    fn can_place(&self, nodes: &[Node], rescued: bool) -> bool {
        let has_source =
            rescued || self.has_reserve || self.held.iter().any(|held| held.node.reachable());
        let has_failed = self.held.iter().any(|held| held.evidence.is_failed());
        if !has_source || !has_failed && is_cut_off(nodes) {
            return false;
        }

        let has_a_fault = self.held.iter().any(|held| self.fault(held).is_some());
        let is_endangered = self.is_at_risk() && has_a_fault && !rescued;
        is_endangered || nodes.iter().any(|node| self.can_take_one(node))
    }

    fn need_of(&self, held: &Held) -> Option<Need> {
        let evidence = held.evidence;
        let id = held.replica.id;

        // A round that has seen a failure is about to end, and may settle the matter.
        let is_undecided = evidence.round.failures > 0 && evidence.hindrance.is_none();
        if evidence.damaged && !is_undecided {
            let cause = evidence.note.as_deref().unwrap_or("it is damaged");
            return Some(self.need(Task::Mend(id), Some(held), cause));
        }

        let is_low = self.volume.scheme.is_refillable() && evidence.is_low_on_answers();
        is_low.then(|| {
            self.need(
                Task::Refill(id),
                Some(held),
                "its precomputed answers are running out",
            )
        })
    }
}
