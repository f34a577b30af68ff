//! The rules that name versions for removal.

use std::collections::HashSet;

use common::Version;
use proto::Id;

use super::calendar::Keep;
use crate::holdings::Holdings;

/// What to remove from an archive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Removal {
    Everything,
    Version(u32),
    /// All but so many of the newest versions.
    AllBut(u32),
    /// All but those that a calendar keeps.
    Unscheduled(Keep),
    /// Volumes that belong to no known version.
    Strays,
}

/// The versions that a removal names. Those that only a record hides are among them where they would
/// be without it, so a record never frees anything. A calendar names them all, since only evidence
/// tells which it keeps: see [`Keep::reasons`].
pub fn named(holdings: &Holdings, removal: Removal) -> HashSet<Id> {
    let all = holdings.versions.iter().map(|entry| &entry.version);
    let is_named = |version: &&Version| match removal {
        Removal::Everything | Removal::Unscheduled(_) => true,
        Removal::Strays => false,
        Removal::Version(number) => version.number == number,
        Removal::AllBut(kept) => {
            let oldest_kept = holdings
                .kept()
                .into_iter()
                .rev()
                .nth((kept as usize).saturating_sub(1));
            oldest_kept.is_some_and(|oldest| version.age() < oldest.age())
        }
    };
    all.filter(is_named).map(|version| version.id).collect()
}

/// The newest adopted version that is to retire those before it, if there are any.
pub fn superseding<'a>(kept: &[&'a Version]) -> Option<&'a Version> {
    let newest = kept
        .iter()
        .rposition(|version| !version.is_collapsed())
        .filter(|&at| at > 0)?;
    let version = kept[newest];
    // A release that did not list skipped paths only said that there were some.
    (version.supersedes || version.adopted && version.coverage.skipped > 0).then_some(version)
}
