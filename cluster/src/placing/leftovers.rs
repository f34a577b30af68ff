//! What the interrupted puts of an archive have left, and how much of it can serve.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use archive::storing::StoredFile;
use catalog::{Catalog, Claimant, Resumable};
use common::{Job, Result};
use decide::evidence::Evidence;
use decide::{Located, Volume};
use snapshot::{State, Time};
use wire::Id;

use super::layout::Layout;
use crate::audit::Challenger;
use crate::sealed::file_list;
use crate::transfer::{Holder, Placer, Transfers};

const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Leftovers {
    /// All that were taken over, oldest first.
    pub(crate) inherited: Vec<Id>,
    /// Those that no new volume has followed yet.
    by_label: HashMap<Id, Leftover>,
    /// Those that have all their replicas, and are kept as the new version is to be.
    whole: HashMap<Id, Volume>,
    /// Those of them that files of the new version may lie in.
    pub(crate) lent: HashMap<Id, Volume>,
}

pub(crate) struct Leftover {
    pub(crate) resumable: Resumable,
    pub(crate) holders: Vec<Holder>,
    /// Every replica that was finished is where it should be, and has just passed a round.
    pub(crate) is_sound: bool,
}

impl Leftover {
    pub(crate) fn was_stored(&self) -> bool {
        self.resumable.carries_version || !self.holders.is_empty()
    }
}

fn is_sound(placer: &Placer, located: &Located, evidence: &Evidence) -> bool {
    let keeping = located.volume.keeping();
    let is_wanted = placer
        .nodes
        .iter()
        .any(|node| node.id == located.node.id && !node.draining);
    let is_healthy = evidence.state_on(&located.node, Time::now()) == State::Healthy;

    is_wanted
        && !keeping.is_worthless(evidence)
        && (is_healthy || !keeping.is_audited_before_reuse())
}

/// In a shared catalog a put that was killed looks alive until its lease ends. So this waits until
/// that of any other put of the archive has ended, or has been renewed.
fn await_rivals(catalog: &Catalog, job: Job, claimant: &Claimant) -> Result<()> {
    let leases = || catalog.write(|tx| tx.rival_leases(claimant));
    let at_first = leases()?;
    if at_first.is_empty() {
        return Ok(());
    }

    job.observer
        .note("waiting to see whether another put of this name is still running");
    while leases()?.iter().any(|lease| at_first.contains(lease)) {
        job.shutdown.check()?;
        std::thread::sleep(BETWEEN_LOOKS);
    }
    Ok(())
}

impl Leftovers {
    pub(crate) fn take_over(
        placer: &Placer,
        challenger: &Challenger,
        claimant: &Claimant,
        layout: &Layout,
    ) -> Result<Leftovers> {
        let catalog = &placer.transfers.catalog;
        if catalog.is_shared() {
            await_rivals(catalog, placer.job, claimant)?;
        }
        let taken = catalog.write(|tx| tx.take_over_resumables(claimant))?;

        let mut due = Vec::new();
        for resumable in &taken {
            let mut replicas = catalog.read(|tx| tx.replicas_of(resumable.volume))?;
            replicas.retain(|(located, _)| located.volume.keeping().is_audited_before_reuse());
            due.extend(replicas.iter().map(|(located, _)| located.replica.id));
        }
        challenger.audit_patiently(placer.job, &due)?;

        let mut leftovers = Leftovers::default();
        for resumable in taken {
            let replicas = catalog.read(|tx| tx.replicas_of(resumable.volume))?;
            let holders = replicas.iter().map(|(located, _)| Holder {
                node: located.node.id,
                share: located.replica.share_number(),
            });

            // Some home may be about to free one that is marked.
            let is_marked = catalog.read(|tx| tx.is_marked(resumable.volume))?;
            let leftover = Leftover {
                resumable,
                holders: holders.collect(),
                is_sound: !is_marked
                    && replicas
                        .iter()
                        .all(|(located, evidence)| is_sound(placer, located, evidence)),
            };
            leftovers.add(leftover, layout);
        }
        Ok(leftovers)
    }

    fn add(&mut self, leftover: Leftover, layout: &Layout) {
        let is_complete = leftover.is_sound && leftover.holders.len() >= layout.copies.into();
        if let Some(volume) = &leftover.resumable.read
            && is_complete
            && layout.fits(volume)
        {
            self.whole.insert(volume.id, volume.clone());
        }

        self.inherited.push(leftover.resumable.volume);
        self.by_label.insert(leftover.resumable.label, leftover);
    }

    pub(crate) fn labelled(&self, label: Id) -> Option<&Leftover> {
        self.by_label.get(&label)
    }

    pub(crate) fn take(&mut self, label: Id) -> Option<Leftover> {
        self.by_label.remove(&label)
    }

    /// The files that lie in whole volumes, oldest first.
    pub(crate) fn lend_files(&mut self, transfers: &Transfers) -> Result<Vec<StoredFile>> {
        let mut files = Vec::new();
        for &volume in self
            .inherited
            .iter()
            .filter(|id| self.whole.contains_key(id))
        {
            let sealed = transfers.catalog.read(|tx| tx.resumable_files(volume))?;
            files.extend(
                file_list::open(&transfers.keys.unfinished(volume), &sealed).unwrap_or_default(),
            );
        }

        let named = HashSet::<Id>::from_iter(files.iter().flat_map(StoredFile::volumes));
        self.lent = std::mem::take(&mut self.whole);
        self.lent.retain(|id, _| named.contains(id));
        Ok(files)
    }
}
