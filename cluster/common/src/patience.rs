//! The one policy for waiting: how long a node's trouble is sat out, and how often it is tried.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// For a further copy: on a node that has served this command, and on one that has not.
const FOR_A_COPY: Duration = Duration::from_secs(60);
const FOR_A_COPY_IF_NEVER_HEARD: Duration = Duration::from_secs(10);
const BETWEEN_LINES: Duration = Duration::from_secs(60);

/// A node whose trouble may pass.
#[derive(Clone, Debug)]
pub struct Awaited {
    pub node: String,
    pub error: proto::Error,
}

/// What is lost if a wait is given up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stake {
    /// Nothing else can serve.
    TheJob,
    /// The data is safe without these nodes, and a repair can make up for them.
    ACopy,
}

/// Of one command. Each node's time runs from its first failure since it last made progress, so one
/// that has been given up is not waited for again with every volume.
pub struct Patience {
    pub(crate) limit: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    stalls: HashMap<String, Stall>,
    heard: HashSet<String>,
}

struct Stall {
    since: Instant,
    attempts: u32,
    told: Option<Instant>,
}

/// What to do before the next try.
pub(crate) struct Pause {
    pub(crate) length: Duration,
    pub(crate) lines: Vec<String>,
}

/// `chance` is in `[0, 1)`, and keeps many owners from coming back at the same moment.
fn backoff(attempts: u32, chance: f64) -> Duration {
    let full = (FIRST_PAUSE * (1 << attempts.min(8))).min(LONGEST_PAUSE);
    full.mul_f64(0.5 + chance / 2.0)
}

impl Patience {
    pub fn new(limit: Duration) -> Patience {
        Patience {
            limit,
            state: Mutex::default(),
        }
    }

    pub(crate) fn note_progress(&self, node: &str) {
        let mut state = self.state.lock();
        state.stalls.remove(node);
        if !state.heard.contains(node) {
            state.heard.insert(node.to_owned());
        }
    }

    /// `None` once the time is up for all the `awaited`.
    pub(crate) fn pause(
        &self,
        awaited: &[Awaited],
        stake: Stake,
        now: Instant,
        chance: f64,
    ) -> Option<Pause> {
        let State { stalls, heard } = &mut *self.state.lock();
        let mut length: Option<Duration> = None;
        let mut lines = Vec::new();

        for Awaited { node, error } in awaited {
            let limit = match stake {
                Stake::TheJob => self.limit,
                Stake::ACopy if heard.contains(node) => self.limit.min(FOR_A_COPY),
                Stake::ACopy => self.limit.min(FOR_A_COPY_IF_NEVER_HEARD),
            };
            let stall = stalls.entry(node.clone()).or_insert(Stall {
                since: now,
                attempts: 0,
                told: None,
            });
            let left = limit.saturating_sub(now - stall.since);
            if left.is_zero() {
                continue;
            }

            let own = backoff(stall.attempts, chance).min(left);
            length = Some(length.map_or(own, |length| length.min(own)));
            stall.attempts += 1;

            if stall.told.is_none_or(|told| now - told >= BETWEEN_LINES) {
                stall.told = Some(now);
                let left = humantime::format_duration(Duration::from_secs(left.as_secs().max(1)));
                lines.push(format!(
                    "waiting up to {left} for node {node:?}, which {error}"
                ));
            }
        }
        Some(Pause {
            length: length?,
            lines,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// The pauses until the node is given up.
    fn sit_out(patience: &Patience, now: &mut Instant, stake: Stake) -> Vec<Pause> {
        let awaited = [Awaited {
            node: "a".into(),
            error: proto::Error::Late,
        }];
        let next = || {
            patience
                .pause(&awaited, stake, *now, 0.5)
                .inspect(|pause| *now += pause.length)
        };
        std::iter::from_fn(next).collect()
    }

    fn total(pauses: &[Pause]) -> Duration {
        pauses.iter().map(|pause| pause.length).sum()
    }

    #[test]
    fn a_node_is_waited_for_once_with_growing_pauses_and_again_after_progress() {
        let patience = Patience::new(15 * MINUTE);
        let mut now = Instant::now();

        let pauses = sit_out(&patience, &mut now, Stake::TheJob);
        assert_eq!(total(&pauses), 15 * MINUTE);
        assert!(pauses[0].length < pauses[3].length && pauses[20].length <= LONGEST_PAUSE);
        assert_eq!(
            pauses[0].lines,
            ["waiting up to 15m for node \"a\", which did not answer in time"]
        );
        assert_eq!(pauses.iter().flat_map(|pause| &pause.lines).count(), 15);

        assert!(sit_out(&patience, &mut now, Stake::TheJob).is_empty());
        patience.note_progress("a");
        assert_eq!(
            total(&sit_out(&patience, &mut now, Stake::TheJob)),
            15 * MINUTE
        );
    }

    #[test]
    fn a_further_copy_is_worth_a_short_wait_and_no_patience_means_none() {
        let patience = Patience::new(15 * MINUTE);
        let mut now = Instant::now();

        assert_eq!(
            total(&sit_out(&patience, &mut now, Stake::ACopy)),
            FOR_A_COPY_IF_NEVER_HEARD
        );
        patience.note_progress("a");
        assert_eq!(
            total(&sit_out(&patience, &mut now, Stake::ACopy)),
            FOR_A_COPY
        );
        assert!(sit_out(&Patience::new(Duration::ZERO), &mut now, Stake::TheJob).is_empty());
    }
}
