//! Drives the machine of one incident, a step at a time.

use std::collections::HashMap;

use common::{Job, Result};
use decide::incident;
use decide::incident::{Machine, Situation, Step};
use decide::inventory::Inventory;
use decide::plan::Task;
use snapshot::Incident;
use wire::Id;

use super::journal::Journal;
use super::steps::Executor;
use crate::keeping::Absent;
use crate::transfer::Transfers;
use crate::workshop::Workshop;

/// It holds the claim on its volume. Dropping it blocks, for that writes to the catalog.
pub(crate) struct OpenIncident {
    machine: Box<dyn Machine>,
    journal: Journal,
    executor: Executor,
}

pub(crate) enum Stepped {
    Unfinished(Box<OpenIncident>),
    Closed(Box<Incident>),
}

/// Does one task to its end, and gives its incident. `None` as for [`OpenIncident::open`].
pub(crate) fn perform(
    workshop: &Workshop,
    job: Job,
    volume: Id,
    task: Task,
    absent: Absent,
) -> Result<Option<Incident>> {
    let Some(mut open) = OpenIncident::open(workshop, volume, task, absent)? else {
        return Ok(None);
    };
    loop {
        match open.step(job)? {
            Stepped::Unfinished(same) => open = same,
            Stepped::Closed(incident) => return Ok(Some(*incident)),
        }
    }
}

impl OpenIncident {
    /// `None` if another process has the volume, or if the task is no longer needed.
    pub(crate) fn open(
        workshop: &Workshop,
        volume: Id,
        task: Task,
        absent: Absent,
    ) -> Result<Option<Box<OpenIncident>>> {
        let worker = workshop.membership.worker()?.id;
        let still_needed = |inventory: &Inventory| {
            workshop
                .needs(inventory)
                .into_iter()
                .find(|need| need.task == task)
        };
        let Some(journal) =
            Journal::open(&workshop.transfers.catalog, worker, volume, still_needed)?
        else {
            return Ok(None);
        };

        let executor = Executor::new(workshop.clone(), worker, journal.volume.clone(), absent)?;
        let machine = incident::begin(task, volume);
        Ok(Some(Box::new(OpenIncident {
            machine,
            journal,
            executor,
        })))
    }

    /// Carries out the next step. An error in the step goes to the machine, and in the end into the
    /// incident's summary; this fails only if it cannot be recorded, or if the process is stopping.
    pub(crate) fn step(mut self: Box<Self>, job: Job) -> Result<Stepped> {
        let step = self.decide().unwrap_or_else(|error| {
            self.machine.record(Err(error));
            self.machine.next(None)
        });
        if let Step::Close(outcome) = step {
            let incident = self.journal.close(outcome)?;
            return Ok(Stepped::Closed(Box::new(incident)));
        }

        let observer = self.journal.observer(job.observer);
        let mut job = job;
        job.observer = &observer;

        let subject = self.machine.subject();
        let report = self.executor.carry_out(job, &self.journal, subject, step);
        self.machine.record(report);
        Ok(Stepped::Unfinished(self))
    }

    /// Looks at the volume as it stands now, and asks the machine.
    fn decide(&mut self) -> Result<Step> {
        let Transfers {
            catalog,
            policy,
            rescue,
            ..
        } = &self.executor.workshop.transfers;
        let subject = self.machine.subject();
        let inventory = catalog.read(|tx| tx.inventory_of(subject))?;
        let Some(review) = inventory.reviews(policy).next() else {
            return Ok(self.machine.next(None));
        };

        // This reads the whole fleet, and matters only where a replica is to be placed.
        let stored = match review.missing() {
            0 => HashMap::new(),
            _ => catalog.read(|tx| tx.stored_bytes())?,
        };

        let situation = Situation {
            review,
            nodes: &inventory.nodes,
            stored: &stored,
            is_rescued: rescue.path(subject).exists(),
            is_exposed: catalog.read(|tx| tx.is_exposed(subject))?,
        };
        Ok(self.machine.next(Some(&situation)))
    }
}
