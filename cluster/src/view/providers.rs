//! Each provider, and what its loss would cost.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use decide::plan::Review;
use snapshot::{Node, Provider};

/// The archives that have a volume which would be lost with a provider, or left short.
#[derive(Default)]
struct Cost<'a> {
    lost: BTreeSet<&'a str>,
    degraded: BTreeSet<&'a str>,
}

pub(super) fn providers(nodes: &[Node], reviews: &[Review]) -> Vec<Provider> {
    let mut costs = costs(reviews);
    let mut providers: BTreeMap<&str, Provider> = BTreeMap::new();

    for node in nodes {
        let provider = providers.entry(&node.provider).or_insert_with(|| {
            let Cost { lost, degraded } = costs.remove(&*node.provider).unwrap_or_default();
            Provider {
                name: node.provider.clone(),
                would_degrade: degraded
                    .difference(&lost)
                    .map(|&name| name.to_owned())
                    .collect(),
                would_lose: lost.into_iter().map(str::to_owned).collect(),
                ..Provider::default()
            }
        });

        provider.nodes += 1;
        provider.stored_bytes += node.stored_bytes;
    }
    providers.into_values().collect()
}

fn costs<'a>(reviews: &[Review<'a>]) -> HashMap<&'a str, Cost<'a>> {
    let mut costs: HashMap<&str, Cost> = HashMap::new();
    for review in reviews {
        for provider in review.held.iter().map(|held| held.node.provider()) {
            let cost = costs.entry(provider).or_default();
            if review.survives_without(provider) {
                cost.degraded.insert(&review.volume.archive);
            } else {
                cost.lost.insert(&review.volume.archive);
            }
        }
    }
    costs
}
