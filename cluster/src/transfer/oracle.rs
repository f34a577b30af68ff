//! Lets an extractor put its challenges to a node.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use common::{Error, Job, Result};
use decide::Located;
use futures_util::stream;
use futures_util::stream::StreamExt;
use parking_lot::{Mutex, RwLock};
use por::{Answer, BLOCK, Challenge, Oracle, Tally};
use snapshot::{Progress, Stage};

use crate::fleet::{Fleet, NodeResult, Patience};

/// Challenges in flight for each of the extractor's threads: 4 MiB of answers.
const WINDOW: usize = 1024;
/// Tries in a row that bring no word from the node before it is given up.
const SILENT_TRIES: u32 = 2;
/// A node within its limit does not dodge this many challenges in a row.
const MOST_DODGED: usize = 64;

pub(crate) struct NodeOracle<'a> {
    fleet: &'a Fleet,
    job: Job<'a>,
    located: &'a Located,
    gone: Mutex<Option<wire::Error>>,
    /// Why some challenge went unanswered, if that might have been an outage.
    dodge: Mutex<Option<wire::Error>>,
    refused: AtomicU64,
    wrong: AtomicU64,
    /// Threads share a connection, so one has it alone while it looks for a challenge that ends it.
    connection: RwLock<()>,
}

/// What one try at some challenges brought.
#[derive(Default)]
struct Try {
    /// The places of those that are worth asking again.
    open: Vec<usize>,
    heard: bool,
    trouble: Option<wire::Error>,
}

impl<'a> NodeOracle<'a> {
    pub(crate) fn new(fleet: &'a Fleet, job: Job<'a>, located: &'a Located) -> NodeOracle<'a> {
        NodeOracle {
            fleet,
            job,
            located,
            gone: Mutex::default(),
            dodge: Mutex::default(),
            refused: AtomicU64::new(0),
            wrong: AtomicU64::new(0),
            connection: RwLock::default(),
        }
    }

    /// The challenges that an audit would have counted as failures.
    pub(crate) fn failures(&self) -> u64 {
        self.refused.load(Relaxed) + self.wrong.load(Relaxed)
    }

    /// An error that was taken for a refusal, and that an honest node may have had cause for.
    pub(crate) fn dodge(&self) -> Option<wire::Error> {
        self.dodge.lock().clone()
    }

    /// Splits the outcome of work that used this oracle: the outer error is ours, the inner the node's.
    pub(crate) fn blame<T>(&self, outcome: io::Result<T>) -> Result<NodeResult<T>> {
        self.job.shutdown.check()?;
        match (outcome, self.gone.lock().take()) {
            (Ok(value), _) => Ok(Ok(value)),
            (Err(_), Some(gone)) => Ok(Err(gone)),
            (Err(ours), None) => Err(ours.into()),
        }
    }
}

impl NodeOracle<'_> {
    /// Sends the challenges at these `places` once, and fills in the answers that come.
    fn try_once(
        &self,
        challenges: &[Challenge],
        places: &[usize],
        answers: &mut [Option<Answer>],
    ) -> Result<Try> {
        let target = self.located.target();
        let remote = self.fleet.remote(&self.located.node);
        self.job.pace(places.len() * target.shape.unit())?;

        let ask = async |place: usize| {
            (
                place,
                remote
                    .challenge(target, challenges[place].clone(), Patience::Bulk)
                    .await,
            )
        };
        let mut replies = stream::iter(places.iter().copied())
            .map(ask)
            .buffer_unordered(WINDOW);

        let mut outcome = Try::default();
        self.fleet.wait(async {
            while let Some((place, reply)) = replies.next().await {
                match reply {
                    Err(wire::Error::Late) => outcome.trouble = Some(wire::Error::Late),
                    Err(error) if error.is_outage() => {
                        outcome.open.push(place);
                        outcome.trouble = Some(error);
                    }
                    reply => {
                        let denied = matches!(reply, Err(wire::Error::Denied(_)));
                        self.refused.fetch_add(denied.into(), Relaxed);
                        outcome.heard = true;
                        answers[place] = reply.ok();
                    }
                }
            }
        });
        Ok(outcome)
    }

    /// A node can refuse a challenge by hanging up, which takes all those in flight with it. This
    /// halves the `open` ones until each that does so stands alone. False if the node is really gone.
    fn isolate(
        &self,
        challenges: &[Challenge],
        open: Vec<usize>,
        answers: &mut [Option<Answer>],
    ) -> Result<bool> {
        let remote = self.fleet.remote(&self.located.node);
        let _alone = self.connection.write();
        let mut groups = vec![open];
        let mut dodged = 0;

        while let Some(group) = groups.pop() {
            if dodged == MOST_DODGED || self.fleet.wait(remote.hello()).is_err() {
                return Ok(false);
            }
            let Try {
                mut open, heard, ..
            } = self.try_once(challenges, &group, answers)?;
            dodged = if heard {
                0
            } else {
                dodged + usize::from(group.len() == 1)
            };

            if group.len() > 1 {
                let second_half = open.split_off(open.len() / 2);
                groups.extend(
                    [open, second_half]
                        .into_iter()
                        .filter(|half| !half.is_empty()),
                );
            }
        }
        Ok(true)
    }
}

impl Oracle for NodeOracle<'_> {
    fn ask(&self, challenges: &[Challenge]) -> io::Result<Vec<Option<Answer>>> {
        let mut answers = vec![None; challenges.len()];
        let mut last = Try {
            open: (0..challenges.len()).collect(),
            ..Try::default()
        };
        let mut silent = 0;
        let mut heard_any = false;

        while !last.open.is_empty() && silent < SILENT_TRIES {
            let _shared = self.connection.read();
            last = self.try_once(challenges, &last.open, &mut answers)?;
            silent = if last.heard { 0 } else { silent + 1 };
            heard_any |= last.heard;
        }
        let Some(trouble) = last.trouble else {
            return Ok(answers);
        };

        // A node that answers some and dodges the rest is simply refusing those. A few challenges
        // that all go unanswered may be just that, too.
        let is_dodging = if trouble.is_away() {
            self.isolate(challenges, last.open, &mut answers)?
        } else {
            heard_any || challenges.len() < MOST_DODGED
        };
        if is_dodging {
            *self.dodge.lock() = Some(trouble);
            return Ok(answers);
        }

        let error = Error::node(&self.located.node.name, &trouble);
        *self.gone.lock() = Some(trouble);
        Err(error.into())
    }

    fn progress(&self, tally: Tally) {
        let Tally {
            pass,
            done,
            total,
            votes,
            corrections,
            ..
        } = tally;
        self.wrong.fetch_max(corrections, Relaxed);

        self.job.observer.progress(&Progress {
            step: Stage::Extract,
            done: done * BLOCK as u64,
            total: total * BLOCK as u64,
            pass,
            votes,
            corrections,
        });
    }
}
