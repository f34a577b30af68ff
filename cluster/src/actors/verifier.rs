//! Schedules the challenges of one node. A slow node delays no other.

use std::collections::HashMap;
use std::future::Future;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use common::{Error, Result};
use decide::evidence::Hindrance;
use decide::{Node, schedule};
use tokio::sync::Semaphore;
use wire::Id;

use super::scan::{Assignment, chance};
use crate::audit::{Pace, Visit};
use crate::owner::Owner;
use crate::survey::{Manner, Survey};

/// Replicas of one node that are visited at once.
const VISITS: usize = 4;
/// A challenge may come early by this part of the period.
const ALONG: u32 = 200;
/// A connection is closed when nothing is due for this long.
const LINGER: Duration = Duration::from_secs(10);

/// Visits and greetings that may be young at once, over all nodes. More would only queue in the
/// network's buffers, and overflow them.
pub(super) const CROWD: usize = 96;
/// Work that has taken this long is waiting for its node, and makes room for other work.
const YOUTH: Duration = Duration::from_millis(750);

/// The node's replicas as they are now; `None` when the node is no longer this auditor's.
pub(super) struct Assign(pub(super) Option<Assignment>);

impl Message for Assign {
    type Result = ();
}

struct Slot {
    /// `None` during a visit.
    due: Option<Instant>,
    pace: Pace,
    /// Hindered visits in a row.
    attempts: u32,
}

pub(super) struct Verifier {
    owner: Arc<Owner>,
    crowd: Arc<Semaphore>,
    node: Node,
    slots: HashMap<Id, Slot>,
    visits: usize,
    /// When to ask next whether the node is there; `None` while that is being asked.
    greeting: Option<Instant>,
    survey: Instant,
    /// Greetings in a row that failed. No challenge is drawn until one succeeds.
    absences: u32,
    timer: Option<SpawnHandle>,
}

impl Verifier {
    pub(super) fn new(owner: Arc<Owner>, crowd: Arc<Semaphore>, node: Node) -> Verifier {
        let now = Instant::now();
        Verifier {
            owner,
            crowd,
            node,
            slots: HashMap::new(),
            visits: 0,
            greeting: Some(now),
            survey: now,
            absences: 0,
            timer: None,
        }
    }

