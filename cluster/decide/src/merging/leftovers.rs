//! Finds what is left of a merge that this catalog cannot finish: another home made it, or it was cut
//! short and the catalog was lost. Such volumes are merged once more, and the oldest bytes win.

use std::collections::{BTreeSet, HashSet};

use proto::Id;

use crate::gate::ground_for;
use crate::holdings::{Holdings, Role, VolumeEntry};

/// Whether a volume has the same bytes as another, and the gate will free neither.
fn is_left_over(holdings: &Holdings, entry: &VolumeEntry) -> bool {
    let has_a_successor = !holdings.successors(&entry.volume).is_empty();
    match holdings.role(entry) {
        Role::Serving => has_a_successor || entry.mark.is_some() && entry.volume.merged.is_some(),
        Role::Superseded => {
            has_a_successor
                && !holdings.is_held(&entry.volume)
                && ground_for(holdings, entry).is_none()
        }
        Role::Stray | Role::Hidden | Role::Unfinished => false,
    }
}

/// Each tangle has some such volumes, and all that serve under the same names. One that is superseded
/// counts only if it `can_go`.
pub(super) fn tangles(
    holdings: &Holdings,
    can_go: impl Fn(&VolumeEntry) -> bool,
) -> Vec<Vec<&VolumeEntry>> {
    let leads = |entry: &&VolumeEntry| {
        holdings
            .serving(entry.volume.origin())
            .is_some_and(|first| first.volume.id == entry.volume.id)
    };
    let serves = |entry: &VolumeEntry| holdings.role(entry) == Role::Serving;
    let is_a_seed =
        |entry: &&VolumeEntry| (serves(entry) || can_go(entry)) && is_left_over(holdings, entry);
    let seeds = Vec::from_iter(holdings.volumes.values().filter(leads).filter(is_a_seed));
    let seed_ids = BTreeSet::from_iter(seeds.iter().map(|entry| entry.volume.id));

    let mut seen: HashSet<Id> = HashSet::new();
    let mut tangles = Vec::new();
    for seed in seeds {
        let mut tangle = Vec::new();
        let mut pending = vec![seed];

        while let Some(entry) = pending.pop() {
            let belongs = serves(entry) || seed_ids.contains(&entry.volume.id);
            if belongs && seen.insert(entry.volume.id) {
                pending.extend(entry.volume.names().flat_map(|name| holdings.having(name)));
                tangle.push(entry);
            }
        }
        tangles.extend((!tangle.is_empty()).then_some(tangle));
    }
    tangles
}
