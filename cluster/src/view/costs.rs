//! What volumes cost as they are stored, and what merging them would save.

use catalog::Prospect;
use decide::Volume;
use decide::merging::{Obstacle, Plan};
use decide::policy::Policy;
use por::Geometry;
use por::costs::RoundCosts;
use snapshot::{Archive, Cost, DueMerge};

/// For so many `replicas` of a volume.
pub(super) fn cost(policy: &Policy, volume: &Volume, replicas: usize) -> Cost {
    let challenges = policy.rules(volume.scheme, volume.geometry).round_length();
    let round = RoundCosts::of(volume.scheme, volume.geometry, challenges);
    let rounds = policy.rounds_per_month() * replicas as f64;

    Cost {
        replicas,
        stored_bytes: volume.stored_bytes() * replicas as u64,
        audit_bytes_per_month: (rounds * round.traffic_bytes as f64) as u64,
        store_requests_per_month: (rounds * round.store_requests as f64) as u64,
    }
}

pub(super) fn add_prospect(archive: &mut Archive, prospect: &Prospect, policy: &Policy) {
    let plans = &prospect.outlook.plans;
    archive.unmerged = prospect.outlook.obstacle.as_ref().map(Obstacle::to_string);
    archive.merge = (!plans.is_empty()).then(|| due_merge(plans, policy));
}

fn due_merge(plans: &[Plan], policy: &Policy) -> DueMerge {
    let mut before = Cost::default();
    let mut after = Cost::default();
    for plan in plans {
        for source in &plan.sources {
            before.add(cost(policy, source, source.copies.into()));
        }

        let merged = outcome(plan);
        after.add(cost(policy, &merged, merged.copies.into()));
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
