//! After an adoption: syncs the mirrors, proves them, and retires the versions before.

use catalog::Tx;
use common::{Job, Result, Version};
use decide::Located;
use decide::evidence::Evidence;
use decide::gate::Freshness;
use decide::plan::Task;
use snapshot::{Stage, Time};

use crate::background::perform;
use crate::gate::Scope;
use crate::keeping::{Absent, keeper};
use crate::reading;
use crate::removal::retire_superseded;
use crate::syncing::{Synced, Syncer};
use crate::transfer::PlainMirror;
use crate::workshop::Workshop;

pub(super) fn settle(workshop: &Workshop, job: Job, archive: &str) -> Result<()> {
    let began = workshop.transfers.catalog.read(|tx| Ok(tx.clock()))?;
    let current = prove(workshop, job, archive)?;
    conclude(workshop, job, archive, began, &current, Earlier::Retire)
}

/// The versions before stay until every mirror that is present has been pruned of their files.
pub(super) fn sync_and_settle<'a>(
    workshop: &Workshop,
    syncer: &Syncer<'a>,
    mirrors: &'a [PlainMirror<'a>],
) -> Result<Vec<Synced>> {
    let job = syncer.work.job;
    let archive = &syncer.version.archive;
    let open = |since: Time| {
        workshop
            .gatekeeper
            .open_since(since)?
            .sparing_the_unreachable()
    };
    let clock = || workshop.transfers.catalog.read(|tx| Ok(tx.clock()));

    let halves = syncer.copy(&open(clock()?)?, mirrors)?;
    place_what_is_lacking(workshop, job, syncer.version)?;
    let began = clock()?;
    let current = prove(workshop, job, archive)?;

    // The proof of a large mirror may have outlasted its first rounds.
    let gate = open(began)?;
    gate.attests(syncer.version, Freshness::restores)?;
    let synced = halves
        .into_iter()
        .map(|half| syncer.prune(&gate, half))
        .collect::<Result<Vec<_>>>()?;

    let is_done = synced.iter().all(|mirror| mirror.troubles.is_empty());
    conclude(
        workshop,
        job,
        archive,
        began,
        &current,
        if is_done {
            Earlier::Retire
        } else {
            Earlier::Keep
        },
    )?;
    Ok(synced)
}

#[derive(Clone, Copy, PartialEq)]
enum Earlier {
    Retire,
    Keep,
}

/// A mirror that was away lacks the parity of the files that it has only now been given.
fn place_what_is_lacking(workshop: &Workshop, job: Job, version: &Version) -> Result<()> {
    let inventory = workshop.transfers.catalog.read(|tx| tx.inventory())?;
    let holders = inventory.holdings.holders(version);
    for need in workshop.needs(&inventory) {
        if need.task == Task::Replace && holders.iter().any(|entry| entry.volume.id == need.volume)
        {
            perform(workshop, job, need.volume, need.task, Absent::Leave)?;
        }
    }
    Ok(())
}

/// Gives the replicas of the newest version. If it is whole, the mirrors are about to lose what the
/// others cover, through no fault of theirs.
fn take_over(tx: &mut Tx, archive: &str) -> Result<Vec<Located>> {
    let Some(newest) = tx.versions(archive)?.pop() else {
        return Ok(Vec::new());
    };
    let holdings = tx.holdings(archive)?;
    let holders = holdings.holders(&newest);
    let mut current = Vec::new();

    for entry in holdings
        .volumes
        .values()
        .filter(|entry| holdings.role(entry).is_active())
    {
        let replicas = tx
            .replicas_of(entry.volume.id)?
            .into_iter()
            .map(|(located, _)| located);
        if holders
            .iter()
            .any(|holder| holder.volume.id == entry.volume.id)
        {
            for located in replicas {
                // The source has just been seen to hold these bytes.
                let resume = |evidence: &mut Evidence| evidence.in_step |= evidence.proven_in_full;
                tx.update_evidence(located.replica.id, resume)?;
                current.push(located);
            }
        } else if newest.supersedes {
            for outdated in replicas {
                tx.update_evidence(outdated.replica.id, |evidence| evidence.in_step = false)?;
            }
        }
    }
    Ok(current)
}

fn prove(workshop: &Workshop, job: Job, archive: &str) -> Result<Vec<Located>> {
    let Workshop {
        transfers,
        challenger,
        ..
    } = workshop;
    let current = transfers.catalog.write(|tx| take_over(tx, archive))?;

    // The first visit to a mirror proves it in full.
    job.begin(Stage::Prove, 0);
    let replicas = Vec::from_iter(current.iter().map(|located| located.replica.id));
    challenger.audit_patiently(job, &replicas)?;
    for located in &current {
        keeper(&located.volume.way).explain_failed_proof(reading::work(transfers, job), located)?;
    }
    Ok(current)
}

fn conclude(
    workshop: &Workshop,
    job: Job,
    archive: &str,
    began: Time,
    current: &[Located],
    earlier: Earlier,
) -> Result<()> {
    let gate = workshop
        .gatekeeper
        .open_since(began)?
        .sparing_the_unreachable()?;
    if earlier == Earlier::Retire {
        retire_superseded(&workshop.transfers, job, &gate, archive)?;
    }
    for reason in gate.free(Scope::archive(archive))?.pending {
        job.observer.warn(&reason);
    }

    // The proofs must outlive this catalog.
    gate.exchange(|node| current.iter().any(|located| located.node.id == node.id))
}
