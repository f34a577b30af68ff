//! The record of one background job while it runs, and the claim on its volume.
//!
//! Every job reports through this one shape, an [`Incident`] with its [`Progress`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use catalog::{Catalog, Entry, Tx};
use common::{Error, Observer, Result};
use decide::Volume;
use decide::holdings::Role;
use decide::inventory::Inventory;
use decide::ladder::Method;
use decide::plan::{Need, Task};
use parking_lot::Mutex;
use snapshot::{EventKind, Incident, Level, Outcome, Progress, TaskKind, Time};
use wire::Id;

/// How often progress is written to the catalog.
const UPDATES: Duration = Duration::from_millis(200);

pub(crate) struct Journal {
    catalog: Arc<Catalog>,
    pub(super) volume: Volume,
    worker: Id,
    page: Mutex<Page>,
    /// What it has claimed.
    subject: String,
    /// How the last attempt ended, if this is not the first. The same words are not logged twice.
    earlier_summary: Option<String>,
}

struct Page {
    incident: Incident,
    written: Instant,
}

/// What opening has entered in the catalog.
struct Opened {
    volume: Volume,
    incident: Incident,
    earlier_summary: Option<String>,
}

/// Why a job is begun.
struct Occasion {
    task: TaskKind,
    node: Option<String>,
    cause: String,
}

/// The kinds of the events that tell of a job.
struct Wording {
    started: EventKind,
    done: EventKind,
    failed: EventKind,
}

impl From<Need> for Occasion {
    fn from(need: Need) -> Occasion {
        let task = match need.task {
            Task::Replace => TaskKind::Replace,
            Task::Mend(_) => TaskKind::Mend,
            Task::Refill(_) => TaskKind::Refill,
        };
        Occasion {
            task,
            node: need.node,
            cause: need.cause,
        }
    }
}

fn wording(task: &TaskKind) -> Wording {
    match task {
        TaskKind::Merge => Wording {
            started: EventKind::MergeStarted,
            done: EventKind::Merged,
            failed: EventKind::MergeFailed,
        },
        _ => Wording {
            started: EventKind::RepairStarted,
            done: EventKind::Repaired,
            failed: EventKind::RepairFailed,
        },
    }
}

/// Passes a job's progress on, and writes it to the journal too.
pub(super) struct Journaling<'a> {
    journal: &'a Journal,
    observer: &'a dyn Observer,
}

impl Journal {
    /// Claims the volume, and opens an incident if `need` still finds one.
    pub(super) fn open(
        catalog: &Arc<Catalog>,
        worker: Id,
        volume: Id,
        need: impl FnOnce(&Inventory) -> Option<Need>,
    ) -> Result<Option<Journal>> {
        let opened = catalog.write(|tx| {
            let inventory = tx.inventory_of(volume)?;
            let Some((need, entry)) = need(&inventory).zip(inventory.holdings.volumes.get(&volume))
            else {
                return Ok(None);
            };

            let is_active = tx.role_of(&entry.volume)?.is_some_and(Role::is_active);
            if !is_active || !tx.claim(&volume.to_string(), worker)? {
                return Ok(None);
            }
            enter(tx, worker, &entry.volume, need.into()).map(Some)
        })?;

        Ok(opened.map(|opened| Journal::new(catalog, worker, volume.to_string(), opened)))
    }

    /// Opens the incident of a merge, under the `first` of its volumes. `None` if another process is
    /// merging that archive. The volumes are not claimed, so no repair has to wait.
    pub(super) fn open_merge(
        catalog: &Arc<Catalog>,
        worker: Id,
        first: &Volume,
        cause: String,
    ) -> Result<Option<Journal>> {
        let subject = format!("merge {}", first.archive);
        let opened = catalog.write(|tx| {
            tx.reap()?;
            if !tx.claim(&subject, worker)? {
                return Ok(None);
            }
            let occasion = Occasion {
                task: TaskKind::Merge,
                node: None,
                cause: cause.clone(),
            };
            enter(tx, worker, first, occasion).map(Some)
        })?;

        Ok(opened.map(|opened| Journal::new(catalog, worker, subject, opened)))
    }

    fn new(catalog: &Arc<Catalog>, worker: Id, subject: String, opened: Opened) -> Journal {
        let Opened {
            volume,
            incident,
            earlier_summary,
        } = opened;
        let page = Mutex::new(Page {
            incident,
            written: Instant::now(),
        });
        Journal {
            catalog: catalog.clone(),
            volume,
            worker,
            page,
            subject,
            earlier_summary,
        }
    }

    pub(super) fn observer<'a>(&'a self, observer: &'a dyn Observer) -> Journaling<'a> {
        Journaling {
            journal: self,
            observer,
        }
    }

