//! Schedules the challenges of one node. A slow node delays no other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use common::{Error, Result};
use decide::evidence::Hindrance;
use decide::schedule::Next;
use decide::{Node, schedule};
use tokio::sync::Semaphore;
use wire::Id;

use super::parts::AuditorParts;
use super::scan::{Assignment, secret_chances};
use crate::audit::{Pace, Visit};
use crate::survey::{Manner, Survey, Surveyor};

/// Replicas of one node that are visited at once.
const VISITS_AT_ONCE: usize = 4;
/// A challenge may come early by this part of the period.
const EARLY_BY: u32 = 200;
/// A connection is closed when nothing is due for this long.
const LINGER: Duration = Duration::from_secs(10);

/// Of the semaphore that all verifiers share. More visits and greetings at once would only queue in
/// the network's buffers, and overflow them.
pub(super) const PERMITS: usize = 96;
/// Work that has taken this long is waiting for its node, and gives its permit back.
const PERMIT_TIME: Duration = Duration::from_millis(750);

/// The node's replicas as they are now.
pub(super) struct Assign(pub(super) Assignment);

/// The node is no longer this auditor's.
pub(super) struct Dismiss;

impl Message for Assign {
    type Result = ();
}

impl Message for Dismiss {
    type Result = ();
}

/// One replica's place in the schedule.
struct Slot {
    /// `None` during a visit.
    due: Option<Instant>,
    pace: Pace,
    /// Hindered visits in a row.
    attempts: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Greeting {
    /// Only asks whether the node is there.
    Ping,
    /// Also compares what it holds with the catalog.
    Survey,
}

pub(super) struct Verifier {
    parts: Arc<AuditorParts>,
    semaphore: Arc<Semaphore>,
    node: Node,
    slots: HashMap<Id, Slot>,
    visits: usize,
    /// `None` during a greeting.
    greeting_due: Option<Instant>,
    survey_due: Instant,
    /// In a row. They set the backoff, and no challenge is drawn until one succeeds.
    failed_greetings: u32,
    timer: Option<SpawnHandle>,
}

async fn greet(surveyor: Surveyor, node: Node, greeting: Greeting) -> Result<Survey> {
    match greeting {
        Greeting::Ping => Ok(Survey {
            trouble: surveyor.greet(&node).await?,
            ..Survey::default()
        }),
        Greeting::Survey => surveyor.survey(&node, Manner::Exchange).await,
    }
}

async fn with_permit<T>(semaphore: Arc<Semaphore>, work: impl Future<Output = T>) -> T {
    let permit = semaphore.acquire().await;
    let mut work = std::pin::pin!(work);
    if let Ok(outcome) = tokio::time::timeout(PERMIT_TIME, &mut work).await {
        return outcome;
    }

    drop(permit);
    work.await
}

/// Brings forward a time that is set. One that is not stands for work that is under way.
fn no_later_than(due: &mut Option<Instant>, latest: Instant) {
    if let Some(due) = due {
        *due = latest.min(*due);
    }
}

impl Verifier {
    pub(super) fn new(parts: Arc<AuditorParts>, semaphore: Arc<Semaphore>, node: Node) -> Verifier {
        let now = Instant::now();
        Verifier {
            parts,
            semaphore,
            node,
            slots: HashMap::new(),
            visits: 0,
            greeting_due: Some(now),
            survey_due: now,
            failed_greetings: 0,
            timer: None,
        }
    }

    fn period(&self) -> Duration {
        self.parts.config.period
    }

    fn is_node_there(&self) -> bool {
        self.failed_greetings == 0
    }

    fn hang_up(&self) {
        self.parts
            .workshop
            .transfers
            .fleet
            .remote(&self.node)
            .hang_up();
    }

    /// Runs `work` on the owner's runtime, and then `after` here, with `None` if it failed.
    fn delegate<T: Send + 'static>(
        &self,
        context: &mut Context<Verifier>,
        work: impl Future<Output = Result<T>> + Send + 'static,
        after: impl FnOnce(&mut Verifier, Option<T>) + 'static,
    ) {
        let task = self
            .parts
            .runtime
            .spawn(with_permit(self.semaphore.clone(), work));

        context.spawn(task.into_actor(self).map(|outcome, this, context| {
            let outcome = outcome.unwrap_or_else(|panic| Err(Error::bug(panic)));
            if let Some(error) = outcome
                .as_ref()
                .err()
                .filter(|error| !error.is_interrupted())
            {
                let node = &this.node.name;
                tracing::error!(node, hint = error.hint, "an audit could not go on: {error}");
            }

            after(this, outcome.ok());
            this.advance(context);
        }));
    }

    /// Starts whatever is due, and sets the timer for what comes next.
    fn advance(&mut self, context: &mut Context<Verifier>) {
        if let Some(timer) = self.timer.take() {
            context.cancel_future(timer);
        }
        if self.parts.shutdown.is_under_way() {
            return context.stop();
        }

        let now = Instant::now();
        self.greet_if_due(now, context);
        let next_visit = self.start_due_visits(now, context);
        let Some(wake) = self.greeting_due.into_iter().chain(next_visit).min() else {
            return;
        };

        let is_idle = self.visits == 0 && self.greeting_due.is_some();
        if is_idle && wake > now + LINGER {
            self.hang_up();
        }
        self.timer =
            Some(context.run_later(wake.saturating_duration_since(now), Verifier::advance));
    }

