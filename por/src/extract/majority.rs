//! BJO's extractor, for answers that cannot be checked: decode the inner code, then vote.
//!
//! Each pass is a seeded partition of the blocks into sets, so it covers every block once. A
//! set's vote weighs its margin: to make a set decode wrongly with margin `m` takes at least
//! (d + m)/2 wrong answers, so the right value wins on average while ε < d/2w.

use std::io;

use parking_lot::Mutex;

use super::Extraction;
use super::ballots::Ballot;
use crate::challenge::{Answer, Challenge};
use crate::feistel::Feistel;
use crate::fingerprint::Fingerprinter;
use crate::geometry::BLOCK;
use crate::outer::Trust;
use crate::random::{Seed, Stream};
use crate::shape::Shape;
use crate::workers::{self, Next};

const MAX_PASSES: u64 = 96;
/// Blocks of answers that are asked for at once: in all, and at least by each thread.
const IN_FLIGHT: usize = 14_336;
const BATCH: usize = 2048;
/// A pass ends early if its first so many blocks bring nothing new.
const PROBE: u64 = 3000;
/// Extraction is given up when fruitless passes in a row add up to this. All sets of a pass may
/// share a seed that the node sees, so only whole passes are independent tries. A node within
/// the limit can make seven in ten undecodable, which counts 1, or repeat a lie in one of three,
/// which counts 3. Neither adds up to this once in a million times.
const PATIENCE: u32 = 40;

/// The blocks at `start` and after in the `order` of a pass.
pub(crate) struct Set {
    pub(crate) order: Seed,
    pub(crate) start: u64,
    pub(crate) blocks: Vec<u64>,
    /// The node never sees this.
    pub(crate) secret: Seed,
}

impl Set {
    pub(crate) fn listed(&self) -> Vec<u32> {
        self.blocks.iter().map(|&block| block as u32).collect()
    }
}

/// What the answers on one set say about its blocks.
pub(crate) struct Reading {
    values: Vec<Option<Vec<u8>>>,
    weight: u32,
    /// `None` if the set could not be decoded.
    corrections: Option<usize>,
}

impl Reading {
    pub(crate) fn decoded(values: Vec<Vec<u8>>, margin: i64, corrections: usize) -> Reading {
        Reading {
            values: values.into_iter().map(Some).collect(),
            weight: 2 + 2 * margin.max(0) as u32,
            corrections: Some(corrections),
        }
    }

    pub(crate) fn guessed(values: Vec<Option<Vec<u8>>>) -> Reading {
        Reading {
            values,
            weight: 1,
            corrections: None,
        }
    }
}

/// An inner code, as this extractor uses it.
pub(crate) trait SetCode: Sync {
    /// The blocks in a set, and the blocks' worth of answers on it.
    fn size(&self) -> (usize, usize);
    /// As many for each set.
    fn challenges(&self, set: &Set, shape: Shape) -> Vec<Challenge>;
    fn read(&self, set: &Set, answers: Vec<Option<Answer>>, prints: &Fingerprinter) -> Reading;
}

/// The blocks that one pass has dealt with, by what their sets brought.
#[derive(Default)]
struct Harvest {
    undecodable: u64,
    /// They only confirmed earlier votes, as they do when the blocks themselves are damaged.
    confirming: u64,
    useful: u64,
}

struct Vote<'a> {
    job: &'a Extraction<'a>,
    code: &'a dyn SetCode,
    prints: Fingerprinter,
    /// Also the lock on the ballots.
    harvest: Mutex<Harvest>,
}

pub(crate) fn extract(job: &Extraction, code: &dyn SetCode) -> io::Result<bool> {
    let vote = Vote {
        job,
        code,
        prints: Fingerprinter::new(&job.seed.child(0)),
        harvest: Mutex::default(),
    };
    let (mut passes, mut fruitless, before) = (0, 0, job.salvage.overruled());
    for number in 1.. {
        let Harvest {
            undecodable,
            confirming,
            useful,
        } = vote.pass(job.seed.child(number))?;
        if (useful > 0 || undecodable + confirming >= job.shape.blocks()) && job.salvage.decode()? {
            // Answers that agree with one another can still be wrong, as only the outer code shows.
            job.count(|tally| tally.corrections += job.salvage.overruled() - before);
            return Ok(true);
        }
        passes += u64::from(useful > 0);
        fruitless = if useful > 0 {
            0
        } else {
            fruitless + if 2 * undecodable > confirming { 1 } else { 3 }
        };
        if passes == MAX_PASSES || fruitless >= PATIENCE {
            break;
        }
    }
    Ok(false)
}

