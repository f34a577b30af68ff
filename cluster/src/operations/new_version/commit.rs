//! The end of a put: enters its version, and makes sure that no other home is freeing what it needs.
//!
//! The gate writes its record and then looks for versions. A put writes its version and then looks
//! for records. So at least one of the two sees the other.

use std::collections::HashSet;

use catalog::{Catalog, Entry, Tx};
use common::{Awaited, Error, Fault, FleetFault, Footprint, Job, Result, Stake, Version};
use decide::holdings::Authority;
use por::Scheme;
use snapshot::{EventKind, Level};
use wire::{Id, PeerId};

use crate::gate::{Gate, Gatekeeper};

fn removed_meanwhile() -> Error {
    Error::new(
        Fault::Conflict,
        "nothing was stored: data that this version needs was removed meanwhile",
    )
    .hint("run this again")
}

/// The fewest sound replicas that any volume of the version has. Fails if one has too few, or is
/// about to be freed. The `vanished` replicas do not count.
fn check(tx: &mut Tx, version: &Version, vanished: &HashSet<Id>) -> Result<usize> {
    let holdings = tx.holdings(&version.archive)?;
    let holders = holdings
        .all_holders(version)
        .ok_or_else(removed_meanwhile)?;

    let mut fewest = usize::MAX;
    for entry in holders {
        // Mirrors that were merged meanwhile may cover files that this version no longer has.
        let is_as_named = version.volumes.contains(&entry.volume.origin());
        if entry.mark.is_some() || !is_as_named && entry.volume.blocks_in_place() > 0 {
            return Err(removed_meanwhile());
        }

        let present = || {
            entry
                .counting()
                .filter(|one| !vanished.contains(&one.replica.id))
        };
        if present().count() < entry.volume.needed() {
            return Err(removed_meanwhile());
        }

        let keeping = entry.volume.keeping();
        fewest = fewest.min(
            present()
                .filter(|one| !keeping.is_worthless(&one.evidence))
                .count(),
        );
    }
    Ok(fewest)
}

/// Gives the number that the version gets. What it builds on may have been merged meanwhile.
pub(super) fn enter(catalog: &Catalog, version: &Version, footprint: &Footprint) -> Result<u32> {
    catalog.write(|tx| {
        let number = tx.add_version(version)?;
        tx.add_footprint(version, footprint)?;
        tx.resolve_late_versions(&version.archive)?;

        check(tx, version, &HashSet::new())?;
        tx.measure(&version.archive)?;
        Ok(number)
    })
}

/// Looks for records on the nodes. Gives the fewest sound replicas that any volume has.
pub(super) fn confirm(
    gatekeeper: &Gatekeeper,
    job: Job,
    version: &Version,
    scheme: Scheme,
) -> Result<usize> {
    let catalog = &gatekeeper.catalog;

    let gate = exchange_with_holders(gatekeeper, job, version)?;

    // The mark must be committed, so a failed check is no error of the transaction.
    let vanished = gate
        .unlisted()
        .into_iter()
        .map(|gone| gone.replica)
        .collect();
    catalog.write(|tx| {
        let checked = check(tx, version, &vanished);
        match checked {
            Ok(_) => announce(tx, version, scheme)?,
            Err(_) => tx.mark(version.id, Authority::Outright)?,
        }
        Ok(checked)
    })?
}

/// The nodes that hold older versions are told of this one too. One that has its record must answer.
fn exchange_with_holders<'a>(
    gatekeeper: &'a Gatekeeper,
    job: Job,
    version: &Version,
) -> Result<Gate<'a>> {
    let holdings = gatekeeper
        .catalog
        .read(|tx| tx.holdings(&version.archive))?;
    let replicas = holdings.volumes.values().flat_map(|entry| &entry.replicas);
    let holders = HashSet::<PeerId>::from_iter(replicas.map(|entry| entry.replica.node));

    let head = holdings.holder(version, version.head());
    let mut vital = gatekeeper.catalog.read(|tx| tx.nodes())?;
    vital.retain(|node| {
        head.is_some_and(|head| head.replicas.iter().any(|one| one.replica.node == node.id))
    });

    let mut gate = gatekeeper.open()?.sparing_the_unreachable()?;
    loop {
        gate.exchange(|node| holders.contains(&node.id))?;
        if vital.iter().any(|node| gate.has_listed(node.id)) {
            return Ok(gate);
        }

        let awaited = vital.iter().filter_map(|node| {
            let error = gate.trouble_with(node.id).filter(wire::Error::may_pass)?;
            Some(Awaited {
                node: node.name.clone(),
                error,
            })
        });
        if !job.wait_for(&Vec::from_iter(awaited), Stake::TheJob)? {
            let message = "the version was stored, and then none of its nodes answered, so another \
                           home may have removed data that it needs";
            return Err(Error::new(FleetFault::InDoubt, message).hint("run this again"));
        }
        gate = gatekeeper.open()?;
    }
}

fn announce(tx: &mut Tx, version: &Version, scheme: Scheme) -> Result<()> {
    let Version {
        archive,
        number,
        bytes,
        ..
    } = version;
    let size = bytesize::ByteSize(*bytes);
    let message = format!("stored {archive:?} version {number}, {size}, under {scheme}");
    tx.log(Entry::new(Level::Info, EventKind::Stored, message).archive(archive))?;

    let Some(lack) = version.lack() else {
        return Ok(());
    };
    let message = format!("{archive:?} version {number} {lack}");
    tx.log(Entry::new(Level::Warning, EventKind::Incomplete, message).archive(archive))
}
