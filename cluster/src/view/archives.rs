//! Each archive, as a snapshot shows it.

use std::collections::BTreeMap;

use catalog::Prospect;
use common::Version;
use decide::staleness::recency;

use decide::inventory::Inventory;
use decide::plan::Review;
use decide::policy::Policy;
use snapshot::{Archive, ArchiveState, Cost};
use wire::Id;

use super::costs;

/// What is known under one name.
#[derive(Default)]
struct Known<'a> {
    versions: Vec<&'a Version>,
    reviews: Vec<&'a Review<'a>>,
    unseen_versions: usize,
}

pub(super) fn archives(
    inventory: &Inventory,
    reviews: &[Review],
    prospects: &[Prospect],
    policy: &Policy,
) -> Vec<Archive> {
    let holdings = &inventory.holdings;
    let mut by_name: BTreeMap<&str, Known> = BTreeMap::new();
    for version in holdings.kept() {
        by_name
            .entry(&version.archive)
            .or_default()
            .versions
            .push(version);
    }
    for review in reviews {
        by_name
            .entry(&review.volume.archive)
            .or_default()
            .reviews
            .push(review);
    }
    for notice in &holdings.unseen {
        by_name.entry(&notice.archive).or_default().unseen_versions += 1;
    }

    let mut archives = BTreeMap::new();
    for (name, known) in by_name {
        archives.insert(name, archive(name, known, inventory, policy));
    }
    for prospect in prospects {
        if let Some(archive) = archives.get_mut(prospect.archive.as_str()) {
            costs::add_prospect(archive, prospect, &inventory.nodes, policy);
        }
    }
    archives.into_values().collect()
}

fn archive(name: &str, known: Known, inventory: &Inventory, policy: &Policy) -> Archive {
    let holdings = &inventory.holdings;
    let Known {
        versions,
        reviews,
        unseen_versions,
    } = known;
    let is_needed = |review: &&Review| holdings.is_needed(review.volume);
    let (used, strays): (Vec<&Review>, Vec<&Review>) = reviews.iter().copied().partition(is_needed);
    let lacks_a_volume = |version: &&Version| {
        let is_held = |&name: &Id| {
            holdings
                .holder(version, name)
                .is_some_and(|entry| !entry.unfinished)
        };
        !version.volumes.iter().all(is_held)
    };

    let standing = |review: &&Review| review.standing(holdings.volumes[&review.volume.id].lost);
    let mut state = used.iter().map(standing).max().unwrap_or_default();
    let is_in_part =
        versions.iter().any(lacks_a_volume) || versions.is_empty() || unseen_versions > 0;
    if is_in_part {
        state = state.max(ArchiveState::AtRisk);
    }

    let excused = Vec::from_iter(
        inventory
            .nodes
            .iter()
            .filter(|node| node.is_excused(inventory.now.wall)),
    );
    let is_short = matches!(state, ArchiveState::Degraded | ArchiveState::AtRisk);
    let awaits_a_disk =
        is_short && !is_in_part && used.iter().all(|review| review.only_awaits(&excused));

    let volumes = reviews.iter().map(|review| review.volume);
    let newest =
        volumes.max_by_key(|volume| (volume.keeping().describes_its_archive(), volume.number));

    let mut cost = Cost::default();
    for review in &reviews {
        cost.add(costs::cost(
            policy,
            review.volume,
            review.held.iter().map(|held| held.node),
        ));
    }

    let recency = recency(&versions, inventory.now.wall);
    let scrubs = reviews
        .iter()
        .flat_map(|review| &review.held)
        .map(|held| held.evidence.scrubbed);

    Archive {
        name: name.to_owned(),
        bytes: versions.last().map_or(0, |version| version.bytes),
        state,
        awaits_a_disk,
        scheme: newest
            .map(|volume| volume.scheme.to_string())
            .unwrap_or_default(),
        kind: newest.map(|volume| volume.kind()).unwrap_or_default(),
        versions: versions.len(),
        volumes: reviews.len(),
        stray_volumes: strays.len(),
        unseen_versions,
        lack: versions.last().and_then(|version| version.lack()),
        every_seconds: recency.every.map(|every| every.as_secs_f64()),
        last_stored: recency.last_stored,
        stale_from: recency.stale_from,
        stale: recency.is_stale,
        scrubbed: scrubs.min().flatten(),
        cost,
        merge: None,
        unmerged: None,
        parity: None,
    }
}
