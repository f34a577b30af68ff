//! `audit`: one round for each replica, now.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use catalog::Catalog;
use common::{Job, Result, Throttle};
use decide::Replica;
use decide::plan::Task;
use snapshot::{Progress, Stage};

use super::versions::{View, require_archive};
use crate::audit::ReplicaAt;
use crate::background::perform;
use crate::home::Config;
use crate::keeping::Absent;
use crate::reading;
use crate::removal::retire_all_superseded;
use crate::survey::{Manner, Surveyor};
use crate::workshop::Workshop;

/// Of every archive, or `only` of one. It changes nothing on any node; a replica with no
/// precomputed answers left is read in full to make more.
pub(crate) fn audit(
    workshop: &Workshop,
    config: &Config,
    job: Job,
    only: Option<&str>,
) -> Result<()> {
    let Workshop {
        transfers,
        gatekeeper,
        ..
    } = workshop;
    let catalog = &transfers.catalog;
    let began = catalog.write(|tx| {
        tx.watch(config.period)?;
        Ok(tx.clock())
    })?;

    // Audits that a timer runs must not outgrow the catalog either.
    while catalog.write(|tx| tx.thin(tx.clock()))? {
        job.shutdown.check()?;
    }

    ask_for_news(catalog, &gatekeeper.surveyor)?;
    if let Some(name) = only {
        require_archive(catalog, name, View::Kept)?;
    }

    let holdings = catalog.read(|tx| tx.all_holdings())?;
    reading::resolve_late_versions(reading::work(transfers, job), &holdings)?;

    let inventory = catalog.read(|tx| tx.inventory())?;
    let held = inventory
        .reviews_of(only, &transfers.policy)
        .flat_map(|review| review.held);
    let replicas = Vec::from_iter(held.map(|held| held.replica));

    let throttle = Throttle::new(&config.repair_bandwidth);
    let job = job.throttled(&throttle);
    run_rounds(workshop, job, &replicas)?;

    let gate = gatekeeper.open_since(began)?.sparing_the_unreachable()?;
    retire_all_superseded(transfers, job, &gate, only)
}

/// A node that has never been listed is waited for, and the others only glanced at.
fn ask_for_news(catalog: &Catalog, surveyor: &Surveyor) -> Result<()> {
    let nodes = catalog.read(|tx| tx.nodes())?;
    let (unlisted, listed): (Vec<_>, Vec<_>) = nodes.into_iter().partition(|node| node.unsurveyed);

    surveyor.survey_all(&unlisted, Manner::Listen)?;
    surveyor.glance(&listed);
    Ok(())
}

/// Those that run out of answers are refilled, and audited again.
fn run_rounds(workshop: &Workshop, job: Job, replicas: &[&Replica]) -> Result<()> {
    let total = replicas.len() as u64;
    let ended = AtomicU64::new(0);
    let count = || {
        let done = (ended.fetch_add(1, Relaxed) + 1).min(total);
        let progress = Progress {
            step: Stage::Audit,
            done,
            total,
            ..Progress::default()
        };
        job.observer.progress(&progress);
    };

    let all = Vec::from_iter(replicas.iter().map(|&replica| ReplicaAt::from(replica)));
    let dry = workshop.challenger.audit_and_count(all, &count)?;

    let mut refilled = Vec::new();
    for &replica in replicas.iter().filter(|replica| dry.contains(&replica.id)) {
        perform(
            workshop,
            job,
            replica.volume,
            Task::Refill(replica.id),
            Absent::Leave,
        )?;
        refilled.push(ReplicaAt::from(replica));
    }
    workshop.challenger.audit_and_count(refilled, &count)?;
    Ok(())
}
