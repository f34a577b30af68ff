//! What volumes cost as they are stored, and what merging them would save.

use catalog::Prospect;
use decide::merging::{Obstacle, Plan};
use decide::policy::Policy;
use decide::{Node, Volume};
use por::Geometry;
use por::costs::RoundCosts;
use snapshot::{Archive, Cost, DueMerge};

/// For one replica of a volume on each of these `nodes`.
pub(super) fn cost<'a>(
    policy: &Policy,
    volume: &Volume,
    nodes: impl IntoIterator<Item = &'a Node>,
) -> Cost {
    let challenges = policy.rules(volume.scheme, volume.geometry).round_length();
    let round = RoundCosts::of(volume.scheme, volume.geometry, challenges);
    let a_month = |a_round: u64| (policy.rounds_per_month() * a_round as f64) as u64;

    let mut cost = Cost::default();
    for node in nodes {
        let audit_bytes = if node.address.is_a_place() {
            round.read_bytes
        } else {
            round.traffic_bytes
        };
        cost.add(Cost {
            replicas: 1,
            stored_bytes: volume.stored_bytes(),
            audit_bytes_per_month: a_month(audit_bytes),
            store_requests_per_month: a_month(round.store_requests),
        });
    }
    cost
}

pub(super) fn add_prospect(
    archive: &mut Archive,
    prospect: &Prospect,
    nodes: &[Node],
    policy: &Policy,
) {
    let plans = &prospect.outlook.plans;
    archive.unmerged = prospect.outlook.obstacle.as_ref().map(Obstacle::to_string);
    archive.merge = (!plans.is_empty()).then(|| due_merge(plans, nodes, policy));
}

fn due_merge(plans: &[Plan], nodes: &[Node], policy: &Policy) -> DueMerge {
    let mut before = Cost::default();
    let mut after = Cost::default();
    for plan in plans {
        let holders = || {
            nodes
                .iter()
                .filter(|node| plan.nodes.contains(&node.id))
                .take(plan.sources[0].copies.into())
        };
        for source in &plan.sources {
            before.add(cost(policy, source, holders()));
        }

        let merged = outcome(plan);
        after.add(cost(policy, &merged, holders()));
    }

    let frees_bytes = before.stored_bytes.saturating_sub(after.stored_bytes);
    DueMerge {
        volumes: plans.iter().map(|plan| plan.sources.len()).sum(),
        into: plans.len(),
        upload_bytes: after.stored_bytes,
        frees_bytes: if plans.iter().any(|plan| plan.can_free) {
            frees_bytes
        } else {
            0
        },
        saves_audit_bytes_per_month: before
            .audit_bytes_per_month
            .saturating_sub(after.audit_bytes_per_month),
    }
}

/// A volume like the one that a plan would make.
fn outcome(plan: &Plan) -> Volume {
    let like = &plan.sources[0];
    let bytes = plan.bytes.next_multiple_of(decide::GRAIN);
    Volume {
        geometry: Geometry {
            bytes: like.keeping().replica_bytes(bytes),
            ..like.geometry
        },
        way: like.way.for_data(bytes),
        ..like.clone()
    }
}
