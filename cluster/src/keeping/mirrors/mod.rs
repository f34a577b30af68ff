//! Mirrors: the data is plain files that some other tool keeps in step with a source, and each
//! replica adds only parity and tags.

mod displaced;
mod empty_files;
mod examine;
mod full_proof;
mod inspect;
mod known;
mod members;
mod mend;
mod source;

use archive::index::Members;
use archive::spool::Spool;
use archive::storing::{MemberLimits, Packing};
use common::Result;
use decide::evidence::{Evidence, Hindrance};
use decide::keeping::{Adoption, Held, Site};
use decide::{Located, Volume};
pub(crate) use displaced::keep_displaced;
use examine::OWN_PARTS;
use futures_util::future::BoxFuture;
use por::{Medium, Salvage};
use source::SourceFolder;
use wire::{Id, Member, Mirror, PeerId, limits};

use super::interface::{Audited, Climber, DamagedFile, FileCheck, Keeper, Mending, Sourced, Work};
use super::pooling::Pooling;
use super::setback::Attempt;
use crate::retrieval::{Gaps, IfDamaged, Search};
use crate::transfer::{Errand, PlainMirror, Transfers};

/// What one request can list.
const MEMBERS: MemberLimits = MemberLimits {
    files: limits::MIRROR_FILES,
    name_bytes: limits::MIRROR_NAME_BYTES,
};

impl Keeper for Adoption {
    fn packing(&self, packing: Packing) -> Packing {
        Packing {
            members: Some(MEMBERS),
            ..packing
        }
    }

    /// A block of a lost file may hold the end of another, so no gap is taken on trust.
    fn read<'a>(
        &self,
        transfers: &Transfers,
        search: Search,
        salvage: Salvage<'a>,
    ) -> Result<Box<dyn Climber + 'a>> {
        Pooling::begin(transfers, search, salvage, Gaps::CheckedAnyway)
    }

    /// It takes the whole volume to name the files that a mirror has wrong.
    fn ranged_reading(&self, transfers: &Transfers, volume: &Volume) -> Result<Option<IfDamaged>> {
        let replicas = transfers.catalog.read(|tx| tx.replicas_of(volume.id))?;
        let is_sound = replicas.iter().all(|(_, evidence)| !evidence.damaged);
        Ok(is_sound.then_some(IfDamaged::Stop))
    }

    fn damaged_files(
        &self,
        work: Work,
        volume: &Volume,
        members: &dyn Fn() -> Members,
        right: &dyn Medium,
    ) -> Result<Vec<DamagedFile>> {
        let mut damaged = Vec::new();
        for (located, evidence) in work
            .transfers
            .catalog
            .read(|tx| tx.replicas_of(volume.id))?
        {
            if !evidence.damaged || !located.node.reachable() {
                continue;
            }

            let members = members().list;
            let findings = examine::examine(work, &located, &members, right)?.unwrap_or_default();
            for at in findings.files.into_keys() {
                let node = located.node.name.clone();
                let path = members::name(&members[at]);
                work.job
                    .observer
                    .warn(&format!("damaged on {node:?}: {path}"));
                damaged.push(DamagedFile { node, path });
            }
        }
        Ok(damaged)
    }

    fn check_files<'a>(&'a self, audited: Audited<'a>) -> BoxFuture<'a, FileCheck> {
        Box::pin(inspect::check_files(SourceFolder::of(self), audited))
    }

    fn lacking_empty_files(&self, work: Work, located: &Located) -> Result<Vec<Vec<u8>>> {
        empty_files::lost(self, work, located)
    }

    /// A mirror is in doubt until it has been proven in full, and while it is out of step.
    fn reconsider(&self, work: Work, volume: &Volume, held: Held) -> Result<bool> {
        let Held {
            replica,
            evidence,
            node,
        } = held;
        if !node.reachable() || evidence.proven_in_full && evidence.in_step {
            return Ok(false);
        }

        // It is excused while its source has other bytes than were adopted. Once the source has them
        // again, as when its disk was only away, what the mirror has wrong is damage after all.
        if evidence.proven_in_full && SourceFolder::of(self).still_has(work, volume)? {
            let resume = |evidence: &mut Evidence| evidence.in_step = true;
            work.transfers
                .catalog
                .write(|tx| tx.update_evidence(replica.id, resume))?;
        }
        Ok(true)
    }

    /// Names the files in which the mirror differs from its source.
    fn explain_failed_proof(&self, work: Work, located: &Located) -> Result<()> {
        let Transfers {
            catalog, spools, ..
        } = work.transfers;
        let id = located.replica.id;
        let Some((_, evidence)) = catalog.read(|tx| tx.locate(id))? else {
            return Ok(());
        };
        let has_failed = evidence.damaged || evidence.hindrance == Some(Hindrance::OutOfStep);
        if evidence.proven_blocks.is_none() || !has_failed {
            return Ok(());
        }

        let members = members::of(work, &located.volume)?;
        let data = spools.create()?;
        if !SourceFolder::of(self)
            .read(work, &located.volume, &members, &data)?
            .is_empty()
        {
            return Ok(());
        }
        let Ok(findings) = examine::examine(work, located, &members.list, &data)? else {
            return Ok(());
        };

        if findings.own_parts {
            let write_off = |evidence: &mut Evidence| evidence.write_off(OWN_PARTS);
            return catalog.write(|tx| tx.update_evidence(id, write_off));
        }
        if !findings.files.is_empty() {
            work.job.observer.warn(&format!(
                "your copy and the mirror on {:?} differ in {}; either may be the rotten one, so \
                 check both, and copy the good file over the other",
                located.node.name,
                members::names(findings.files.keys().map(|&at| &members.list[at]))
            ));
        }
        Ok(())
    }

    fn mend(&self, mending: &Mending) -> Attempt<Option<String>> {
        mend::mend(self, mending).map(Some)
    }

    fn take_from_source(&self, work: Work, volume: &Volume, data: &Spool) -> Result<Sourced> {
        let members = members::of(work, volume)?;
        Ok(SourceFolder::of(self)
            .take(work, volume, &members, data)?
            .sourced)
    }

    fn furnish(
        &self,
        errand: &Errand,
        replica: Id,
        members: &[Member],
        data: &dyn Medium,
    ) -> Result<()> {
        let Some(site) = self.site(errand.node.id) else {
            return Ok(());
        };
        let mirror = PlainMirror::new(errand.transfers, errand.job, &errand.node, site);
        members::gaps(members)
            .into_iter()
            .try_for_each(|gap| mirror.put_aside(replica, gap, data))
    }

    fn mirror_on(&self, node: PeerId, members: &[Member]) -> Option<Mirror> {
        let Site { export, folder, .. } = self.site(node)?.clone();
        Some(Mirror {
            export,
            folder,
            members: members.to_vec(),
        })
    }
}
