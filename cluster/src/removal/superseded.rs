//! Retires the versions of an adopted folder, once a later one has taken their place.

use std::collections::BTreeMap;

use common::{Job, Result, Version};
use decide::Node;
use decide::gate::Freshness;
use decide::holdings::{Authority, Holdings, VolumeEntry};
use decide::retention::{Quorum, superseding};
use snapshot::{State, Time};
use wire::PeerId;

use super::indexes::StoredIndexes;
use super::marking::{mark_versions, sift};
use crate::gate::Gate;
use crate::transfer::Transfers;

/// For each adopted archive, the version that is to retire those before it. One that is synced leaves
/// that to `adopt`, which has to prune the mirrors first.
pub(crate) fn superseding_versions(holdings: &Holdings) -> Vec<&Version> {
    let mut by_archive: BTreeMap<&str, Vec<&Version>> = BTreeMap::new();
    for version in holdings
        .kept()
        .into_iter()
        .filter(|version| version.adopted)
    {
        by_archive
            .entry(&version.archive)
            .or_default()
            .push(version);
    }
    by_archive
        .values()
        .filter_map(|kept| superseding(kept))
        .filter(|version| !version.synced)
        .collect()
}

pub(crate) fn is_all_healthy(
    holdings: &Holdings,
    nodes: &[Node],
    version: &Version,
    now: Time,
) -> bool {
    let volumes = holdings.holders(version).into_iter();
    let mut replicas = volumes.flat_map(VolumeEntry::counting);
    let is_excused = |id: PeerId| {
        nodes
            .iter()
            .any(|node| node.id == id && node.is_excused(now))
    };
    replicas
        .all(|entry| entry.evidence.state(now) == State::Healthy || is_excused(entry.replica.node))
}

/// In every archive, or `only` in one.
pub(crate) fn retire_all_superseded(
    transfers: &Transfers,
    job: Job,
    gate: &Gate,
    only: Option<&str>,
) -> Result<()> {
    let holdings = transfers.catalog.read(|tx| tx.all_holdings())?;
    for version in superseding_versions(&holdings) {
        if only.is_none_or(|name| name == version.archive) {
            retire_superseded(transfers, job, gate, &version.archive)?;
        }
    }
    Ok(())
}

/// Removes the versions before an adopted one, once every mirror is proven to hold that.
pub(crate) fn retire_superseded(
    transfers: &Transfers,
    job: Job,
    gate: &Gate,
    archive: &str,
) -> Result<()> {
    let catalog = &transfers.catalog;
    let (holdings, now) = catalog.read(|tx| Ok((tx.holdings(archive)?, tx.clock())))?;
    let kept = holdings.kept();
    let Some(newest) = superseding(&kept) else {
        return Ok(());
    };

    // No audit is spent on mirrors that are known to lag.
    if !is_all_healthy(&holdings, &catalog.read(|tx| tx.nodes())?, newest, now) {
        return Ok(());
    }

    let older = kept.iter().filter(|version| version.age() < newest.age());
    let mut doomed = older.map(|version| version.id).collect();
    let indexes = StoredIndexes { transfers, job };
    let is_everywhere = |version: &Version| gate.attests(version, Freshness::is_complete_for_now);
    sift(
        &indexes,
        &holdings,
        &mut doomed,
        Quorum::Newer(1),
        &is_everywhere,
    )?;

    catalog.write(|tx| mark_versions(tx, archive, &doomed, Authority::Conditional))?;
    Ok(())
}
