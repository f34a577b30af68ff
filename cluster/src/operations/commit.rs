//! The end of a put: enters its version, and makes sure that no other home is freeing what it needs.
//!
//! The gate writes its record and then looks for versions. A put writes its version and then looks
//! for records. So at least one of the two sees the other.

use std::collections::HashSet;

use catalog::{Entry, Tx};
use common::{Error, Result, Version};
use decide::holdings::Authority;
use snapshot::Level;
use wire::{Id, PeerId};

use super::writer::Writer;
use crate::gate::Scope;

fn removed_meanwhile() -> Error {
    Error::failed("nothing was stored: data that this version needs was removed meanwhile")
        .hint("run this again")
}

/// The fewest sound replicas that any volume of the version has. Fails if one has too few, or is
/// about to be freed. The `vanished` replicas do not count.
fn check(tx: &mut Tx, version: &Version, vanished: &HashSet<Id>) -> Result<usize> {
    let mut fewest = usize::MAX;
    for &origin in &version.volumes {
        let serving = tx.lineage(origin)?.into_iter().next();
        let entry = serving.filter(|entry| entry.mark.is_none()).ok_or_else(removed_meanwhile)?;

        let present = || entry.counting().filter(|one| !vanished.contains(&one.replica.id));
        if present().count() < entry.volume.needed() {
            return Err(removed_meanwhile());
        }
        let is_mirror = entry.volume.way.adoption().is_some();
        fewest = fewest.min(present().filter(|one| is_mirror || !one.evidence.is_failed()).count());
    }
    Ok(fewest)
}

impl Writer<'_> {
    /// Enters the version if `outcome` allows, and takes back the new volumes that it does not need.
    pub(super) fn finish(&mut self, outcome: Result<()>) -> Result<()> {
        let confirmed = self.commit(outcome);

        // What an interrupted put leaves is swept like that of one that was killed.
        if !confirmed.as_ref().is_err_and(|error| error.is_interrupted())
            && let Err(error) = self.tidy()
        {
            tracing::debug!("could not take back the volumes that are not needed: {error}");
        }
        confirmed
    }

    fn commit(&mut self, outcome: Result<()>) -> Result<()> {
        outcome?;
        self.enter()?;
        self.confirm()
    }

    fn enter(&mut self) -> Result<()> {
        let version = &self.version;
        self.version.number = self.job.owner.catalog.write(|tx| {
            check(tx, version, &HashSet::new())?;
            tx.add_version(version)
        })?;
        Ok(())
    }

    fn confirm(&mut self) -> Result<()> {
        let owner = self.job.owner;
        let version = &self.version;

        // The nodes that hold older versions are told of this one too.
        let holdings = owner.catalog.read(|tx| tx.holdings(&version.archive))?;
        let replicas = holdings.volumes.values().flat_map(|entry| &entry.replicas);
        let holders = HashSet::<PeerId>::from_iter(replicas.map(|entry| entry.replica.node));
        let gate = owner.gatekeeper.open()?.sparing_the_unreachable()?;
        gate.exchange(|node| holders.contains(&node.id))?;

        let head = holdings.serving(version.head()).into_iter().flat_map(|entry| &entry.replicas);
        if !head.into_iter().any(|entry| gate.has_listed(entry.replica.node)) {
            let message = "the version was stored, and then none of its nodes answered, so another \
                           home may have removed data that it needs";
            return Err(Error::failed(message).hint("run this again"));
        }

        let vanished = gate.unlisted().into_iter().map(|gone| gone.replica).collect();
        let checked = owner.catalog.write(|tx| {
            let checked = check(tx, version, &vanished);
            match checked {
                Ok(_) => self.announce(tx)?,
                Err(_) => tx.mark(version.id, Authority::Outright)?,
            }
            Ok(checked)
        })?;
        self.fewest = checked?.min(self.fewest.into()) as u8;
        Ok(())
    }

    fn announce(&self, tx: &mut Tx) -> Result<()> {
        let Version { archive, number, bytes, .. } = &self.version;
        let size = bytesize::ByteSize(*bytes);
        let scheme = self.layout.scheme;
        let message = format!("stored {archive:?} version {number}, {size}, under {scheme}");
        tx.log(Entry::new(Level::Info, "stored", message).archive(archive))?;

        let Some(lack) = self.version.lack() else { return Ok(()) };
        let message = format!("{archive:?} version {number} {lack}");
        tx.log(Entry::new(Level::Warning, "incomplete", message).archive(archive))
    }

    fn tidy(&self) -> Result<()> {
        let owner = self.job.owner;
        let version = &self.version;

        // A commit whose reply was lost may have entered the version after all, so the catalog decides.
        let kept = owner.catalog.read(|tx| tx.versions(&version.archive))?;
        let needed = HashSet::<&Id>::from_iter(kept.iter().flat_map(|kept| &kept.volumes));
        let spare = Vec::from_iter(self.begun.iter().copied().filter(|id| !needed.contains(id)));
        if spare.is_empty() {
            return Ok(());
        }

        // A node may have the version's record, although it never said so.
        if spare.contains(&version.head()) {
            owner.catalog.write(|tx| tx.mark(version.id, Authority::Outright))?;
        }
        let gate = owner.gatekeeper.open()?.sparing_the_unreachable()?;
        gate.withdraw(&spare, Scope::archive(&version.archive))
    }
}
