//! Turns the catalog into a snapshot.

use std::collections::{HashMap, HashSet};

use archive::spool::Spools;
use catalog::{Catalog, IncidentRecord, Tx, Worker};
use common::Result;
use decide::plan::Review;
use decide::policy::Policy;
use snapshot::{Auditor, Outcome, Replica, Snapshot, SpoolShortage, TaskKind, Time};
use wire::{Id, PeerId};

use super::archives::archives;
use super::nodes::{node, replica};
use super::parity;
use super::providers::providers;

const INCIDENTS: u32 = 200;
const CONSOLE_EVENTS: u32 = 500;

/// What the catalog knows now.
pub(crate) fn snapshot(catalog: &Catalog, policy: &Policy, spools: &Spools) -> Result<Snapshot> {
    catalog.read(|tx| take(catalog, tx, policy, spools))
}

/// The same with the latest events, and with the history of ε for the nodes that `wanted` gives a
/// number of rounds for.
pub(crate) fn snapshot_with_history(
    catalog: &Catalog,
    policy: &Policy,
    spools: &Spools,
    wanted: &dyn Fn(&str) -> u32,
) -> Result<Snapshot> {
    catalog.read(|tx| {
        let mut snapshot = take(catalog, tx, policy, spools)?;
        snapshot.events = tx.events(0, CONSOLE_EVENTS)?;

        for node in &mut snapshot.nodes {
            let rounds = wanted(&node.name);
            if rounds > 0
                && let Ok(id) = node.id.parse()
            {
                node.history = tx.history(id, rounds)?;
            }
        }
        Ok(snapshot)
    })
}

fn take(catalog: &Catalog, tx: &mut Tx, policy: &Policy, spools: &Spools) -> Result<Snapshot> {
    let inventory = tx.inventory()?;
    let workers = tx.living_workers()?;
    let incidents = incidents(tx, &workers)?;
    let reviews: Vec<Review> = inventory.reviews(policy).collect();

    let by_node = replicas_by_node(&reviews, policy, &volumes_in_repair(&incidents));
    let mut nodes = Vec::new();
    for known in &inventory.nodes {
        nodes.push(node(
            known,
            by_node.get(&known.id).map_or(&[], Vec::as_slice),
            inventory.now.wall,
        ));
    }

    let mut replicas: Vec<Replica> = by_node.into_values().flatten().collect();
    replicas.sort_unstable_by(|a, b| {
        (&a.archive, a.volume, &a.node, &a.id).cmp(&(&b.archive, b.volume, &b.node, &b.id))
    });

    let terms = policy.merge_terms(inventory.now.wall);
    let prospects = tx.prospects(&inventory.holdings, &inventory.nodes, terms)?;

    let mut archives = archives(&inventory, &reviews, &prospects, policy);
    parity::add(tx, &inventory.holdings, &mut archives)?;

    let mut auditors = Vec::new();
    for worker in workers.into_iter().filter(|worker| worker.auditor) {
        let held = if catalog.is_shared() {
            tx.nodes_held(worker.id)?.len()
        } else {
            nodes.len()
        };
        auditors.push(Auditor {
            nodes: held,
            incidents: incidents
                .iter()
                .filter(|record| record.worker == Some(worker.id))
                .count(),
            name: worker.name,
            seen: worker.seen,
        });
    }

    Ok(Snapshot {
        time: inventory.now.wall,
        auditors,
        archives,
        providers: providers(&nodes, &reviews),
        incidents: incidents
            .into_iter()
            .map(|record| record.incident)
            .collect(),
        events: Vec::new(),
        unfinished: tx.interrupted_puts()?,
        spool_shortage: spool_shortage(&reviews, spools),
        nodes,
        replicas,
    })
}

/// A repair spools its volume and twice its parity, or up to three times a spread one.
fn spool_shortage(reviews: &[Review], spools: &Spools) -> Option<SpoolShortage> {
    let need = |review: &Review| {
        let tenths = if review.volume.needed() > 1 { 30 } else { 13 };
        review.volume.whole().bytes / 10 * tenths
    };
    let needed_bytes = reviews.iter().map(need).max()?;

    let free_bytes = spools.free_bytes();
    (free_bytes < needed_bytes).then_some(SpoolShortage {
        free_bytes,
        needed_bytes,
    })
}

/// One that none of the `living` workers has is no longer running, whatever its record says.
fn incidents(tx: &mut Tx, living: &[Worker]) -> Result<Vec<IncidentRecord>> {
    let mut records = tx.incidents(Time(i64::MAX), INCIDENTS)?;

    for IncidentRecord {
        incident, worker, ..
    } in &mut records
    {
        let is_orphaned = living.iter().all(|living| Some(living.id) != *worker);
        if incident.outcome == Outcome::Running && is_orphaned {
            incident.outcome = Outcome::Unresolved;
            incident.summary = "the process that was working on it ended".into();
        }
    }
    Ok(records)
}

fn volumes_in_repair(incidents: &[IncidentRecord]) -> HashSet<Id> {
    let is_a_repair = |IncidentRecord { incident, .. }: &&IncidentRecord| {
        incident.outcome == Outcome::Running
            && !matches!(incident.task, TaskKind::Refill | TaskKind::Merge)
    };
    incidents
        .iter()
        .filter(is_a_repair)
        .map(|record| record.volume)
        .collect()
}

fn replicas_by_node(
    reviews: &[Review],
    policy: &Policy,
    in_repair: &HashSet<Id>,
) -> HashMap<PeerId, Vec<Replica>> {
    let mut by_node: HashMap<PeerId, Vec<Replica>> = HashMap::new();
    for review in reviews {
        let rules = policy.rules(review.volume.scheme, review.volume.geometry);
        for held in &review.held {
            let shown = replica(review, held, &rules, in_repair);
            by_node.entry(held.node.id).or_default().push(shown);
        }
    }
    by_node
}
