//! When work that did not succeed may be tried again.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use decide::plan::{Need, Task};
use decide::schedule::repair_backoff;
use snapshot::Outcome;
use wire::Id;

/// For each task that was left unresolved.
#[derive(Default)]
pub(super) struct RepairBackoff(HashMap<TaskOn, Retry>);

#[derive(PartialEq, Eq, Hash)]
struct TaskOn {
    volume: Id,
    task: Task,
}

struct Retry {
    /// Those before the last.
    attempts: u32,
    due: Instant,
}

impl From<&Need> for TaskOn {
    fn from(need: &Need) -> TaskOn {
        TaskOn {
            volume: need.volume,
            task: need.task,
        }
    }
}

impl RepairBackoff {
    pub(super) fn is_due(&self, need: &Need, now: Instant) -> bool {
        self.0
            .get(&need.into())
            .is_none_or(|retry| retry.due <= now)
    }

    pub(super) fn record(&mut self, need: &Need, outcome: Outcome, period: Duration) {
        let attempts = self
            .0
            .remove(&need.into())
            .map_or(0, |retry| retry.attempts + 1);
        if outcome != Outcome::Resolved {
            let due = Instant::now() + repair_backoff(period, attempts);
            self.0.insert(need.into(), Retry { attempts, due });
        }
    }

    pub(super) fn make_all_due(&mut self) {
        for retry in self.0.values_mut() {
            retry.due = Instant::now();
        }
    }

    /// Forgets the volumes that have none of these `needs`.
    pub(super) fn keep_only(&mut self, needs: &[Need]) {
        self.0
            .retain(|tried, _| needs.iter().any(|need| need.volume == tried.volume));
    }
}

/// Each try at the chores may audit whole archives, so the pauses grow as those between repairs do.
pub(super) struct ChoreBackoff {
    waiting: BTreeSet<Id>,
    /// At those very chores.
    attempts: u32,
    /// `None` while they are being tried.
    due: Option<Instant>,
}

impl ChoreBackoff {
    pub(super) fn new() -> ChoreBackoff {
        ChoreBackoff {
            waiting: BTreeSet::new(),
            attempts: 0,
            due: Some(Instant::now()),
        }
    }

    /// A new chore is tried at once.
    pub(super) fn set_waiting(&mut self, chores: BTreeSet<Id>) {
        if !chores.is_subset(&self.waiting) {
            self.reset();
        }
        self.waiting = chores;
    }

    pub(super) fn reset(&mut self) {
        self.attempts = 0;
        if let Some(due) = &mut self.due {
            *due = Instant::now();
        }
    }

    /// Whether an attempt is due. If so, it counts as begun.
    pub(super) fn begin_attempt(&mut self) -> bool {
        !self.waiting.is_empty() && self.due.take_if(|due| *due <= Instant::now()).is_some()
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.due.is_none()
    }

    pub(super) fn end_attempt(&mut self, period: Duration) {
        self.due = Some(Instant::now() + repair_backoff(period, self.attempts));
        self.attempts = self.attempts.saturating_add(1);
    }
}
