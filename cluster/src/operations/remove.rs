//! `rm`. It only marks what is to go; the gate frees it.

use std::collections::HashSet;

use catalog::{Catalog, Tx};
use common::{Job, Result, Version};
use decide::gate::Freshness;
use decide::holdings::{Authority, Holdings, Role, VolumeEntry};
use decide::retention::{Calendar, Keep, Quorum, Removal, named};
use serde::Serialize;
use wire::Id;

use super::versions::{View, no_such_version, require_archive};
use crate::gate::{Gate, Gatekeeper, Scope};
use crate::removal::{Kept, StoredIndexes, mark_versions, sift};
use crate::transfer::Transfers;

#[derive(Clone, Debug)]
pub struct Remove {
    pub name: String,
    pub removal: Removal,
    /// Pass the gate, whatever its doubts.
    pub force: bool,
    /// Say what would go, and remove nothing.
    pub dry_run: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Removed {
    pub versions: Vec<u32>,
    pub freed_bytes: u64,
    /// Why some replicas are still on their nodes. They are freed when that can be done.
    pub pending: Vec<String>,
    /// The nodes whose buckets keep what was deleted. Those bytes do not count as freed.
    pub versioned: Vec<String>,
    /// The versions that were to go, and stay.
    pub kept: Vec<Kept>,
    /// Versions that this catalog learned of only now. They are never removed at first sight.
    pub found: Vec<u32>,
    /// The nodes that make the view partial.
    pub unlisted: Vec<String>,
    /// Under a calendar: the versions that it keeps, each with the rule that does.
    pub scheduled: Vec<Kept>,
    /// Nothing was removed. `versions` and `freed_bytes` say what would be.
    pub dry_run: bool,
}

/// One run of `rm`.
struct Removing<'a> {
    catalog: &'a Catalog,
    indexes: StoredIndexes<'a>,
    gate: Gate<'a>,
    request: &'a Remove,
    /// The archive as the user knew it, and as the nodes have shown it to be.
    before: Holdings,
    after: Holdings,
    outcome: Removed,
}

/// The versions that are to go, and on whose word.
struct Verdict {
    doomed: HashSet<Id>,
    authority: Authority,
}

/// Removes versions, and frees the volumes that no other version needs, as far as the gate allows.
pub(crate) fn remove(
    transfers: &Transfers,
    gatekeeper: &Gatekeeper,
    job: Job,
    request: &Remove,
) -> Result<Removed> {
    let catalog = &transfers.catalog;
    let name = &request.name;
    let takes_leftovers = matches!(request.removal, Removal::Everything | Removal::Strays);
    let had_leftovers =
        takes_leftovers && !request.dry_run && catalog.write(|tx| tx.abandon_resumables(name))?;
    if !had_leftovers {
        require_archive(catalog, name, View::WithRemoved)?;
    }

    let before = catalog.read(|tx| tx.holdings(name))?;
    if let Removal::Version(number) = request.removal
        && named(&before, request.removal).is_empty()
    {
        return Err(no_such_version(name, number));
    }

    let gate = gatekeeper.open()?;
    gate.exchange(|_| true)?;
    let mut removing = Removing {
        catalog,
        indexes: StoredIndexes { transfers, job },
        gate,
        request,
        before,
        after: catalog.read(|tx| tx.holdings(name))?,
        outcome: Removed::default(),
    };

    let verdict = removing.judge()?;
    if request.dry_run {
        removing.foretell(&verdict.doomed);
    } else {
        removing.outcome.versions =
            catalog.write(|tx| mark_versions(tx, name, &verdict.doomed, verdict.authority))?;
        if matches!(request.removal, Removal::Version(_)) {
            catalog.write(|tx| {
                verdict
                    .doomed
                    .iter()
                    .try_for_each(|&id| tx.release_hold(id))
            })?;
        }
        if takes_leftovers {
            removing.remove_strays()?;
        }
        if had_leftovers {
            removing.remove_leftovers()?;
        }
        removing.free()?;
    }

    let unlisted = catalog.read(|tx| tx.unlisted_nodes())?;
    Ok(Removed {
        unlisted,
        ..removing.outcome
    })
}

