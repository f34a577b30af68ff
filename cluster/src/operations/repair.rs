//! `audit` and `repair`: what the auditor does over time, done once and now.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use common::{Job, Observer, Result, Throttle};
use decide::plan::Task;
use snapshot::{Incident, Progress};

use super::versions::View;
use crate::audit::ReplicaAt;
use crate::background::chores::{retire_adoptions, tidy_up};
use crate::background::perform;
use crate::job::OwnerJob;
use crate::keeping::Absent;
use crate::owner::Owner;
use crate::survey::Manner;

#[derive(Clone, Debug, Default)]
pub struct Repair {
    /// Only this archive.
    pub name: Option<String>,
    /// Make the absent files of a mirror again, even if it has moved on.
    pub put_back: bool,
}

impl Owner {
    /// One round for each replica, or each of one `archive`. It changes nothing on any node; a
    /// replica with no precomputed answers left is read in full to make more.
    pub fn audit(self: &Arc<Owner>, archive: Option<&str>, observer: &dyn Observer) -> Result<()> {
        let began = self.catalog.write(|tx| {
            tx.watch(self.config.period)?;
            Ok(tx.clock())
        })?;
        // Audits that a timer runs must not outgrow the catalog either.
        while self.catalog.write(|tx| tx.thin(tx.clock()))? {
            self.shutdown.check()?;
        }

        let nodes = self.catalog.read(|tx| tx.nodes())?;
        let (unlisted, listed): (Vec<_>, Vec<_>) =
            nodes.into_iter().partition(|node| node.unsurveyed);
        self.surveyor.survey_all(&unlisted, Manner::Listen)?;
        self.surveyor.glance(&listed);
        archive.map(|name| self.require_archive(name, View::Kept)).transpose()?;

        let inventory = self.catalog.read(|tx| tx.inventory())?;
        let reviews = inventory
            .reviews(&self.config.policy())
            .filter(|review| archive.is_none_or(|name| name == review.volume.archive));
        let held = Vec::from_iter(reviews.flat_map(|review| review.held));
        let (replicas, done) = (
            Vec::from_iter(
                held.iter().map(|held| ReplicaAt { node: held.node.id, replica: held.replica.id }),
            ),
            AtomicU64::new(0),
        );
        let count = || {
            let (done, total) = (done.fetch_add(1, Relaxed) + 1, replicas.len() as u64);
            observer.progress(&Progress {
                step: "audit".into(),
                done: done.min(total),
                total,
                ..Progress::default()
            });
        };
        let dry = self.challenger.audit_and_count(replicas.clone(), &count)?;
        let (throttle, mut again) = (Throttle::new(self.config.repair_bandwidth), Vec::new());
        for held in held.iter().filter(|held| dry.contains(&held.replica.id)) {
            perform(
                &self.workshop,
                Job::new(observer, &self.shutdown).throttled(&throttle),
                held.replica.volume,
                Task::Refill(held.replica.id),
                Absent::Leave,
            )?;
            again.push(ReplicaAt { node: held.node.id, replica: held.replica.id });
        }
        self.challenger.audit_and_count(again.clone(), &count)?;

        let job = OwnerJob { owner: self, observer, throttle: &throttle };
        retire_adoptions(
            job,
            &self.gatekeeper.open_since(began)?.sparing_the_unreachable()?,
            archive,
        )
    }

    /// Does every task that the fleet or one archive needs, frees what is waiting to be, and gives
    /// the incidents. A task that fails is not tried twice.
    pub fn repair(
        self: &Arc<Owner>,
        repair: &Repair,
        observer: &dyn Observer,
    ) -> Result<Vec<Incident>> {
        let archive = repair.name.as_deref();
        archive.map(|name| self.require_archive(name, View::WithRemoved)).transpose()?;
        self.membership.worker()?;

        let throttle = &Throttle::new(self.config.repair_bandwidth);
        let job = OwnerJob { owner: self, observer, throttle };

        // What is freed first makes room for the repairs.
        let gate = self.gatekeeper.open()?;
        gate.exchange(|_| true)?;
        self.audit_doubtful(job, gate.unlisted(), archive)?;
        gate.sweep()?;

        let absent = if repair.put_back { Absent::PutBack } else { Absent::Leave };
        let incidents = self.meet_needs(job, archive, absent)?;

        tidy_up(self, observer)?;
        self.gatekeeper.open()?.sparing_the_unreachable()?.exchange(|_| true)?;
        Ok(incidents)
    }

    /// Audits the replicas that are `unlisted`, and the mirrors that were never proven in full or
    /// have fallen out of step.
    fn audit_doubtful(
        &self,
        job: OwnerJob,
        unlisted: Vec<ReplicaAt>,
        archive: Option<&str>,
    ) -> Result<()> {
        let inventory = self.catalog.read(|tx| tx.inventory())?;
        let work = crate::reading::work(&self.transfers, job.job());
        let mut doubtful = HashSet::<_>::from_iter(unlisted);
        for review in inventory
            .reviews(&self.config.policy())
            .filter(|review| archive.is_none_or(|name| name == review.volume.archive))
        {
            for &held in &review.held {
                if crate::keeping::keeper(&review.volume.way).reconsider(
                    work,
                    review.volume,
                    held,
                )? {
                    doubtful.insert(ReplicaAt { node: held.node.id, replica: held.replica.id });
                }
            }
        }
        self.challenger.audit_all(Vec::from_iter(doubtful))?;
        Ok(())
    }

    fn meet_needs(
        &self,
        job: OwnerJob,
        archive: Option<&str>,
        absent: Absent,
    ) -> Result<Vec<Incident>> {
        let mut tried = HashSet::new();
        let mut incidents = Vec::new();
        loop {
            let inventory = self.catalog.read(|tx| tx.inventory())?;
            let mut needs = self.workshop.needs(&inventory);
            // A volume that is coded anew inherits the tasks that were tried, so this loop ends.
            needs.retain(|need| {
                let volume = &inventory.holdings.volumes[&need.volume].volume;
                let wanted = archive.is_none_or(|name| name == volume.archive);
                wanted
                    && tried.insert((volume.origin(), need.task, need.healthy, need.cause.clone()))
            });
            if needs.is_empty() {
                return Ok(incidents);
            }
            for need in needs {
                incidents.extend(perform(
                    &self.workshop,
                    job.job(),
                    need.volume,
                    need.task,
                    absent,
                )?);
            }
        }
    }

    /// Whether some volume, of all or of one `archive`, lacks a replica or has one that must go.
    pub fn is_short(&self, archive: Option<&str>) -> Result<bool> {
        let inventory = self.catalog.read(|tx| tx.inventory())?;
        let mut reviews = inventory
            .reviews(&self.config.policy())
            .filter(|review| archive.is_none_or(|name| name == review.volume.archive));
        Ok(reviews.any(|review| review.is_short()))
    }
}
