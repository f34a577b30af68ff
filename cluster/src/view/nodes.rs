//! Each node and each replica, as a snapshot shows it.

use std::cmp::Ordering;
use std::collections::HashSet;

use decide::Node;
use decide::evidence::Hindrance;
use decide::keeping::Held;
use decide::plan::Review;
use decide::policy::Rules;
use por::Scheme;
use snapshot::Time;
use snapshot::{Replica, Round, State};
use wire::Id;

pub(super) fn replica(
    review: &Review,
    held: &Held,
    rules: &Rules,
    in_repair: &HashSet<Id>,
) -> Replica {
    let volume = review.volume;
    let evidence = held.evidence;
    let hindrance = evidence
        .hindrance
        .map(|hindrance| explain(hindrance, volume.scheme));
    let state = match review.state(held) {
        State::Failed | State::Suspect if in_repair.contains(&volume.id) => State::Repairing,
        state => state,
    };

    Replica {
        archive: volume.archive.clone(),
        volume: volume.number,
        node: held.node.name.clone(),
        scheme: volume.scheme.to_string(),
        state,
        challenges: evidence.total.challenges,
        failures: evidence.total.failures,
        epsilon: evidence.epsilon(rules.limit),
        round: Round {
            score: evidence.score,
            certifies_at: rules.wald.lower,
            condemns_at: rules.wald.upper,
        },
        id: held.replica.id.to_string(),
        share: held.replica.share_number(),
        damaged: evidence.damaged,
        stored_bytes: volume.stored_bytes(),
        certified: evidence.certificate.map(|certificate| certificate.at),
        scrubbed: evidence.scrubbed,
        scrubbing: evidence
            .scrub
            .map(|scrub| scrub.blocks as f64 / volume.shape().blocks().max(1) as f64),
        answers_left: volume
            .scheme
            .is_precomputed()
            .then(|| evidence.answers_left()),
        note: evidence.note.clone().or(hindrance.map(str::to_owned)),
    }
}

fn explain(hindrance: Hindrance, scheme: Scheme) -> &'static str {
    match hindrance {
        Hindrance::Unreachable => "the node could not be reached",
        Hindrance::Unavailable => "the node says that its storage is unavailable",
        Hindrance::Late => "the node has not answered a challenge",
        Hindrance::NoAnswers if scheme.is_refillable() => "it needs new precomputed answers",
        Hindrance::NoAnswers => {
            "nothing is left to audit it with; `holdfast repair` places it anew"
        }
        Hindrance::OutOfStep => "the mirror is out of step with its source",
        Hindrance::Moved => "its disk has moved here, and has not been audited since",
    }
}

pub(super) fn node(known: &Node, replicas: &[Replica], now: Time) -> snapshot::Node {
    let worst = nearest_to_its_limit(replicas);
    let if_empty = if known.reachable() {
        State::Unproven
    } else {
        State::Unreachable
    };

    let mut node = snapshot::Node {
        name: known.name.clone(),
        state: replicas
            .iter()
            .map(|replica| replica.state)
            .max()
            .unwrap_or(if_empty),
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
        away_until: known.away_until(now),
        exports: known.setup.exports.iter().map(export).collect(),
        history: Vec::new(),
    };

    // A condemned node does not turn innocent because its replicas were moved away.
    let Some(condemnation) = &known.condemned else {
        return node;
    };
    if replicas.is_empty() {
        node.state = State::Failed;
        node.challenges = condemnation.counts.challenges;
        node.failures = condemnation.counts.failures;
        node.epsilon = condemnation.epsilon;
    } else if node.state == State::Repairing {
        node.state = State::Failed;
    }
    node
}

fn export(export: &wire::Export) -> snapshot::Export {
    snapshot::Export {
        name: export.name.clone(),
        place: export.place.clone(),
        writable: export.writable,
    }
}

/// By the estimate of ε, and then by its upper bound.
fn nearest_to_its_limit(replicas: &[Replica]) -> Option<&Replica> {
    let nearness = |replica: &Replica| {
        let epsilon = replica.epsilon?;
        Some([
            epsilon.estimate / epsilon.limit,
            epsilon.upper / epsilon.limit,
        ])
    };
    replicas.iter().max_by(|a, b| {
        nearness(a)
            .partial_cmp(&nearness(b))
            .unwrap_or(Ordering::Equal)
    })
}
