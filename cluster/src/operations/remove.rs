//! `rm`, and the retiring of adopted versions. Both only mark what is to go; the gate frees it.

use std::collections::HashSet;
use std::sync::Arc;

use catalog::{Entry, Tx};
use common::{Job, Observer, Result, Throttle, Version};
use decide::gate::Freshness;
use decide::holdings::{Authority, Holdings, Role, VersionEntry, VolumeEntry};
use decide::retention::{Objection, Quorum, Removal, Sifting, Spared, named, superseding};
use serde::Serialize;
use snapshot::{Level, State};
use wire::Id;

use super::indexes::StoredIndexes;
use super::versions::{View, no_such_version};
use crate::gate::{Gate, Scope};
use crate::job::OwnerJob;
use crate::owner::Owner;
use crate::transfer::Transfers;

#[derive(Clone, Debug)]
pub struct Remove {
    pub name: String,
    pub removal: Removal,
    /// Pass the gate, whatever its doubts.
    pub force: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Removed {
    pub versions: Vec<u32>,
    pub freed_bytes: u64,
    /// Why some replicas are still on their nodes. They are freed when that can be done.
    pub pending: Vec<String>,
    /// The versions that were to go, and stay.
    pub kept: Vec<Kept>,
    /// Versions that this catalog learned of only now. They are never removed at first sight.
    pub found: Vec<u32>,
    /// The nodes that make the view partial.
    pub unlisted: Vec<String>,
}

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
        Kept { version: spared.version.number, why }
    }
}

/// Weighs the removal of the `doomed`, and takes out of them those that have to stay.
fn sift(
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
    let versions =
        Vec::from_iter(holdings.versions.iter().filter(is_weighed).map(|one| &one.version));
    let spared = Sifting { versions: &versions, doomed, quorum, restores, indexes }.spared()?;

    doomed.retain(|&id| spared.iter().all(|spared| spared.version.id != id));
    let visible = holdings.kept();
    Ok(spared.iter().filter(|spared| visible.contains(&spared.version)).map(Kept::from).collect())
}

/// Marks the `doomed` versions, and gives the numbers of those that were not hidden yet.
fn mark_versions(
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
            tx.log(Entry::new(Level::Info, "removed", message).archive(archive))?;
            numbers.push(version.number);
        }
    }
    Ok(numbers)
}

/// Lets no doubt hold back what this catalog has dropped of an archive.
fn force_pending(tx: &mut Tx, archive: &str) -> Result<()> {
    let holdings = tx.holdings(archive)?;
    let versions = holdings.versions.iter().map(|entry| (entry.version.id, entry.mark));
    let volumes = holdings.in_role(Role::Hidden).map(|entry| (entry.volume.id, entry.mark));

    for (id, mark) in versions.chain(volumes) {
        let authority = mark.map(|mark| mark.authority);
        if matches!(authority, Some(Authority::Conditional | Authority::Outright)) {
            tx.mark(id, Authority::Forced)?;
        }
    }
    Ok(())
}

/// One run of `rm`.
struct Removing<'a> {
    job: OwnerJob<'a>,
    gate: Gate<'a>,
    request: &'a Remove,
    /// The archive as the user knew it, and as the nodes have shown it to be.
    before: Holdings,
    after: Holdings,
    outcome: Removed,
}

