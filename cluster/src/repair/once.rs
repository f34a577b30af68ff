//! `audit` and `repair`: what the auditor does over time, done once and now.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use snapshot::{Incident, Progress};

use super::{needs, perform};
use crate::audit::audit_all;
use crate::decide::plan::{Need, Task};
use crate::decide::rules::grace;
use crate::error::Result;
use crate::job::{Observer, Throttle};
use crate::owner::Owner;
use crate::survey;
use crate::volume::rescue;

impl Owner {
    /// One round for each replica, or each of one `archive`. It changes nothing on any node; a
    /// replica with no precomputed answers left is read in full to make more.
    pub fn audit(self: &Arc<Owner>, archive: Option<&str>, observer: &dyn Observer) -> Result<()> {
        let mut nodes =
            self.catalog.write(|tx| tx.watch(self.config.period).and_then(|()| tx.nodes()))?;
        // Audits that a timer runs must not outgrow the catalog either.
        while self.catalog.write(|tx| tx.thin(tx.clock()))? {
            self.go_on()?;
        }
        nodes.retain(|node| node.unsurveyed);
        survey::survey_all(self, &nodes)?;
        archive.map(|name| self.require_archive(name)).transpose()?;
        let inventory = self.catalog.read(|tx| tx.inventory())?;
        let reviews = inventory
            .reviews(grace(&self.config))
            .filter(|review| archive.is_none_or(|name| name == review.volume.archive));
        let held = Vec::from_iter(reviews.flat_map(|review| review.held));
        let (replicas, done) = (
            Vec::from_iter(held.iter().map(|held| (held.node.id, held.replica.id))),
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
        let dry = self.wait(audit_all(self, &replicas, &count))?;
        let (throttle, mut again) = (Throttle::new(self.config.repair_bandwidth), Vec::new());
        for held in held.iter().filter(|held| dry.contains(&held.replica.id)) {
            let task = Task::Refill(held.replica.id);
            perform(
                self,
                &Need {
                    healthy: 0,
                    task,
                    volume: held.replica.volume,
                    node: None,
                    cause: String::new(),
                },
                &throttle,
                observer,
            )?;
            again.push((held.node.id, held.replica.id));
        }
        self.wait(audit_all(self, &again, &count)).map(drop)
    }

    /// Sweeps leftovers, does every task that the fleet or one `archive` needs, and gives the
    /// incidents. A task that fails is not tried twice.
    pub fn repair(
        self: &Arc<Owner>,
        archive: Option<&str>,
        observer: &dyn Observer,
    ) -> Result<Vec<Incident>> {
        archive.map(|name| self.require_archive(name)).transpose()?;
        self.worker()?;
        let nodes = self.catalog.read(|tx| tx.nodes())?;
        let surveys = nodes.iter().zip(survey::survey_all(self, &nodes)?);
        let unlisted = Vec::from_iter(
            surveys.flat_map(|(node, survey)| survey.unlisted.into_iter().map(|id| (node.id, id))),
        );
        self.wait(audit_all(self, &unlisted, &|| {}))?;
        survey::sweep_abandoned(self)?;
        rescue::tidy(self)?;
        let (throttle, mut tried, mut incidents) =
            (Throttle::new(self.config.repair_bandwidth), HashSet::new(), Vec::new());
        loop {
            let inventory = self.catalog.read(|tx| tx.inventory())?;
            let mut needs = needs(self, &inventory);
            needs.retain(|need| {
                let wanted =
                    archive.is_none_or(|name| name == inventory.volumes[&need.volume].archive);
                wanted && tried.insert((need.volume, need.task, need.cause.clone()))
            });
            if needs.is_empty() {
                return Ok(incidents);
            }
            for need in needs {
                incidents.extend(perform(self, &need, &throttle, observer)?);
            }
        }
    }

    /// Whether some volume, of all or of one `archive`, lacks a replica or has one that must go.
    pub fn is_short(&self, archive: Option<&str>) -> Result<bool> {
        let inventory = self.catalog.read(|tx| tx.inventory())?;
        let mut reviews = inventory
            .reviews(grace(&self.config))
            .filter(|review| archive.is_none_or(|name| name == review.volume.archive));
        Ok(reviews.any(|review| review.missing() > 0 || review.sound().len() < review.held.len()))
    }
}