    /// Records how the volume was got back.
    pub(super) fn retrieved(&self, method: Method) {
        let incident = &mut self.page.lock().incident;
        incident.method = Some(method.word().into());

        let Progress {
            pass,
            votes,
            corrections,
            ..
        } = incident.progress;
        let how = match method {
            Method::Download => return,
            Method::Decode => "decoding with the outer code".into(),
            Method::Extract => format!(
                "extraction: {votes} votes by pass {pass}, {corrections} wrong answers corrected"
            ),
        };

        let message = format!("{} is whole again, by {how}", self.volume.title());
        let entry = Entry::new(Level::Info, EventKind::Retrieved, message);
        self.catalog
            .write_if_able(|tx| tx.log(about(incident, entry)));
    }

    fn progress(&self, progress: &Progress) {
        let Page { incident, written } = &mut *self.page.lock();
        let before = std::mem::replace(&mut incident.progress, progress.clone());

        // What an extraction counted stays on show through the later steps.
        if progress.pass == 0 {
            incident.progress.pass = before.pass;
            incident.progress.votes = before.votes;
            incident.progress.corrections = before.corrections;
        }

        let is_a_new_step = before.step != progress.step || progress.done < before.done;
        if is_a_new_step {
            incident.step_started = Time::now();
        }
        if is_a_new_step || written.elapsed() > UPDATES {
            *written = Instant::now();
            self.catalog
                .write_if_able(|tx| tx.save_incident(self.volume.id, self.worker, incident));
        }
    }

    /// `outcome` says in a sentence what was done, or why not all could be.
    pub(super) fn close(&self, outcome: Result<String>) -> Result<Incident> {
        let mut incident = self.page.lock().incident.clone();
        incident.ended = Some(Time::now());
        incident.outcome = if outcome.is_ok() {
            Outcome::Resolved
        } else {
            Outcome::Unresolved
        };
        incident.summary = match &outcome {
            Ok(done) => done.clone(),
            Err(Error {
                message,
                hint: Some(hint),
                ..
            }) => format!("{message}; {hint}"),
            Err(error) => error.message.clone(),
        };

        let message = format!("{}: {}", self.volume.title(), incident.summary);
        let entry = match outcome {
            Ok(_) => Entry::new(Level::Info, wording(&incident.task).done, message),
            Err(_) => Entry::new(Level::Warning, wording(&incident.task).failed, message),
        };
        self.catalog.write(|tx| {
            tx.save_incident(self.volume.id, self.worker, &incident)?;
            if self.earlier_summary.as_ref() != Some(&incident.summary) {
                tx.log(about(&incident, entry))?;
            }
            Ok(())
        })?;

        match outcome {
            Err(error) if error.is_interrupted() => Err(error),
            _ => Ok(incident),
        }
    }
}

/// An attempt at the same task as the last, which was left unresolved, goes on with its incident.
fn enter(tx: &mut Tx, worker: Id, volume: &Volume, occasion: Occasion) -> Result<Opened> {
    let Occasion { task, node, cause } = occasion;
    let mut incident = Incident {
        id: Id::random().to_string(),
        started: Time::now(),
        archive: volume.archive.clone(),
        volume: volume.number,
        node,
        task: task.clone(),
        cause,
        ..Incident::default()
    };

    let earlier = tx.unresolved_incident(volume.id)?;
    let earlier = earlier.filter(|one| one.task == incident.task && one.node == incident.node);
    match &earlier {
        Some(earlier) => {
            incident.id = earlier.id.clone();
            incident.started = earlier.started;
            incident.acknowledged = earlier.acknowledged;
        }
        None => {
            let message = format!("{}: {task}, since {}", volume.title(), incident.cause);
            tx.log(about(
                &incident,
                Entry::new(Level::Info, wording(&task).started, message),
            ))?;
        }
    }

    tx.save_incident(volume.id, worker, &incident)?;
    Ok(Opened {
        volume: volume.clone(),
        incident,
        earlier_summary: earlier.map(|earlier| earlier.summary),
    })
}

fn about(incident: &Incident, entry: Entry) -> Entry {
    let entry = entry.archive(&incident.archive);
    match &incident.node {
        Some(node) => entry.node(node),
        None => entry,
    }
}

impl Drop for Journal {
    /// Also runs after a panic, so that the volume is not left claimed.
    fn drop(&mut self) {
        let _ = self.catalog.write(|tx| {
            tx.release(&self.subject, self.worker)?;
            tx.touch()
        });
    }
}

impl Observer for Journaling<'_> {
    fn progress(&self, progress: &Progress) {
        self.observer.progress(progress);
        self.journal.progress(progress);
    }

    fn warn(&self, message: &str) {
        self.observer.warn(message);
    }

    fn note(&self, message: &str) {
        self.observer.note(message);
    }
}
