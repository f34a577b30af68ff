//! Under `adopt --sync` a mirror's volume keeps the bytes of files that are gone. Such a volume cannot be
//! merged as it is, so its other files are coded anew with the next version's.

use std::collections::HashSet;

use proto::Id;

use super::grouping::{Item, Rules};
use super::outlook::{ALLOWANCE, LISTABLE};
use super::usage::Live;

/// A volume of the version before, and what the source still has of it.
#[derive(Clone, Copy)]
pub struct Survivor {
    pub id: Id,
    pub length: u64,
    pub live: Live,
}

/// Those that are a quarter dead, and those that the tiers would merge into at most `merged_bytes`.
pub fn to_recode(survivors: &[Survivor], merged_bytes: u64) -> HashSet<Id> {
    let rules = Rules {
        bytes: merged_bytes,
        files: Some(LISTABLE),
        allowance: ALLOWANCE - 1,
        compacts: false,
        has_removals: false,
    };
    let (dead, mut rest): (Vec<Item>, Vec<Item>) = survivors
        .iter()
        .map(|&Survivor { id, length, live }| Item {
            id,
            length,
            live,
            names: 1,
        })
        .partition(|item| 4 * item.live.bytes < 3 * item.length);

    rest.sort_by_key(|item| (item.live.bytes, item.id));
    let merged = rules.too_many(&rest).unwrap_or_default();
    dead.iter().chain(&merged).map(|item| item.id).collect()
}