impl Removing<'_> {
    fn remove_versions(&mut self) -> Result<()> {
        let Remove { name, removal, force } = self.request;
        let mut doomed = named(&self.before, *removal);
        if let Removal::AllBut(_) = removal {
            doomed = &doomed & &named(&self.after, *removal);
        }

        let is_new = |version: &&Version| {
            self.before.versions.iter().all(|one| one.version.id != version.id)
        };
        self.outcome.found =
            self.after.kept().into_iter().filter(is_new).map(|one| one.number).collect();

        // Only the removal of the whole archive leaves nothing that would have to be proven.
        let leaves_some = self.before.kept().iter().any(|version| !doomed.contains(&version.id));
        let quorum = match *removal {
            Removal::AllBut(kept) => Some(Quorum::Newer(kept as usize)),
            Removal::Version(_) if leaves_some => Some(Quorum::Cover),
            _ => None,
        };
        let authority = match quorum {
            _ if *force => Authority::Forced,
            None => Authority::Outright,
            Some(quorum) => {
                let restores = |version: &Version| self.gate.attests(version, Freshness::restores);
                self.outcome.kept = sift(
                    &StoredIndexes { transfers: &self.job.owner.transfers, job: self.job.job() },
                    &self.after,
                    &mut doomed,
                    quorum,
                    &restores,
                )?;
                Authority::Conditional
            }
        };

        let catalog = &self.job.owner.catalog;
        self.outcome.versions = catalog.write(|tx| mark_versions(tx, name, &doomed, authority))?;
        Ok(())
    }

    /// One that was found only now may belong to a put that is still running.
    fn remove_strays(&mut self) -> Result<()> {
        let is_stray = |entry: &&VolumeEntry| {
            let is_nameless = self.after.removed_with(&entry.volume).next().is_none();
            let origin = entry.volume.origin();
            let is_needed =
                self.after.kept().iter().any(|version| version.volumes.contains(&origin));
            let is_known = self.before.volumes.contains_key(&entry.volume.id);
            is_known && is_nameless && !is_needed && !entry.unfinished && !entry.is_ours_to_free()
        };
        let strays = Vec::from_iter(self.after.volumes.values().filter(is_stray));
        let mut doomed = Vec::from_iter(strays.iter().map(|entry| entry.volume.id));

        let authority = if self.request.force {
            doomed.extend(self.after.unseen.iter().map(|notice| notice.version));
            Authority::Forced
        } else {
            let doubts = self.doubts_about_strays(!strays.is_empty())?;
            if !doubts.is_empty() {
                self.outcome.pending.extend(doubts);
                return Ok(());
            }
            Authority::Outright
        };
        self.job.owner.catalog.write(|tx| doomed.iter().try_for_each(|&id| tx.mark(id, authority)))
    }

    /// A stray is most likely part of a version that is out of sight, so any sign of one saves it.
    fn doubts_about_strays(&self, has_strays: bool) -> Result<Vec<String>> {
        let mut doubts = Vec::from_iter(self.after.unseen.iter().map(|notice| {
            format!(
                "a version that was stored at {} is on no node that has answered",
                notice.created
            )
        }));

        let nodes = self.job.owner.catalog.read(|tx| tx.nodes())?;
        for node in nodes.iter().filter(|_| has_strays) {
            let sign = match node.unreadable {
                _ if !self.gate.has_listed(node.id) => self.gate.blame(node),
                0 => continue,
                count => format!("{count} replicas on {:?} have no readable manifest", node.name),
            };
            doubts.push(format!(
                "the stray volumes may belong to a version that is out of sight: {sign}"
            ));
        }
        Ok(doubts)
    }

    fn free(&mut self) -> Result<()> {
        let name = &self.request.name;
        let catalog = &self.job.owner.catalog;
        if self.request.force {
            catalog.write(|tx| force_pending(tx, name))?;
        }

        let freed = self.gate.free(Scope::archive(name))?;
        self.outcome.freed_bytes = freed.bytes;
        self.outcome.pending.extend(freed.pending);
        // A version that frees nothing must be recorded as removed all the same.
        self.gate.exchange(|_| true)?;

        let (left, nodes) = catalog.read(|tx| Ok((tx.holdings(name)?, tx.nodes()?)))?;
        let is_newly_dropped = |entry: &&VolumeEntry| {
            let earlier = self.before.volumes.get(&entry.volume.id);
            entry.is_ours_to_free() && !earlier.is_some_and(VolumeEntry::is_ours_to_free)
        };
        let replicas =
            left.in_role(Role::Hidden).filter(is_newly_dropped).flat_map(|one| &one.replicas);
        let holders = HashSet::<_>::from_iter(replicas.map(|entry| entry.replica.node));
        let keeping =
            nodes.iter().filter(|node| node.contact.append_only && holders.contains(&node.id));
        self.outcome
            .pending
            .extend(keeping.map(|node| format!("node {:?} is append-only", node.name)));
        Ok(())
    }
}

impl Owner {
    /// Removes versions, and frees the volumes that no other version needs, as far as the gate allows.
    pub fn remove(self: &Arc<Owner>, request: &Remove, observer: &dyn Observer) -> Result<Removed> {
        let name = &request.name;
        self.require_archive(name, View::WithRemoved)?;
        let before = self.catalog.read(|tx| tx.holdings(name))?;
        if let Removal::Version(number) = request.removal
            && named(&before, request.removal).is_empty()
        {
            return Err(no_such_version(name, number));
        }

        let gate = self.gatekeeper.open()?;
        gate.exchange(|_| true)?;
        let after = self.catalog.read(|tx| tx.holdings(name))?;

        let job = OwnerJob { owner: self, observer, throttle: &Throttle::new(None) };
        let mut removing =
            Removing { job, gate, request, before, after, outcome: Removed::default() };
        removing.remove_versions()?;
        if matches!(request.removal, Removal::Everything | Removal::Strays) {
            removing.remove_strays()?;
        }
        removing.free()?;

        Ok(Removed { unlisted: self.catalog.read(|tx| tx.unlisted_nodes())?, ..removing.outcome })
    }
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
    let Some(newest) = superseding(&kept) else { return Ok(()) };

    // No audit is spent on mirrors that are known to lag.
    let volumes = newest.volumes.iter().filter_map(|&origin| holdings.serving(origin));
    let mut replicas = volumes.flat_map(VolumeEntry::counting);
    if !replicas.all(|entry| entry.evidence.state(now) == State::Healthy) {
        return Ok(());
    }

    let older = kept.iter().filter(|version| version.age() < newest.age());
    let mut doomed = older.map(|version| version.id).collect();
    let is_everywhere = |version: &Version| gate.attests(version, Freshness::is_complete);
    sift(
        &StoredIndexes { transfers, job },
        &holdings,
        &mut doomed,
        Quorum::Newer(1),
        &is_everywhere,
    )?;

    catalog.write(|tx| mark_versions(tx, archive, &doomed, Authority::Conditional))?;
    Ok(())
}