impl Removing<'_> {
    fn judge(&mut self) -> Result<Verdict> {
        let Remove { removal, force, .. } = self.request;
        let mut doomed = named(&self.before, *removal);
        match removal {
            // A rule that counts versions must also hold among those that the nodes have shown.
            Removal::AllBut(_) => doomed = &doomed & &named(&self.after, *removal),
            Removal::Unscheduled(keep) => self.spare_scheduled(keep, &mut doomed)?,
            Removal::Version(_) | Removal::Everything | Removal::Strays => {}
        }

        let is_new = |version: &&Version| {
            self.before
                .versions
                .iter()
                .all(|one| one.version.id != version.id)
        };
        self.outcome.found = self
            .after
            .kept()
            .into_iter()
            .filter(is_new)
            .map(|one| one.number)
            .collect();

        let authority = match self.quorum(&doomed) {
            _ if *force => Authority::Forced,
            None => Authority::Outright,
            Some(quorum) => {
                let restores = |version: &Version| self.gate.attests(version, Freshness::restores);
                self.outcome.kept =
                    sift(&self.indexes, &self.after, &mut doomed, quorum, &restores)?;
                Authority::Conditional
            }
        };

        Ok(Verdict { doomed, authority })
    }

    /// A calendar must hold among the versions that the user knew, and among those that the nodes
    /// have shown.
    fn spare_scheduled(&mut self, keep: &Keep, doomed: &mut HashSet<Id>) -> Result<()> {
        let calendar = Calendar {
            now: self.catalog.read(|tx| Ok(tx.clock()))?,
            zone: chrono::Local,
        };
        let restores = |version: &Version| {
            Ok(self.request.force || self.gate.attests(version, Freshness::restores)?)
        };

        let mut reasons = keep.reasons(&self.before, &calendar, &restores)?;
        reasons.extend(keep.reasons(&self.after, &calendar, &restores)?);
        doomed.retain(|id| !reasons.contains_key(id));

        for version in self.after.kept() {
            if let Some(&rule) = reasons.get(&version.id) {
                self.outcome.scheduled.push(Kept {
                    version: version.number,
                    why: rule.into(),
                });
            }
        }
        Ok(())
    }

    /// What the removal would free, if the gate had no doubt.
    fn foretell(&mut self, doomed: &HashSet<Id>) {
        let (going, staying): (Vec<&Version>, Vec<&Version>) = self
            .after
            .kept()
            .into_iter()
            .partition(|version| doomed.contains(&version.id));
        let needed = HashSet::<&Id>::from_iter(staying.iter().flat_map(|version| &version.volumes));
        let takes_strays = matches!(self.request.removal, Removal::Everything | Removal::Strays);

        for entry in self.after.volumes.values() {
            let would_go = match self.after.role(entry) {
                Role::Serving | Role::Superseded => {
                    !entry.volume.names().any(|name| needed.contains(&name))
                }
                Role::Hidden => {
                    entry.is_ours_to_free()
                        || self
                            .after
                            .removed_with(&entry.volume)
                            .any(|(version, _)| doomed.contains(&version.id))
                }
                Role::Stray => takes_strays,
                Role::Unfinished => false,
            };
            if would_go {
                self.outcome.freed_bytes +=
                    entry.volume.stored_bytes() * entry.replicas.len() as u64;
            }
        }

        self.outcome.versions = going.iter().map(|version| version.number).collect();
        self.outcome.dry_run = true;
    }

    /// Only the removal of the whole archive leaves nothing that would have to be proven.
    fn quorum(&self, doomed: &HashSet<Id>) -> Option<Quorum> {
        let leaves_some = self
            .before
            .kept()
            .iter()
            .any(|version| !doomed.contains(&version.id));
        match self.request.removal {
            Removal::AllBut(kept) => Some(Quorum::Newer(kept as usize)),
            Removal::Unscheduled(keep) => Some(Quorum::Newer(keep.last.max(1) as usize)),
            Removal::Version(_) if leaves_some => Some(Quorum::Cover),
            Removal::Version(_) | Removal::Everything | Removal::Strays => None,
        }
    }

    /// One that was found only now may belong to a put that is still running.
    fn remove_strays(&mut self) -> Result<()> {
        let is_stray = |entry: &&VolumeEntry| {
            let is_nameless = self.after.removed_with(&entry.volume).next().is_none();
            let is_needed = self.after.is_needed(&entry.volume)
                || !self.after.successors(&entry.volume).is_empty();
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

        self.catalog
            .write(|tx| doomed.iter().try_for_each(|&id| tx.mark(id, authority)))
    }

    /// A stray is most likely part of a version that is out of sight, so any sign of one saves it.
    fn doubts_about_strays(&self, has_strays: bool) -> Result<Vec<String>> {
        let mut doubts = Vec::from_iter(self.after.unseen.iter().map(|notice| {
            format!(
                "a version that was stored at {} is on no node that has answered",
                notice.created
            )
        }));

        let nodes = self.catalog.read(|tx| tx.nodes())?;
        for node in nodes.iter().filter(|_| has_strays) {
            let sign = match node.unreadable {
                _ if !self.gate.has_listed(node.id) => self.gate.blame(node),
                0 => continue,
                count => format!(
                    "{count} replicas on {:?} have no readable manifest",
                    node.name
                ),
            };
            doubts.push(format!(
                "the stray volumes may belong to a version that is out of sight: {sign}"
            ));
        }
        Ok(doubts)
    }

    fn remove_leftovers(&mut self) -> Result<()> {
        self.gate.drop_abandoned()?;

        if !self.catalog.read(|tx| tx.abandoned())?.is_empty() {
            let why = "a node that holds part of an interrupted put did not answer";
            self.outcome.pending.push(why.into());
        }
        Ok(())
    }

    fn free(&mut self) -> Result<()> {
        let name = &self.request.name;
        let catalog = self.catalog;
        if self.request.force {
            catalog.write(|tx| force_pending(tx, name))?;
        }

        let freed = self.gate.free(Scope::archive(name))?;
        self.outcome.freed_bytes = freed.bytes;
        self.outcome.pending.extend(freed.pending);
        self.outcome.versioned.extend(freed.versioned);
        // A version that frees nothing must be recorded as removed all the same.
        self.gate.exchange(|_| true)?;

        self.name_append_only_holders()
    }

    /// They keep what has just been dropped.
    fn name_append_only_holders(&mut self) -> Result<()> {
        let left = self.catalog.read(|tx| tx.holdings(&self.request.name))?;
        let is_newly_dropped = |entry: &&VolumeEntry| {
            let earlier = self.before.volumes.get(&entry.volume.id);
            entry.is_ours_to_free() && !earlier.is_some_and(VolumeEntry::is_ours_to_free)
        };
        let dropped = left.in_role(Role::Hidden).filter(is_newly_dropped);
        let replicas = dropped.flat_map(|entry| &entry.replicas);
        let holders: HashSet<_> = replicas.map(|entry| entry.replica.node).collect();

        for node in self.catalog.read(|tx| tx.nodes())? {
            if node.contact.append_only && holders.contains(&node.id) {
                self.outcome
                    .pending
                    .push(format!("node {:?} is append-only", node.name));
            }
        }
        Ok(())
    }
}

/// Lets no doubt hold back what this catalog has dropped of an archive.
fn force_pending(tx: &mut Tx, archive: &str) -> Result<()> {
    let holdings = tx.holdings(archive)?;
    let versions = holdings
        .versions
        .iter()
        .map(|entry| (entry.version.id, entry.mark));
    let volumes = holdings
        .in_role(Role::Hidden)
        .map(|entry| (entry.volume.id, entry.mark));

    for (id, mark) in versions.chain(volumes) {
        let authority = mark.map(|mark| mark.authority);
        if matches!(
            authority,
            Some(Authority::Conditional | Authority::Outright)
        ) {
            tx.mark(id, Authority::Forced)?;
        }
    }
    Ok(())
}
