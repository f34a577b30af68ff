//! Spares the versions that have to stay, and marks the others.

use std::collections::HashSet;

use catalog::{Entry, Tx};
use common::{Result, Version};
use decide::holdings::{Authority, Holdings, VersionEntry};
use decide::retention::{Objection, Quorum, Sifting, Spared};
use serde::Serialize;
use snapshot::{EventKind, Level};
use wire::Id;

use super::indexes::StoredIndexes;

/// A version that was to go, and stays.
#[derive(Clone, Debug, Serialize)]
pub struct Kept {
    pub version: u32,
    pub why: String,
}

impl From<&Spared<'_>> for Kept {
    fn from(spared: &Spared) -> Kept {
        let why = match &spared.objection {
            Objection::Unproven => {
                "too few of the versions that would stay are proven to restore".into()
            }
            Objection::Collapsed => {
                "versions that have collapsed do not count, and too few others would stay".into()
            }
            Objection::IndexUnread => {
                "it may be the last to have a path that a later one skipped".into()
            }
            Objection::LastWith(path) => {
                format!(
                    "it is the last to have {}, which a later one skipped",
                    String::from_utf8_lossy(path)
                )
            }
        };

        Kept {
            version: spared.version.number,
            why,
        }
    }
}

/// Weighs the removal of the `doomed`, and takes out of them those that have to stay.
pub(crate) fn sift(
    indexes: &StoredIndexes,
    holdings: &Holdings,
    doomed: &mut HashSet<Id>,
    quorum: Quorum,
    restores: &dyn Fn(&Version) -> Result<bool>,
) -> Result<Vec<Kept>> {
    let is_weighed = |entry: &&VersionEntry| match entry.mark {
        None => true,
        Some(mark) => mark.authority == Authority::Hearsay && doomed.contains(&entry.version.id),
    };
    let versions = Vec::from_iter(
        holdings
            .versions
            .iter()
            .filter(is_weighed)
            .map(|one| &one.version),
    );
    let spared = Sifting {
        versions: &versions,
        doomed,
        quorum,
        restores,
        indexes,
    }
    .spared()?;

    doomed.retain(|&id| spared.iter().all(|spared| spared.version.id != id));
    let visible = holdings.kept();
    Ok(spared
        .iter()
        .filter(|spared| visible.contains(&spared.version))
        .map(Kept::from)
        .collect())
}

/// Marks the `doomed` versions, and gives the numbers of those that were not hidden yet.
pub(crate) fn mark_versions(
    tx: &mut Tx,
    archive: &str,
    doomed: &HashSet<Id>,
    authority: Authority,
) -> Result<Vec<u32>> {
    let mut numbers = Vec::new();
    for VersionEntry { version, mark } in tx.versions_ever(archive)? {
        if !doomed.contains(&version.id) || mark.is_some_and(|mark| mark.authority >= authority) {
            continue;
        }
        tx.mark(version.id, authority)?;

        if mark.is_none() {
            let message = format!("removed {archive:?} version {}", version.number);
            tx.log(Entry::new(Level::Info, EventKind::Removed, message).archive(archive))?;
            numbers.push(version.number);
        }
    }

    tx.measure(archive)?;
    Ok(numbers)
}