    /// Runs `work` on the owner's runtime, and then `after` here.
    fn delegate<T: Send + 'static>(
        &self,
        context: &mut Context<Verifier>,
        work: impl Future<Output = Result<T>> + Send + 'static,
        after: impl FnOnce(&mut Verifier, Option<T>) + 'static,
    ) {
        let crowd = self.crowd.clone();
        let work = async move {
            let (place, mut work) = (crowd.acquire().await, std::pin::pin!(work));
            if let Ok(outcome) = tokio::time::timeout(YOUTH, &mut work).await {
                return outcome;
            }
            drop(place);
            work.await
        };
        context.spawn(self.owner.runtime.spawn(work).into_actor(self).map(
            |outcome, this, context| {
                let outcome = outcome.unwrap_or_else(|panic| Err(Error::bug(panic)));
                if let Some(error) = outcome.as_ref().err().filter(|error| !error.is_interrupted())
                {
                    tracing::error!(
                        node = this.node.name,
                        hint = error.hint,
                        "an audit could not go on: {error}"
                    );
                }
                after(this, outcome.ok());
                this.advance(context);
            },
        ));
    }

    /// Starts whatever is due, and sets the timer for what comes next.
    fn advance(&mut self, context: &mut Context<Verifier>) {
        let now = Instant::now();
        self.timer.take().map(|timer| context.cancel_future(timer));
        if self.owner.is_stopping() {
            return context.stop();
        }
        if self.greeting.take_if(|due| *due <= now).is_some() {
            let (owner, node, thorough) =
                (self.owner.clone(), self.node.clone(), self.survey <= now);
            let greet = async move {
                match thorough {
                    true => owner.surveyor.survey(&node, Manner::Exchange).await,
                    false => Ok(Survey {
                        trouble: owner.surveyor.greet(&node).await?,
                        ..Survey::default()
                    }),
                }
            };
            self.delegate(context, greet, move |this, survey| this.greeted(survey, thorough));
        }
        let mut wake = self.greeting;
        while self.absences == 0 && self.visits < VISITS {
            let earliest = self
                .slots
                .iter_mut()
                .filter_map(|(id, slot)| Some((slot.due?, *id, slot)))
                .min_by_key(|entry| entry.0);
            let Some((due, id, slot)) = earliest else { break };
            // A handshake costs more than a challenge, so what is due soon goes along.
            let along = self.visits > 0
                && slot.attempts == 0
                && due <= now + self.owner.config.period / ALONG;
            if due > now && !along {
                wake = wake.into_iter().chain([due]).min();
                break;
            }
            let pace = std::mem::replace(&mut slot.pace, Pace::Scheduled);
            (slot.due, self.visits) = (None, self.visits + 1);
            let challenger = self.owner.challenger.clone();
            self.delegate(
                context,
                async move { challenger.visit(id, pace).await },
                move |this, visit| this.visited(id, visit.flatten()),
            );
        }
        if let Some(wake) = wake {
            if self.visits == 0 && self.greeting.is_some() && wake > now + LINGER {
                self.owner.fleet.remote(&self.node).hang_up();
            }
            self.timer =
                Some(context.run_later(wake.saturating_duration_since(now), Verifier::advance));
        }
    }

    fn greeted(&mut self, survey: Option<Survey>, thorough: bool) {
        let (now, period) = (Instant::now(), self.owner.config.period);
        match survey {
            Some(Survey { trouble: None, unlisted, .. }) => {
                unlisted.iter().for_each(|id| self.hurry(*id, Pace::Hurried));
                self.survey = if thorough { now + period } else { self.survey };
                (self.absences, self.greeting) =
                    (0, Some(now + period.mul_f64((1.0 + chance()) / 12.0)));
            }
            // Whatever the node missed while it was away, the survey on its return makes up for.
            _ => {
                (self.greeting, self.survey) =
                    (Some(now + schedule::backoff(period, self.absences)), now);
                self.absences = self.absences.saturating_add(1);
            }
        }
    }

    fn visited(&mut self, id: Id, visit: Option<Visit>) {
        self.visits -= 1;
        let (now, period) = (Instant::now(), self.owner.config.period);
        let hindrance = visit.as_ref().and_then(|visit| visit.evidence.hindrance);
        if hindrance == Some(Hindrance::Unreachable) && self.absences == 0 {
            self.greeting = self.greeting.map(|_| now + schedule::backoff(period, 0));
            (self.absences, self.survey) = (1, now);
        }
        let Some(slot) = self.slots.get_mut(&id) else { return };
        let pause = match &visit {
            _ if slot.pace != Pace::Scheduled => Duration::ZERO,
            Some(visit) => {
                schedule::next(&visit.evidence, visit.now, &visit.rules, slot.attempts, chance())
                    .after
            }
            None => schedule::backoff(period, slot.attempts),
        };
        slot.attempts = if visit.is_some() && hindrance.is_none() {
            0
        } else {
            slot.attempts.saturating_add(1)
        };
        slot.due = Some(now + pause);
    }

    fn hurry(&mut self, id: Id, pace: Pace) {
        if let Some(slot) = self.slots.get_mut(&id) {
            (slot.due, slot.pace) = (slot.due.map(|_| Instant::now()), pace);
        }
    }
}

impl Actor for Verifier {
    type Context = Context<Verifier>;
}

impl Handler<Assign> for Verifier {
    type Result = ();

    fn handle(&mut self, Assign(assignment): Assign, context: &mut Context<Verifier>) {
        let Some(Assignment { node, replicas, ordered }) = assignment else {
            self.owner.fleet.remote(&self.node).hang_up();
            return context.stop();
        };
        let now = Instant::now();
        // Someone else has reached the node, or an operator has stepped in: look for ourselves.
        let news = node.address != self.node.address
            || !ordered.is_empty()
            || node.reachable() != (self.absences == 0);
        if news || node.unsurveyed && !self.node.unsurveyed {
            let soon =
                now + schedule::backoff(self.owner.config.period, 0).min(Duration::from_secs(1));
            self.greeting = self.greeting.map(|due| due.min(soon));
        }
        self.survey = if node.unsurveyed { now } else { self.survey };
        let mut before = std::mem::take(&mut self.slots);
        for (id, next) in replicas {
            let mut slot = before.remove(&id).unwrap_or(Slot {
                due: Some(now + next.after),
                pace: Pace::Scheduled,
                attempts: 0,
            });
            if next.after.is_zero() {
                slot.due = slot.due.map(|due| due.min(now));
            }
            self.slots.insert(id, slot);
        }
        self.node = node;
        ordered.into_iter().for_each(|id| self.hurry(id, Pace::Afresh));
        self.advance(context);
    }
}
