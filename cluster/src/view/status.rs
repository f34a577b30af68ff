//! Turns the catalog into a snapshot.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use catalog::{IncidentRecord, Tx, Worker};
use common::{Result, Version};
use decide::Node;
use decide::evidence::Hindrance;
use decide::holdings::Holdings;
use decide::keeping::Held;
use decide::plan::Review;
use decide::rules::Rules;
use snapshot as view;
use snapshot::{ArchiveState, Outcome, Snapshot, State, Time};
use wire::{Id, PeerId};

use crate::owner::Owner;

const INCIDENTS: u32 = 200;
const CONSOLE_EVENTS: u32 = 500;

impl Owner {
    /// What the catalog knows now.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.catalog.read(|tx| self.picture(tx))
    }

    /// The same with the latest events, and with the history of ε for the nodes that `wanted`
    /// gives a number of rounds for.
    pub fn snapshot_with_history(&self, wanted: &dyn Fn(&str) -> u32) -> Result<Snapshot> {
        self.catalog.read(|tx| {
            let mut snapshot =
                Snapshot { events: tx.events(0, CONSOLE_EVENTS)?, ..self.picture(tx)? };
            for node in snapshot.nodes.iter_mut().filter(|node| wanted(&node.name) > 0) {
                node.history = node
                    .id
                    .parse()
                    .map_or(Ok(Vec::new()), |id| tx.history(id, wanted(&node.name)))?;
            }
            Ok(snapshot)
        })
    }

    fn picture(&self, tx: &mut Tx) -> Result<Snapshot> {
        let (inventory, workers) = (tx.inventory()?, tx.living_workers()?);
        let mut incidents = tx.incidents(Time(i64::MAX), INCIDENTS)?;
        let mut in_repair = HashSet::new();
        for IncidentRecord { incident, volume, worker } in incidents
            .iter_mut()
            .filter(|IncidentRecord { incident, .. }| incident.outcome == Outcome::Running)
        {
            if !workers.iter().any(|living| Some(living.id) == *worker) {
                (incident.outcome, incident.summary) =
                    (Outcome::Unresolved, "the process that was working on it ended".into());
            } else if incident.task != "refill" {
                in_repair.insert(*volume);
            }
        }
        let reviews: Vec<Review> = inventory.reviews(&self.config.policy()).collect();
        let mut by_node: HashMap<PeerId, Vec<view::Replica>> = HashMap::new();
        for review in &reviews {
            let rules = self.config.policy().rules(review.volume.scheme, review.volume.geometry);
            for held in &review.held {
                by_node.entry(held.node.id).or_default().push(replica(
                    review,
                    held,
                    &rules,
                    in_repair.contains(&review.volume.id),
                ));
            }
        }
        let nodes: Vec<view::Node> = inventory
            .nodes
            .iter()
            .map(|known| node(known, by_node.get(&known.id).map_or(&[], Vec::as_slice)))
            .collect();
        let mut replicas: Vec<view::Replica> = by_node.into_values().flatten().collect();
        replicas.sort_unstable_by(|a, b| {
            (&a.archive, a.volume, &a.node, &a.id).cmp(&(&b.archive, b.volume, &b.node, &b.id))
        });
        let auditor = |worker: Worker| {
            Ok(view::Auditor {
                nodes: if self.catalog.is_shared() {
                    tx.nodes_held(worker.id)?.len()
                } else {
                    nodes.len()
                },
                incidents: incidents
                    .iter()
                    .filter(|record| record.worker == Some(worker.id))
                    .count(),
                name: worker.name,
                seen: worker.seen,
            })
        };
        let auditors = workers
            .into_iter()
            .filter(|worker| worker.auditor)
            .map(auditor)
            .collect::<Result<_>>()?;
        Ok(Snapshot {
            time: inventory.now.wall,
            auditors,
            archives: archives(&inventory.holdings, &reviews),
            providers: providers(&nodes, &reviews),
            incidents: incidents
                .into_iter()
                .map(|IncidentRecord { incident, .. }| incident)
                .collect(),
            events: Vec::new(),
            nodes,
            replicas,
        })
    }
}

fn replica(review: &Review, held: &Held, rules: &Rules, in_repair: bool) -> view::Replica {
    let (volume, evidence) = (review.volume, held.evidence);
    let hindrance = evidence.hindrance.map(|hindrance| match hindrance {
        Hindrance::Unreachable => "the node could not be reached",
        Hindrance::Unavailable => "the node says that its storage is unavailable",
        Hindrance::Late => "the node has not answered a challenge",
        Hindrance::NoAnswers if volume.scheme.is_refillable() => "it needs new precomputed answers",
        Hindrance::NoAnswers => {
            "nothing is left to audit it with; `holdfast repair` places it anew"
        }
        Hindrance::OutOfStep => "the mirror is out of step with its source",
        Hindrance::Moved => "its disk has moved here, and has not been audited since",
    });
    view::Replica {
        archive: volume.archive.clone(),
        volume: volume.number,
        node: held.node.name.clone(),
        scheme: volume.scheme.to_string(),
        state: match review.state(held) {
            State::Failed | State::Suspect if in_repair => State::Repairing,
            state => state,
        },
        challenges: evidence.total.challenges,
        failures: evidence.total.failures,
        epsilon: evidence.epsilon(rules.limit),
        round: view::Round {
            score: evidence.score,
            certifies_at: rules.wald.lower,
            condemns_at: rules.wald.upper,
        },
        id: held.replica.id.to_string(),
        share: held.replica.share_number(),
        damaged: evidence.damaged,
        stored_bytes: volume.stored_bytes(),
        certified: evidence.certificate.map(|certificate| certificate.at),
        answers_left: volume.scheme.is_precomputed().then(|| evidence.answers_left()),
        note: evidence.note.clone().or(hindrance.map(str::to_owned)),
    }
}

