//! Lets an extractor put its challenges to a node.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use por::{Answer, BLOCK, Challenge, Oracle, Tally};
use snapshot::Progress;
use wire::Reason;

use crate::error::{Error, Result};
use crate::job::Job;
use crate::model::Located;
use crate::remote::is_away;

/// Challenges in flight for each of the extractor's threads: 4 MiB of answers.
const WINDOW: usize = 1024;
/// Tries in a row that bring no word from the node before it is given up.
const SILENT_TRIES: u32 = 2;

pub(crate) struct NodeOracle<'a> {
    job: Job<'a>,
    located: &'a Located,
    gone: Mutex<Option<wire::Error>>,
    refused: AtomicU64,
    wrong: AtomicU64,
}

impl<'a> NodeOracle<'a> {
    pub(crate) fn new(job: Job<'a>, located: &'a Located) -> NodeOracle<'a> {
        NodeOracle {
            job,
            located,
            gone: Mutex::default(),
            refused: AtomicU64::new(0),
            wrong: AtomicU64::new(0),
        }
    }

    /// The challenges that an audit would have counted as failures.
    pub(crate) fn failures(&self) -> u64 {
        self.refused.load(Relaxed) + self.wrong.load(Relaxed)
    }

    /// Splits the outcome of work that used this oracle: the outer error is ours, the inner the node's.
    pub(crate) fn blame<T>(
        &self,
        outcome: io::Result<T>,
    ) -> Result<std::result::Result<T, wire::Error>> {
        self.job.owner.go_on()?;
        match (outcome, self.gone.lock().take()) {
            (Ok(value), _) => Ok(Ok(value)),
            (Err(_), Some(gone)) => Ok(Err(gone)),
            (Err(ours), None) => Err(ours.into()),
        }
    }
}

/// Whether an error says nothing about the challenge, so that it is worth asking again.
fn is_outage(error: &wire::Error) -> bool {
    is_away(error) || matches!(error.reason(), Some(Reason::Unavailable | Reason::Busy))
}

impl Oracle for NodeOracle<'_> {
    fn ask(&self, challenges: &[Challenge]) -> io::Result<Vec<Option<Answer>>> {
        let (owner, target) = (self.job.owner, self.located.target());
        let remote = owner.fleet.remote(&self.located.node);
        let (mut answers, mut open) =
            (vec![None; challenges.len()], Vec::from_iter(0..challenges.len()));
        let (mut silent, mut heard_any) = (0, false);
        while !open.is_empty() {
            self.job.pace(open.len() * target.shape.unit())?;
            let ask = async |index: usize| {
                (index, remote.challenge(target, challenges[index].clone(), true).await)
            };
            let mut replies =
                stream::iter(std::mem::take(&mut open)).map(ask).buffer_unordered(WINDOW);
            let (mut heard, mut trouble) = (false, None);
            owner.wait(async {
                while let Some((index, reply)) = replies.next().await {
                    match reply {
                        Err(wire::Error::Late) => trouble = Some(wire::Error::Late),
                        Err(error) if is_outage(&error) => {
                            open.push(index);
                            trouble = Some(error);
                        }
                        reply => {
                            let denied = matches!(reply, Err(wire::Error::Denied(_)));
                            self.refused.fetch_add(denied.into(), Relaxed);
                            (heard, answers[index]) = (true, reply.ok());
                        }
                    }
                }
            });
            (silent, heard_any) = (if heard { 0 } else { silent + 1 }, heard_any || heard);
            if silent == SILENT_TRIES || open.is_empty() {
                // A node that answers some and dodges the rest is simply refusing those. A few
                // challenges that all go unanswered may be just that, too.
                let dodging =
                    |error: &wire::Error| heard_any || challenges.len() < 64 && !is_away(error);
                return match trouble.filter(|error| !dodging(error)) {
                    Some(error) => {
                        Err(Error::node(&self.located.node.name, self.gone.lock().insert(error))
                            .into())
                    }
                    None => Ok(answers),
                };
            }
        }
        Ok(answers)
    }

    fn progress(&self, tally: Tally) {
        let Tally { pass, done, total, votes, corrections, .. } = tally;
        self.wrong.fetch_max(corrections, Relaxed);
        let (done, total) = (done * BLOCK as u64, total * BLOCK as u64);
        self.job.observer.progress(&Progress {
            step: "extract".into(),
            done,
            total,
            pass,
            votes,
            corrections,
        });
    }
}
