//! Merges and compacts. `decide::merging` says which volumes; `compose` makes one of them in the spool,
//! `place` has it stored and certified, and the gate frees what it was made of.

mod compose;
mod place;

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use bytesize::ByteSize;
use catalog::{Prospect, Tx};
use common::{Job, Result};
use decide::inventory::Inventory;
use decide::merging::{Cause, Plan, Terms, needs_measuring};
use decide::policy::Policy;
use snapshot::{Incident, Outcome};
use wire::Id;

use super::journal::Journal;
use crate::gate::Scope;
use crate::reading;
use crate::workshop::Workshop;

/// The spool holds the new volume, one of the old ones, and the parity of both.
const SPOOL_FIFTHS: u64 = 2;

/// One pass over the archives.
pub(crate) struct Merging<'a> {
    pub(crate) workshop: &'a Workshop,
    pub(crate) job: Job<'a>,
    pub(crate) terms: Terms,
    /// How long an upload that was cut short waits for the next pass.
    pub(crate) keep: Duration,
}

/// All that a pass might get on with now. While this stays the same, trying again is no use.
pub(crate) fn waiting_merges(
    tx: &mut Tx,
    inventory: &Inventory,
    policy: &Policy,
) -> Result<BTreeSet<Id>> {
    let terms = policy.merge_terms(inventory.now.wall);

    let mut waiting = BTreeSet::new();
    for prospect in tx.prospects(&inventory.holdings, &inventory.nodes, terms)? {
        waiting.extend(prospect.unmeasured);
        waiting.extend(prospect.outlook.plans.iter().flat_map(source_ids));
    }
    Ok(waiting)
}

fn source_ids(plan: &Plan) -> Vec<Id> {
    plan.sources.iter().map(|volume| volume.id).collect()
}

fn cause(plan: &Plan) -> String {
    let why = match plan.cause {
        Cause::TooMany => "the archive has many small volumes",
        Cause::MostlyDead => "much of what it holds belongs to no version",
        Cause::TooThin => "its parity could not rebuild its largest file",
        Cause::Unfinished => "an earlier merge has left the same data twice",
    };
    why.to_owned()
}

impl Merging<'_> {
    /// Does the merges that are due in every archive, or `only` in one. Gives their incidents.
    pub(crate) fn run(&self, only: Option<&str>) -> Result<Vec<Incident>> {
        let prospects = self.workshop.transfers.catalog.read(|tx| {
            let holdings = tx.all_holdings()?;
            let nodes = tx.nodes()?;
            tx.prospects(&holdings, &nodes, self.terms)
        })?;

        let mut incidents = Vec::new();
        for Prospect {
            archive,
            outlook,
            unmeasured,
        } in prospects
        {
            let has_work = unmeasured.is_some() || !outlook.plans.is_empty();
            if has_work && only.is_none_or(|name| name == archive) {
                incidents.extend(self.run_in(&archive)?);
            }
        }
        Ok(incidents)
    }

    /// After a merge that fails, none with any of its volumes is tried.
    fn run_in(&self, archive: &str) -> Result<Vec<Incident>> {
        let mut incidents = Vec::new();
        let mut failed = HashSet::new();
        let mut has_asked = false;

        loop {
            self.measure(archive)?;
            let is_untried = |plan: &Plan| {
                plan.sources
                    .iter()
                    .all(|volume| !failed.contains(&volume.id))
            };
            let Some(plan) = self
                .plans(archive, self.terms_for_the_spool())?
                .into_iter()
                .find(is_untried)
            else {
                break;
            };

            // The catalog may be old, or one of several.
            if !std::mem::replace(&mut has_asked, true) {
                self.workshop
                    .gatekeeper
                    .open()?
                    .sparing_the_unreachable()?
                    .exchange(|_| true)?;
                continue;
            }

            let Some(incident) = self.perform(&plan)? else {
                return Ok(incidents);
            };
            if incident.outcome != Outcome::Resolved || plan.cause == Cause::Unfinished {
                failed.extend(source_ids(&plan));
            }
            incidents.push(incident);
        }

        if failed.is_empty()
            && let Some(plan) = self.plans(archive, self.terms)?.first()
        {
            self.job.observer.warn(&format!(
                "a merge of {} in {archive:?} is left undone, since the spool has too little room; set \
                 `spool` to a folder that has {} free",
                ByteSize(plan.bytes),
                ByteSize(plan.bytes / SPOOL_FIFTHS * 5)
            ));
        }
        Ok(incidents)
    }

    fn terms_for_the_spool(&self) -> Terms {
        let room = self.workshop.transfers.spools.free_bytes() / 5 * SPOOL_FIFTHS;
        Terms {
            bytes: self.terms.bytes.min(room),
            ..self.terms
        }
    }

    fn plans(&self, archive: &str, terms: Terms) -> Result<Vec<Plan>> {
        self.workshop.transfers.catalog.read(|tx| {
            let nodes = tx.nodes()?;
            Ok(tx.prospect(archive, &nodes, terms)?.outlook.plans)
        })
    }

    /// No node is waited for, since nothing is at stake.
    fn measure(&self, archive: &str) -> Result<()> {
        let transfers = &self.workshop.transfers;
        let work = reading::work(transfers, self.job.impatient());
        let holdings = transfers.catalog.read(|tx| tx.holdings(archive))?;

        reading::resolve_late_versions(work, &holdings)?;
        if self.terms.bytes > 0 && needs_measuring(&holdings) {
            reading::learn_footprints(work, archive, holdings.protected())?;
        }
        transfers.catalog.write(|tx| tx.measure(archive))
    }

    /// `None` if another process is merging the archive.
    fn perform(&self, plan: &Plan) -> Result<Option<Incident>> {
        let Workshop {
            transfers,
            membership,
            ..
        } = self.workshop;
        let worker = membership.worker()?.id;
        let Some(journal) =
            Journal::open_merge(&transfers.catalog, worker, &plan.sources[0], cause(plan))?
        else {
            return Ok(None);
        };

        let observer = journal.observer(self.job.observer);
        let mut job = self.job;
        job.observer = &observer;

        journal.close(self.merge(job, worker, plan)).map(Some)
    }

    /// Says in a sentence what was done.
    fn merge(&self, job: Job, worker: Id, plan: &Plan) -> Result<String> {
        let Workshop {
            transfers,
            gatekeeper,
            ..
        } = self.workshop;
        let began = transfers.catalog.read(|tx| Ok(tx.clock()))?;

        let composed = compose::compose(reading::work(transfers, job), plan)?;
        let merged = place::place(self.workshop, job, worker, self.keep, plan, composed)?;

        let gate = gatekeeper.open_since(began)?.sparing_the_unreachable()?;
        let freed = gate.free(Scope::archive(&merged.archive))?;

        let deed = match plan.sources.len() {
            1 => "rewrote it as".to_owned(),
            count => format!("merged {count} volumes into"),
        };
        let mut story = vec![format!(
            "{deed} volume {} of {}, and freed {}",
            merged.number,
            ByteSize(merged.length()),
            ByteSize(freed.bytes)
        )];
        story.extend(
            freed
                .pending
                .iter()
                .map(|why| format!("more is freed later: {why}")),
        );
        story.extend(
            freed
                .versioned
                .iter()
                .map(|node| format!("the bucket of {node:?} keeps the old versions")),
        );
        Ok(story.join("; "))
    }
}