impl Vote<'_> {
    fn pass(&self, seed: Seed) -> io::Result<Harvest> {
        let (job, blocks, (size, length)) = (self.job, self.job.shape.blocks(), self.code.size());
        let mut stream = Stream::new(&seed);
        let (order, secret, offset) = (stream.seed(), stream.seed(), stream.below(blocks));
        let (shuffle, sets, together) = (
            Feistel::new(&order, blocks),
            blocks.div_ceil(size as u64),
            BATCH.div_ceil(length) as u64,
        );
        let set = |number: u64| {
            let start = (offset + number * size as u64) % blocks;
            Set {
                order,
                start,
                blocks: shuffle.shuffle((start..).take(size).map(|place| place % blocks)),
                secret: secret.child(number),
            }
        };
        job.begin_pass(blocks);
        workers::run(
            (IN_FLIGHT / length).clamp(1, 4),
            sets.div_ceil(together),
            |batch| {
                let sets =
                    Vec::from_iter((batch * together..sets.min((batch + 1) * together)).map(set));
                let challenges = Vec::from_iter(
                    sets.iter()
                        .flat_map(|set| self.code.challenges(set, job.shape)),
                );
                let mut answers = job.ask(&challenges)?.into_iter();
                for set in &sets {
                    self.count(
                        set,
                        self.code.read(
                            set,
                            answers
                                .by_ref()
                                .take(challenges.len() / sets.len())
                                .collect(),
                            &self.prints,
                        ),
                    )?;
                }
                job.count(|tally| tally.done = blocks.min(tally.done + (sets.len() * size) as u64));
                let harvest = self.harvest.lock();
                Ok(Next::continue_if(
                    harvest.useful > 0
                        || harvest.undecodable + harvest.confirming
                            < PROBE.min(3 * (together * size as u64)),
                ))
            },
        )?;
        Ok(std::mem::take(&mut *self.harvest.lock()))
    }

    fn count(
        &self,
        set: &Set,
        Reading {
            values,
            weight,
            corrections,
        }: Reading,
    ) -> io::Result<()> {
        let job = self.job;
        let vote = |(&stored, value): (&u64, Option<Vec<u8>>)| {
            let block = job.sentinels.coded_before(stored);
            let mut value = value.filter(|value| {
                value.len() == BLOCK
                    && !job.sentinels.is_at(stored)
                    && job.salvage.trust(block) < Trust::Decoded
            })?;
            let print = u128::from_le_bytes(self.prints.of(&value)) as u32;
            job.cipher.apply(stored, &mut value);
            Some((block, print, value))
        };
        let votes = Vec::from_iter(set.blocks.iter().zip(values).filter_map(vote));
        let (mut harvest, mut confirming) = (self.harvest.lock(), true);
        for (block, print, value) in &votes {
            confirming &= self.cast(*block, *print, value, weight)?;
        }
        *match corrections {
            None => &mut harvest.undecodable,
            Some(_) if confirming => &mut harvest.confirming,
            Some(_) => &mut harvest.useful,
        } += set.blocks.len() as u64;
        let mut tally = job.tally.lock();
        (tally.votes, tally.corrections) = (
            tally.votes + votes.len() as u64,
            tally.corrections + corrections.unwrap_or(0) as u64,
        );
        Ok(())
    }

    /// Counts one vote, and tells whether it only confirmed a majority.
    fn cast(&self, block: u64, print: u32, value: &[u8], weight: u32) -> io::Result<bool> {
        let (offset, mut bytes) = (block * Ballot::BYTES as u64, [0; Ballot::BYTES]);
        self.job.scratch.read_at(offset, &mut bytes)?;
        let before = Ballot::from_bytes(&bytes);
        let mut ballot = before;
        let leads = ballot.cast(print, weight);
        self.job.scratch.write_at(offset, &ballot.to_bytes())?;
        if before.is_against(print) {
            self.job.tally.lock().corrections += 1;
        }
        if leads {
            self.job.salvage.write(block, value)?;
        }
        self.job.salvage.set_trust(block, ballot.trust());
        Ok(leads && before != Ballot::default() && before.trust() == Trust::Unchecked)
    }
}
