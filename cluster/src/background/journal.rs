//! The record of one task while it runs, and the claim on its volume.

use std::time::{Duration, Instant};

use catalog::Entry;
use common::{Observer, Result};
use decide::Volume;
use decide::holdings::{Role, VolumeEntry};
use decide::inventory::Inventory;
use decide::ladder::Method;
use decide::plan::{Need, Task};
use parking_lot::Mutex;
use snapshot::{Incident, Level, Outcome, Progress, Time};
use wire::Id;

use crate::owner::Owner;

/// How often progress is written to the catalog.
const UPDATES: Duration = Duration::from_millis(200);

pub(crate) struct Case<'a> {
    owner: &'a Owner,
    pub(crate) volume: Volume,
    worker: Id,
    observer: &'a dyn Observer,
    /// With the time when it was last written.
    incident: Mutex<(Incident, Instant)>,
    /// How the last attempt ended, if this is not the first. The same words are not logged twice.
    earlier: Option<String>,
}

impl<'a> Case<'a> {
    /// Claims the volume, and opens an incident if `need` still finds one.
    pub(crate) fn open(
        owner: &'a Owner,
        volume: Id,
        need: impl FnOnce(&Inventory) -> Option<Need>,
        observer: &'a dyn Observer,
    ) -> Result<Option<Case<'a>>> {
        let worker = owner.membership.worker()?.id;
        let opened = owner.catalog.write(|tx| {
            let inventory = tx.inventory_of(volume)?;
            let found = inventory.holdings.volumes.get(&volume);
            let Some((need, VolumeEntry { volume, .. })) = need(&inventory).zip(found) else {
                return Ok(None);
            };
            let is_active = tx.role_of(volume)?.is_some_and(Role::is_active);
            if !is_active || !tx.claim(&volume.id.to_string(), worker)? {
                return Ok(None);
            }
            let task = match need.task {
                Task::Replace => "replace",
                Task::Mend(_) => "mend",
                Task::Refill(_) => "refill",
            };
            let earlier = tx
                .unresolved_incident(volume.id)?
                .filter(|earlier| earlier.task == task && earlier.node == need.node);
            let incident = Incident {
                id: earlier
                    .as_ref()
                    .map_or_else(|| Id::random().to_string(), |earlier| earlier.id.clone()),
                started: earlier.as_ref().map_or_else(Time::now, |earlier| earlier.started),
                acknowledged: earlier.as_ref().is_some_and(|earlier| earlier.acknowledged),
                archive: volume.archive.clone(),
                volume: volume.number,
                node: need.node,
                task: task.into(),
                cause: need.cause,
                ..Incident::default()
            };
            tx.save_incident(volume.id, worker, &incident)?;
            if earlier.is_none() {
                tx.log(entry(
                    &incident,
                    Level::Info,
                    "repair-started",
                    format!("{}: {task}, since {}", volume.title(), incident.cause),
                ))?;
            }
            Ok(Some((volume.clone(), incident, earlier.map(|earlier| earlier.summary))))
        })?;
        let case = |(volume, incident, earlier)| Case {
            owner,
            volume,
            worker,
            observer,
            incident: Mutex::new((incident, Instant::now())),
            earlier,
        };
        Ok(opened.map(case))
    }

    /// Records how the volume was got back.
    pub(crate) fn retrieved(&self, method: Method) {
        let mut held = self.incident.lock();
        let incident = &mut held.0;
        incident.method = Some(method.word().into());
        let Progress { pass, votes, corrections, .. } = incident.progress;
        let how = match method {
            Method::Download => return,
            Method::Decode => "decoding with the outer code".into(),
            Method::Extract => format!(
                "extraction: {votes} votes by pass {pass}, {corrections} wrong answers corrected"
            ),
        };
        self.owner.catalog.write_if_able(|tx| {
            tx.log(entry(
                incident,
                Level::Info,
                "retrieved",
                format!("{} is whole again, by {how}", self.volume.title()),
            ))
        });
    }

    /// `outcome` says in a sentence what was done, or why not all could be.
    pub(crate) fn close(&self, outcome: Result<String>) -> Result<Incident> {
        let mut incident = self.incident.lock().0.clone();
        let (result, level, kind) = match &outcome {
            Ok(_) => (Outcome::Resolved, Level::Info, "repaired"),
            Err(_) => (Outcome::Unresolved, Level::Warning, "repair-failed"),
        };
        (incident.outcome, incident.ended) = (result, Some(Time::now()));
        incident.summary = outcome.clone().unwrap_or_else(|error| match &error.hint {
            Some(hint) => format!("{error}; {hint}"),
            None => error.message,
        });
        self.owner.catalog.write(|tx| {
            tx.save_incident(self.volume.id, self.worker, &incident)?;
            if self.earlier.as_ref() != Some(&incident.summary) {
                tx.log(entry(
                    &incident,
                    level,
                    kind,
                    format!("{}: {}", self.volume.title(), incident.summary),
                ))?;
            }
            Ok(())
        })?;
        match outcome {
            Err(error) if error.is_interrupted() => Err(error),
            _ => Ok(incident),
        }
    }
}

fn entry(incident: &Incident, level: Level, kind: &str, message: String) -> Entry {
    let entry = Entry::new(level, kind, message).archive(&incident.archive);
    incident.node.iter().fold(entry, |entry, node| entry.node(node))
}

impl Drop for Case<'_> {
    /// Also runs after a panic, so that the volume is not left claimed.
    fn drop(&mut self) {
        let _ = self.owner.catalog.write(|tx| {
            tx.release(&self.volume.id.to_string(), self.worker).and_then(|()| tx.touch())
        });
    }
}

impl Observer for Case<'_> {
    fn progress(&self, progress: &Progress) {
        self.observer.progress(progress);
        let mut held = self.incident.lock();
        let (incident, written) = &mut *held;
        let before = std::mem::replace(&mut incident.progress, progress.clone());
        let new_step = before.step != progress.step || progress.done < before.done;
        if progress.pass == 0 {
            // What an extraction counted stays on show through the later steps.
            incident.progress = Progress {
                pass: before.pass,
                votes: before.votes,
                corrections: before.corrections,
                ..progress.clone()
            };
        }
        if new_step {
            incident.step_started = Time::now();
        }
        if new_step || written.elapsed() > UPDATES {
            *written = Instant::now();
            self.owner
                .catalog
                .write_if_able(|tx| tx.save_incident(self.volume.id, self.worker, incident));
        }
    }

    fn warn(&self, message: &str) {
        self.observer.warn(message);
    }
}