fn node(known: &Node, replicas: &[view::Replica]) -> view::Node {
    let nearness = |replica: &view::Replica| {
        replica
            .epsilon
            .map(|epsilon| (epsilon.estimate / epsilon.limit, epsilon.upper / epsilon.limit))
    };
    let worst = replicas
        .iter()
        .max_by(|a, b| nearness(a).partial_cmp(&nearness(b)).unwrap_or(std::cmp::Ordering::Equal));
    let mut node = view::Node {
        name: known.name.clone(),
        state: replicas.iter().map(|replica| replica.state).max().unwrap_or(if known.reachable() {
            State::Unproven
        } else {
            State::Unreachable
        }),
        challenges: replicas.iter().map(|replica| replica.challenges).sum(),
        failures: replicas.iter().map(|replica| replica.failures).sum(),
        epsilon: worst.and_then(|replica| replica.epsilon),
        round: worst.map(|replica| replica.round),
        provider: known.provider().to_owned(),
        id: known.id.to_string(),
        address: known.address.to_string(),
        draining: known.draining,
        surveyed: !known.unsurveyed,
        replicas: replicas.len(),
        stored_bytes: replicas.iter().map(|replica| replica.stored_bytes).sum(),
        free_bytes: known.contact.free_bytes,
        last_contact: known.contact.last,
        latency_ms: known.contact.latency_ms,
        trouble: known.contact.trouble.clone(),
        history: Vec::new(),
    };
    // A condemned node does not turn innocent because its replicas were moved away.
    if let Some(condemnation) = &known.condemned
        && (replicas.is_empty() || node.state == State::Repairing)
    {
        node.state = State::Failed;
        if replicas.is_empty() {
            (node.challenges, node.failures, node.epsilon) = (
                condemnation.counts.challenges,
                condemnation.counts.failures,
                condemnation.epsilon,
            );
        }
    }
    node
}

/// What is known under one name.
#[derive(Default)]
struct Named<'a> {
    versions: Vec<&'a Version>,
    reviews: Vec<&'a Review<'a>>,
    unseen_versions: usize,
}

fn archives(holdings: &Holdings, reviews: &[Review]) -> Vec<view::Archive> {
    let mut grouped: BTreeMap<&str, Named> = BTreeMap::new();
    for version in holdings.kept() {
        grouped.entry(&version.archive).or_default().versions.push(version);
    }
    for review in reviews {
        grouped.entry(&review.volume.archive).or_default().reviews.push(review);
    }
    for notice in &holdings.unseen {
        grouped.entry(&notice.archive).or_default().unseen_versions += 1;
    }

    let archive = |(name, Named { versions, reviews, unseen_versions }): (&str, Named)| {
        let needed: HashSet<Id> =
            versions.iter().flat_map(|version| version.volumes.iter().copied()).collect();
        let (used, strays): (Vec<&Review>, Vec<&Review>) =
            reviews.iter().partition(|review| needed.contains(&review.volume.origin()));
        let lacks_some = used.len() < needed.len() || versions.is_empty() || unseen_versions > 0;
        let unseen = lacks_some.then_some(ArchiveState::AtRisk);
        let states =
            used.iter().map(|review| review.standing(holdings.volumes[&review.volume.id].lost));
        let newest = reviews
            .iter()
            .map(|review| review.volume)
            .max_by_key(|volume| (volume.keeping().describes_its_archive(), volume.number));
        view::Archive {
            name: name.to_owned(),
            bytes: versions.last().map_or(0, |version| version.bytes),
            state: states.chain(unseen).max().unwrap_or_default(),
            scheme: newest.map(|volume| volume.scheme.to_string()).unwrap_or_default(),
            kind: newest.map(|volume| volume.kind()).unwrap_or_default(),
            versions: versions.len(),
            volumes: reviews.len(),
            stray_volumes: strays.len(),
            unseen_versions,
            lack: versions.last().and_then(|version| version.lack()),
        }
    };
    grouped.into_iter().map(archive).collect()
}

fn providers(nodes: &[view::Node], reviews: &[Review]) -> Vec<view::Provider> {
    let mut costs: HashMap<&str, (BTreeSet<&str>, BTreeSet<&str>)> = HashMap::new();
    for review in reviews {
        for provider in review.held.iter().map(|held| held.node.provider()) {
            let (lose, degrade) = costs.entry(provider).or_default();
            if review.survives_without(provider) { degrade } else { lose }
                .insert(&review.volume.archive);
        }
    }
    let mut providers: BTreeMap<&str, view::Provider> = BTreeMap::new();
    for node in nodes {
        let provider = providers.entry(&node.provider).or_insert_with(|| {
            let (lose, degrade) = costs.remove(&*node.provider).unwrap_or_default();
            let would_degrade = degrade.difference(&lose).map(|&name| name.to_owned()).collect();
            view::Provider {
                name: node.provider.clone(),
                would_lose: lose.into_iter().map(str::to_owned).collect(),
                would_degrade,
                ..Default::default()
            }
        });
        (provider.nodes, provider.stored_bytes) =
            (provider.nodes + 1, provider.stored_bytes + node.stored_bytes);
    }
    providers.into_values().collect()
}
