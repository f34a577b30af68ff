//! The supervisor's look at the catalog. It is cheap unless something has changed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use catalog::{Entry, Tx, Worker};
use common::Result;
use decide::plan::{Need, is_cut_off};
use decide::schedule::Next;
use decide::{Node, schedule};
use snapshot::{Level, Order};
use wire::{Id, PeerId};

use crate::background;
use crate::owner::Owner;

/// A scan that was merely held up must not put off the next for long.
const LONGEST_REST: Duration = Duration::from_secs(30);

/// A secret number in `[0, 1)`.
pub(super) fn chance() -> f64 {
    por::Stream::new(&por::Seed(wire::random())).unit()
}

/// What one verifier is to look after.
pub(super) struct Assignment {
    pub(super) node: Node,
    pub(super) replicas: Vec<(Id, Next)>,
    /// Those that an operator wants audited now.
    pub(super) ordered: Vec<Id>,
}

pub(super) struct Scan {
    pub(super) assignments: Vec<Assignment>,
    pub(super) needs: Vec<Need>,
    /// The nodes, of all auditors, that could take a replica.
    pub(super) answering: BTreeSet<PeerId>,
    /// An operator wants repairs tried now, however lately they failed.
    pub(super) impatient: bool,
    /// What is waiting to be swept, freed or retired.
    pub(super) chores: BTreeSet<Id>,
}

/// What is remembered from one look to the next.
#[derive(Clone)]
pub(super) struct Watch {
    worker: Worker,
    generation: i64,
    last_order: i64,
    cut_off: bool,
    beaten: Option<Instant>,
    /// This auditor's nodes, where it shares them with others.
    held: Option<Arc<HashSet<PeerId>>>,
    /// No scan comes before the first, and one comes by the second.
    rest: (Instant, Instant),
    /// Looks in a row that found a change.
    changes: u32,
}

impl Watch {
    pub(super) fn begin(owner: &Owner) -> Result<Watch> {
        let (worker, now) =
            (Worker { auditor: true, ..owner.membership.worker()? }, Instant::now());
        let last_order = owner.catalog.write(|tx| {
            tx.enlist(&worker)?;
            tx.watch(Duration::ZERO)?;
            let period = humantime::format_duration(owner.config.period);
            tx.log(Entry::new(
                Level::Info,
                "started",
                format!("the auditor started, with a period of {period}"),
            ))?;
            tx.last_order()
        })?;
        *owner.beaten.lock() = Some(now);
        Ok(Watch {
            worker,
            generation: -1,
            last_order,
            cut_off: false,
            beaten: None,
            held: None,
            rest: (now, now),
            changes: 0,
        })
    }

    /// Has the next look scan, whether or not anything has changed.
    pub(super) fn forget(&mut self) {
        self.generation = -1;
    }

    pub(super) fn look(&mut self, owner: &Owner) -> Result<Option<Scan>> {
        let (started, period) = (Instant::now(), owner.config.period);
        let beat = (period / 4)
            .min(Duration::from_secs(5))
            .min(owner.catalog.lease().map_or(Duration::MAX, |lease| lease / 4));
        if self.beaten.is_none_or(|beaten| started - beaten >= beat) {
            let allowed = if self.cut_off || self.beaten.is_none() {
                Duration::ZERO
            } else {
                2 * beat + Duration::from_secs(1)
            };
            self.beaten = Some(started);
            let held = owner.catalog.write(|tx| {
                tx.enlist(&self.worker)?;
                tx.watch(allowed)?;
                tx.reap()?;
                tx.thin(tx.clock())?;
                owner
                    .catalog
                    .is_shared()
                    .then(|| tx.share_nodes(self.worker.id).map(Arc::new))
                    .transpose()
            })?;
            if held != self.held {
                (self.held, self.generation, self.rest.0) = (held, -1, started);
            }
            *owner.beaten.lock() = Some(started);
        }
        if started < self.rest.0 {
            return Ok(None);
        }
        let scan = owner.catalog.read(|tx| match tx.generation()? {
            generation if generation == self.generation && started < self.rest.1 => Ok(None),
            generation => self.scan(owner, tx).inspect(|_| self.generation = generation).map(Some),
        })?;
        self.changes = if scan.is_some() { self.changes.saturating_add(1) } else { 0 };
        if scan.is_some() {
            // A scan reads the whole fleet. One that never stops changing is scanned ever less
            // often, down to a fortieth of the time.
            self.rest = (
                started + (10 * self.changes.min(4) * started.elapsed()).min(LONGEST_REST),
                started + (period / 8).min(Duration::from_secs(600)),
            );
        }
        Ok(scan)
    }

    fn scan(&mut self, owner: &Owner, tx: &mut Tx) -> Result<Scan> {
        let inventory = tx.inventory()?;
        let orders = tx.orders_after(self.last_order)?;
        let mut chores = background::waiting_chores(&inventory, &owner.transfers.rescue);
        chores.extend(tx.abandoned()?.into_iter().map(|upload| upload.volume));

        self.last_order = orders.last().map_or(self.last_order, |(id, _)| *id);
        self.cut_off = is_cut_off(&inventory.nodes);
        let assign = |node: &Node| {
            (node.id, Assignment { node: node.clone(), replicas: Vec::new(), ordered: Vec::new() })
        };
        let mut assignments: HashMap<PeerId, Assignment> = inventory
            .nodes
            .iter()
            .filter(|node| self.held.as_ref().is_none_or(|held| held.contains(&node.id)))
            .map(assign)
            .collect();
        let mut chances = por::Stream::new(&por::Seed(wire::random()));
        for review in inventory.reviews(&owner.config.policy()) {
            let rules = owner.config.policy().rules(review.volume.scheme, review.volume.geometry);
            for held in &review.held {
                let Some(assignment) = assignments.get_mut(&held.node.id) else { continue };
                assignment.replicas.push((
                    held.replica.id,
                    schedule::next(held.evidence, inventory.now, &rules, 0, chances.unit()),
                ));
                let ordered = orders.iter().any(|(_, order)| match order {
                    Order::AuditNode(name) => *name == held.node.name,
                    Order::AuditArchive(name) => *name == review.volume.archive,
                    _ => false,
                });
                assignment.ordered.extend(ordered.then_some(held.replica.id));
            }
        }
        let impatient = orders
            .iter()
            .any(|(_, order)| matches!(order, Order::RepairArchive(_) | Order::RescueNode(_)));
        Ok(Scan {
            assignments: assignments.into_values().collect(),
            needs: owner.workshop.needs(&inventory),
            answering: inventory
                .nodes
                .iter()
                .filter(|node| node.reachable() && !node.draining)
                .map(|node| node.id)
                .collect(),
            impatient,
            chores,
        })
    }
}