    fn greet_if_due(&mut self, now: Instant, context: &mut Context<Verifier>) {
        if self.greeting_due.take_if(|due| *due <= now).is_none() {
            return;
        }

        let greeting = if self.survey_due <= now {
            Greeting::Survey
        } else {
            Greeting::Ping
        };
        let surveyor = self.parts.workshop.gatekeeper.surveyor.clone();
        let work = greet(surveyor, self.node.clone(), greeting);
        self.delegate(context, work, move |this, survey| {
            this.greeted(greeting, survey)
        });
    }

    /// Says when the next is due, if only time holds that back.
    fn start_due_visits(
        &mut self,
        now: Instant,
        context: &mut Context<Verifier>,
    ) -> Option<Instant> {
        let soon = now + self.period() / EARLY_BY;

        let most = self
            .parts
            .workshop
            .challenger
            .visits_at_once(VISITS_AT_ONCE);

        while self.is_node_there() && self.visits < most {
            let waiting = self.slots.iter_mut().filter(|(_, slot)| slot.due.is_some());
            let (&id, slot) = waiting.min_by_key(|(_, slot)| slot.due)?;
            let due = slot.due?;

            // A handshake costs more than a challenge, so what is due soon goes along.
            let goes_along = self.visits > 0 && slot.attempts == 0 && due <= soon;
            if due > now && !goes_along {
                return Some(due);
            }

            let pace = std::mem::replace(&mut slot.pace, Pace::Scheduled);
            slot.due = None;
            self.visits += 1;

            let challenger = self.parts.workshop.challenger.clone();
            let work = async move { challenger.visit(id, pace).await };
            self.delegate(context, work, move |this, visit| {
                this.visited(id, visit.flatten())
            });
        }
        None
    }

    fn greeted(&mut self, greeting: Greeting, survey: Option<Survey>) {
        let now = Instant::now();
        let period = self.period();

        let Some(Survey {
            trouble: None,
            unlisted,
            ..
        }) = survey
        else {
            // Whatever the node missed while it was away, the survey on its return makes up for.
            self.survey_due = now;
            self.greeting_due = Some(now + schedule::backoff(period, self.failed_greetings));
            self.failed_greetings = self.failed_greetings.saturating_add(1);
            return;
        };

        for id in unlisted {
            self.hurry(id, Pace::Hurried);
        }
        if greeting == Greeting::Survey {
            self.survey_due = now + period;
        }
        self.failed_greetings = 0;
        self.greeting_due = Some(now + period.mul_f64((1.0 + secret_chances().unit()) / 12.0));
    }

    fn visited(&mut self, id: Id, visit: Option<Visit>) {
        let now = Instant::now();
        let period = self.period();
        self.visits -= 1;

        let hindrance = visit.as_ref().and_then(|visit| visit.evidence.hindrance);
        if hindrance == Some(Hindrance::Unreachable) && self.is_node_there() {
            self.failed_greetings = 1;
            self.survey_due = now;
            if let Some(due) = &mut self.greeting_due {
                *due = now + schedule::backoff(period, 0);
            }
        }

        let Some(slot) = self.slots.get_mut(&id) else {
            return;
        };
        let pause = match &visit {
            _ if slot.pace != Pace::Scheduled => Duration::ZERO,
            Some(Visit {
                evidence,
                now,
                rules,
                ..
            }) => {
                schedule::next(
                    evidence,
                    *now,
                    rules,
                    slot.attempts,
                    secret_chances().unit(),
                )
                .after
            }
            None => schedule::backoff(period, slot.attempts),
        };
        slot.due = Some(now + pause);

        let went_through = visit.is_some() && hindrance.is_none();
        slot.attempts = if went_through {
            0
        } else {
            slot.attempts.saturating_add(1)
        };
    }

    fn hurry(&mut self, id: Id, pace: Pace) {
        if let Some(slot) = self.slots.get_mut(&id) {
            slot.pace = pace;
            no_later_than(&mut slot.due, Instant::now());
        }
    }

    /// Someone else has reached the node, or an operator has stepped in, so we look for ourselves.
    fn is_news(&self, Assignment { node, ordered, .. }: &Assignment) -> bool {
        node.address != self.node.address
            || !ordered.is_empty()
            || node.reachable() != self.is_node_there()
            || node.unsurveyed && !self.node.unsurveyed
    }

    /// A replica that has a slot keeps its time, unless it is now due at once.
    fn reschedule(&mut self, replicas: HashMap<Id, Next>, now: Instant) {
        self.slots.retain(|id, _| replicas.contains_key(id));

        for (id, next) in replicas {
            let new = Slot {
                due: Some(now + next.after),
                pace: Pace::Scheduled,
                attempts: 0,
            };
            let slot = self.slots.entry(id).or_insert(new);
            if next.after.is_zero() {
                no_later_than(&mut slot.due, now);
            }
        }
    }
}

impl Actor for Verifier {
    type Context = Context<Verifier>;
}

impl Handler<Assign> for Verifier {
    type Result = ();

    fn handle(&mut self, Assign(assignment): Assign, context: &mut Context<Verifier>) {
        let now = Instant::now();
        if self.is_news(&assignment) {
            let pause = schedule::backoff(self.period(), 0).min(Duration::from_secs(1));
            no_later_than(&mut self.greeting_due, now + pause);
        }

        let Assignment {
            node,
            replicas,
            ordered,
        } = assignment;
        if node.unsurveyed {
            self.survey_due = now;
        }
        self.node = node;

        self.reschedule(replicas, now);
        for id in ordered {
            self.hurry(id, Pace::Afresh);
        }
        self.advance(context);
    }
}

impl Handler<Dismiss> for Verifier {
    type Result = ();

    fn handle(&mut self, _: Dismiss, context: &mut Context<Verifier>) {
        self.hang_up();
        context.stop();
    }
}
