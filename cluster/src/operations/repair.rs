//! `repair`: the background jobs that the auditor does over time, done once and now.

use std::collections::HashSet;

use catalog::Catalog;
use common::{Job, Result, Throttle};
use decide::merging::Terms;
use decide::plan::{Need, Task};
use decide::policy::Policy;
use snapshot::Incident;
use wire::Id;

use super::versions::{View, require_archive};
use crate::audit::{Challenger, ReplicaAt};
use crate::background::{Merging, perform, tidy_up};
use crate::home::Config;
use crate::keeping::{Absent, Work, keeper};
use crate::reading;
use crate::workshop::Workshop;

#[derive(Clone, Debug, Default)]
pub struct Repair {
    /// Only this archive.
    pub name: Option<String>,
    /// Make the absent files of a mirror again, even if it has moved on.
    pub put_back: bool,
    pub merges: Merges,
}

/// Which merges are done after the repairs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Merges {
    None,
    #[default]
    Due,
    /// Those under `sw-public` too, though a grant may name their volumes.
    AlsoPublic,
}

/// A need that has been tried. A volume that is coded anew inherits those of its origin.
#[derive(PartialEq, Eq, Hash)]
struct Tried {
    origin: Id,
    task: Task,
    healthy: usize,
    cause: String,
}

/// Does every task that the fleet or one archive needs, frees what is waiting to be, merges, and gives the
/// incidents. A task that fails is not tried twice.
pub(crate) fn repair(
    workshop: &Workshop,
    config: &Config,
    job: Job,
    repair: &Repair,
) -> Result<Vec<Incident>> {
    let Workshop {
        transfers,
        challenger,
        gatekeeper,
        membership,
    } = workshop;
    let only = repair.name.as_deref();
    if let Some(name) = only {
        require_archive(&transfers.catalog, name, View::WithRemoved)?;
    }
    membership.worker()?;
    let began = transfers.catalog.read(|tx| Ok(tx.clock()))?;

    let throttle = Throttle::new(&config.repair_bandwidth);
    let throttled = job.throttled(&throttle);

    // What is freed first makes room for the repairs.
    let gate = gatekeeper.open()?;
    gate.exchange(|_| true)?;
    let holdings = transfers.catalog.read(|tx| tx.all_holdings())?;
    reading::resolve_late_versions(reading::work(transfers, job.impatient()), &holdings)?;
    audit_doubtful(
        reading::work(transfers, throttled),
        challenger,
        gate.unlisted(),
        only,
    )?;
    gate.sweep()?;

    let absent = if repair.put_back {
        Absent::PutBack
    } else {
        Absent::Leave
    };
    let mut incidents = meet_needs(workshop, throttled, only, absent)?;

    tidy_up(transfers, gatekeeper, job)?;

    let terms = Terms {
        includes_public: repair.merges == Merges::AlsoPublic,
        settled_before: began,
        ..transfers.policy.merge_terms(began)
    };
    let merging = Merging {
        workshop,
        job: throttled,
        terms,
        keep: config.keep_unfinished,
    };
    if repair.merges != Merges::None {
        incidents.extend(merging.run(only)?);
    }

    gatekeeper
        .open()?
        .sparing_the_unreachable()?
        .exchange(|_| true)?;
    Ok(incidents)
}

/// Audits the replicas that are `unlisted`, and those that their keeper has doubts about.
fn audit_doubtful(
    work: Work,
    challenger: &Challenger,
    unlisted: Vec<ReplicaAt>,
    only: Option<&str>,
) -> Result<()> {
    let inventory = work.transfers.catalog.read(|tx| tx.inventory())?;
    let mut doubtful: HashSet<ReplicaAt> = unlisted.into_iter().collect();

    for review in inventory.reviews_of(only, &work.transfers.policy) {
        for &held in &review.held {
            if keeper(&review.volume.way).reconsider(work, review.volume, held)? {
                doubtful.insert(held.replica.into());
            }
        }
    }

    challenger.audit_all(doubtful)?;
    Ok(())
}

fn meet_needs(
    workshop: &Workshop,
    job: Job,
    only: Option<&str>,
    absent: Absent,
) -> Result<Vec<Incident>> {
    let mut tried = HashSet::new();
    let mut incidents = Vec::new();

    loop {
        let needs = untried_needs(workshop, only, &mut tried)?;
        if needs.is_empty() {
            return Ok(incidents);
        }
        for need in needs {
            incidents.extend(perform(workshop, job, need.volume, need.task, absent)?);
        }
    }
}

/// From now on they count as `tried`.
fn untried_needs(
    workshop: &Workshop,
    only: Option<&str>,
    tried: &mut HashSet<Tried>,
) -> Result<Vec<Need>> {
    let inventory = workshop.transfers.catalog.read(|tx| tx.inventory())?;
    let mut needs = workshop.needs(&inventory);

    needs.retain(|need| {
        let volume = &inventory.holdings.volumes[&need.volume].volume;
        let attempt = Tried {
            origin: volume.origin(),
            task: need.task,
            healthy: need.healthy,
            cause: need.cause.clone(),
        };
        only.is_none_or(|name| name == volume.archive) && tried.insert(attempt)
    });
    Ok(needs)
}

/// Whether some volume, of all archives or `only` of one, lacks a replica or has one that must go.
pub(crate) fn is_short(catalog: &Catalog, policy: &Policy, only: Option<&str>) -> Result<bool> {
    let inventory = catalog.read(|tx| tx.inventory())?;
    Ok(inventory
        .reviews_of(only, policy)
        .any(|review| review.is_short()))
}
