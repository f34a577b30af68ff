//! What a volume needs done.

use proto::Id;
use snapshot::State;

use super::review::{Held, Review};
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
        let need = |task: Task, held: Option<&Held>, cause: &str| Need {
            healthy: (self.healthy() + 1).saturating_sub(self.volume.needed()),
            task,
            volume: self.volume.id,
            node: held.map(|held| held.node.name.clone()),
            cause: cause.to_owned(),
        };
        let mut needs = Vec::new();
        let faulty = self.held.iter().find_map(|held| Some((held, self.fault(held)?)));
        let failed = self.held.iter().any(|held| held.evidence.is_failed());
        let source =
            rescued || self.has_reserve || self.held.iter().any(|held| held.node.reachable());
        let target = || nodes.iter().any(|node| self.is_open(node, true));
        let endangered = || self.is_at_risk() && faulty.is_some() && !rescued;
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
        for held in self.held.iter().filter(|held| held.node.reachable() && !self.is_finished(held))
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
            } else if self.volume.scheme.is_refillable() && evidence.is_low_on_answers() {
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
