//! Which scrubs are to run now: one on a node at a time, and the longest due first.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use common::{Job, Observer, Result, Throttle};
use decide::inventory::Inventory;
use decide::policy::Policy;
use decide::{schedule, scrub};
use snapshot::Time;
use wire::{Id, PeerId};

use super::parts::AuditorParts;
use crate::reading;
use crate::scrubbing::{Scrubbed, Scrubber};

const NODES_AT_ONCE: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct DueScrub {
    pub(super) replica: Id,
    pub(super) node: PeerId,
    /// By the catalog's clock, and by ours.
    time: Time,
    at: Instant,
}

#[derive(Default)]
pub(super) struct Scrubs {
    /// The soonest first.
    waiting: Vec<DueScrub>,
    busy: HashSet<PeerId>,
    /// For those that could not be finished.
    retries: HashMap<Id, Retry>,
}

struct Retry {
    attempts: u32,
    at: Instant,
}

struct Log;

impl Observer for Log {
    fn warn(&self, message: &str) {
        tracing::warn!("{message}");
    }
}

/// Of all replicas that are scrubbed `every` so often.
pub(super) fn due_scrubs(inventory: &Inventory, policy: &Policy, every: Duration) -> Vec<DueScrub> {
    let now = inventory.now.wall;
    let mut all = Vec::new();

    for review in inventory.reviews(policy) {
        for &held in &review.held {
            let Some(time) = scrub::due(review.volume, held, every, now) else {
                continue;
            };
            all.push(DueScrub {
                replica: held.replica.id,
                node: held.node.id,
                time,
                at: Instant::now() + time.since(now),
            });
        }
    }
    all.sort_by_key(|scrub| scrub.time);
    all
}

/// Says whether it came to an end. The scan that found it due may be older than the last scrub.
pub(super) fn perform(parts: &AuditorParts, due: DueScrub) -> Result<bool> {
    let AuditorParts {
        workshop,
        config,
        shutdown,
        ..
    } = parts;
    let (found, now) = workshop
        .transfers
        .catalog
        .read(|tx| Ok((tx.locate(due.replica)?, tx.clock())))?;
    let Some((located, evidence)) = &found else {
        return Ok(true);
    };

    let held = decide::keeping::Held {
        replica: &located.replica,
        evidence,
        node: &located.node,
    };
    if scrub::due(&located.volume, held, config.scrub, now)
        .is_none_or(|time| time > now.max(due.time))
    {
        return Ok(true);
    }

    let throttle = Throttle::new(&config.scrub_bandwidth);
    let job = Job::new(&Log, shutdown).throttled(&throttle);
    let scrubber = Scrubber {
        work: reading::work(&workshop.transfers, job),
        surveyor: &workshop.gatekeeper.surveyor,
    };

    let Scrubbed::Unfinished(why) = scrubber.go_on(due.replica)? else {
        return Ok(true);
    };
    tracing::warn!("the scrub of {} will go on later: {why}", located.title());
    Ok(false)
}

impl Scrubs {
    pub(super) fn set_waiting(&mut self, waiting: Vec<DueScrub>) {
        let replicas = HashSet::<Id>::from_iter(waiting.iter().map(|scrub| scrub.replica));
        self.retries.retain(|replica, _| replicas.contains(replica));
        self.waiting = waiting;
    }

    pub(super) fn is_idle(&self) -> bool {
        self.busy.is_empty()
    }

    /// It counts as begun.
    pub(super) fn take_next(&mut self) -> Option<DueScrub> {
        let now = Instant::now();
        let can_begin = |scrub: &DueScrub| {
            self.busy.len() < NODES_AT_ONCE
                && !self.busy.contains(&scrub.node)
                && self
                    .retries
                    .get(&scrub.replica)
                    .is_none_or(|retry| retry.at <= now)
        };

        let place = self
            .waiting
            .iter()
            .take_while(|scrub| scrub.at <= now)
            .position(can_begin)?;
        let scrub = self.waiting.remove(place);
        self.busy.insert(scrub.node);
        Some(scrub)
    }

    pub(super) fn finished(&mut self, scrub: DueScrub) {
        self.busy.remove(&scrub.node);
        self.retries.remove(&scrub.replica);
    }

    pub(super) fn put_off(&mut self, scrub: DueScrub, period: Duration) {
        let attempts = self
            .retries
            .get(&scrub.replica)
            .map_or(0, |retry| retry.attempts + 1);
        let at = Instant::now() + schedule::repair_backoff(period, attempts);

        self.busy.remove(&scrub.node);
        self.retries.insert(scrub.replica, Retry { attempts, at });
        self.waiting.insert(0, scrub);
    }
}
