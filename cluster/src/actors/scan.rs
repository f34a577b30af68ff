//! One reading of the whole catalog, as work for the verifiers and the coordinators.

use std::collections::{BTreeSet, HashMap};

use catalog::Tx;
use common::Result;
use decide::Node;
use decide::inventory::Inventory;
use decide::plan::{Need, is_cut_off};
use decide::policy::Policy;
use decide::schedule;
use decide::schedule::Next;
use por::{Seed, Stream};
use snapshot::Order;
use wire::{Id, PeerId};

use super::parts::AuditorParts;
use super::scrubs::{DueScrub, due_scrubs};
use crate::background::{waiting_chores, waiting_merges};

pub(super) struct Scan {
    pub(super) assignments: Vec<Assignment>,
    pub(super) needs: Vec<Need>,
    /// The nodes, of all auditors, that could take a replica.
    pub(super) answering: BTreeSet<PeerId>,
    /// So many nodes are silent that our own network is the likelier fault.
    pub(super) is_cut_off: bool,
    /// An operator wants repairs tried now, however lately they failed.
    pub(super) is_impatient: bool,
    /// What is waiting to be swept, freed or retired.
    pub(super) chores: BTreeSet<Id>,
    /// What is waiting to be measured or merged.
    pub(super) merges: BTreeSet<Id>,
    pub(super) scrubs: Vec<DueScrub>,
}

/// What one verifier is to look after.
pub(super) struct Assignment {
    pub(super) node: Node,
    /// When each replica is due.
    pub(super) replicas: HashMap<Id, Next>,
    /// Those that an operator wants audited now.
    pub(super) ordered: Vec<Id>,
}

/// Numbers that no node can predict.
pub(super) fn secret_chances() -> Stream {
    Stream::new(&Seed(wire::random()))
}

/// `is_ours` says which nodes this auditor looks after.
pub(super) fn scan(
    tx: &mut Tx,
    parts: &AuditorParts,
    orders: &[Order],
    is_ours: impl Fn(PeerId) -> bool,
) -> Result<Scan> {
    let workshop = &parts.workshop;
    let inventory = tx.inventory()?;
    let mut scrubs = due_scrubs(&inventory, &workshop.transfers.policy, parts.config.scrub);
    scrubs.retain(|scrub| is_ours(scrub.node));

    let mut chores = waiting_chores(&inventory, &workshop.transfers.rescue);
    chores.extend(tx.abandoned()?.into_iter().map(|upload| upload.volume));

    let answering = inventory
        .nodes
        .iter()
        .filter(|node| node.reachable() && !node.draining);
    let wants_repairs =
        |order: &Order| matches!(order, Order::RepairArchive(_) | Order::RescueNode(_));

    Ok(Scan {
        assignments: assign(&inventory, &workshop.transfers.policy, orders, is_ours),
        needs: workshop.needs(&inventory),
        answering: answering.map(|node| node.id).collect(),
        is_cut_off: is_cut_off(&inventory.nodes),
        is_impatient: orders.iter().any(wants_repairs),
        chores,
        scrubs,
        merges: waiting_merges(tx, &inventory, &workshop.transfers.policy)?,
    })
}

fn assign(
    inventory: &Inventory,
    policy: &Policy,
    orders: &[Order],
    is_ours: impl Fn(PeerId) -> bool,
) -> Vec<Assignment> {
    let mut assignments = HashMap::new();
    for node in inventory.nodes.iter().filter(|node| is_ours(node.id)) {
        let empty = Assignment {
            node: node.clone(),
            replicas: HashMap::new(),
            ordered: Vec::new(),
        };
        assignments.insert(node.id, empty);
    }

    let mut chances = secret_chances();
    for review in inventory.reviews(policy) {
        let rules = policy.rules(review.volume.scheme, review.volume.geometry);
        for held in &review.held {
            let Some(assignment) = assignments.get_mut(&held.node.id) else {
                continue;
            };
            let next = schedule::next(held.evidence, inventory.now, &rules, 0, chances.unit());
            assignment.replicas.insert(held.replica.id, next);

            let is_ordered = orders.iter().any(|order| match order {
                Order::AuditNode(name) => *name == held.node.name,
                Order::AuditArchive(name) => *name == review.volume.archive,
                _ => false,
            });
            if is_ordered {
                assignment.ordered.push(held.replica.id);
            }
        }
    }
    assignments.into_values().collect()
}
