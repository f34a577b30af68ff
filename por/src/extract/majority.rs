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

pub(crate) struct SetSize {
    /// The blocks in a set.
    pub(crate) blocks: usize,
    /// The blocks' worth of answers on it.
    pub(crate) answer_blocks: usize,
}

/// An inner code, as this extractor uses it.
pub(crate) trait SetCode: Sync {
    fn size(&self) -> SetSize;

    /// As many for each set.
    fn challenges(&self, set: &Set, shape: Shape) -> Vec<Challenge>;

    fn read(
        &self,
        set: &Set,
        answers: Vec<Option<Answer>>,
        fingerprinter: &Fingerprinter,
    ) -> Reading;
}

/// The sets of one pass.
struct Partition {
    blocks: u64,
    set_size: usize,
    order: Seed,
    shuffle: Feistel,
    /// Where in the order the first set starts.
    offset: u64,
    secret: Seed,
}

impl Partition {
    fn new(seed: &Seed, blocks: u64, set_size: usize) -> Partition {
        let mut stream = Stream::new(seed);
        let order = stream.seed();
        let secret = stream.seed();
        let offset = stream.below(blocks);

        Partition {
            blocks,
            set_size,
            order,
            shuffle: Feistel::new(&order, blocks),
            offset,
            secret,
        }
    }

    fn set_count(&self) -> u64 {
        self.blocks.div_ceil(self.set_size as u64)
    }

    fn set(&self, number: u64) -> Set {
        let start = (self.offset + number * self.set_size as u64) % self.blocks;
        let places = (start..)
            .take(self.set_size)
            .map(|place| place % self.blocks);

        Set {
            order: self.order,
            start,
            blocks: self.shuffle.shuffle(places),
            secret: self.secret.child(number),
        }
    }
}

/// The blocks that one pass has dealt with, by what their sets brought.
#[derive(Default)]
struct PassOutcome {
    undecodable: u64,
    /// They only confirmed earlier votes, as they do when the blocks themselves are damaged.
    confirming: u64,
    useful: u64,
}

impl PassOutcome {
    fn fruitless(&self) -> u64 {
        self.undecodable + self.confirming
    }

    /// What a pass without useful blocks counts towards [`PATIENCE`].
    fn penalty(&self) -> u32 {
        if 2 * self.undecodable > self.confirming {
            1
        } else {
            3
        }
    }
}

/// A value put forward for a coded block.
struct Vote {
    block: u64,
    print: u32,
    /// Decrypted.
    value: Vec<u8>,
}

struct Extractor<'a> {
    job: &'a Extraction<'a>,
    code: &'a dyn SetCode,
    fingerprinter: Fingerprinter,
    /// Also the lock on the ballots.
    outcome: Mutex<PassOutcome>,
}

pub(crate) fn extract(job: &Extraction, code: &dyn SetCode) -> io::Result<bool> {
    let extractor = Extractor {
        job,
        code,
        fingerprinter: Fingerprinter::new(&job.seed.child(0)),
        outcome: Mutex::default(),
    };
    let overruled_before = job.salvage.overruled();

    let mut useful_passes = 0;
    let mut penalty = 0;
    for number in 1.. {
        let outcome = extractor.pass(job.seed.child(number))?;

        let worth_decoding = outcome.useful > 0 || outcome.fruitless() >= job.shape.blocks();
        if worth_decoding && job.salvage.decode()? {
            // Answers that agree with one another can still be wrong, as only the outer code shows.
            job.count(|tally| tally.corrections += job.salvage.overruled() - overruled_before);
            return Ok(true);
        }

        if outcome.useful > 0 {
            useful_passes += 1;
            penalty = 0;
        } else {
            penalty += outcome.penalty();
        }
        if useful_passes == MAX_PASSES || penalty >= PATIENCE {
            break;
        }
    }
    Ok(false)
}

impl Extractor<'_> {
    fn pass(&self, seed: Seed) -> io::Result<PassOutcome> {
        let blocks = self.job.shape.blocks();
        let size = self.code.size();
        let partition = Partition::new(&seed, blocks, size.blocks);

        let threads = (IN_FLIGHT / size.answer_blocks).clamp(1, 4);
        let sets_per_batch = BATCH.div_ceil(size.answer_blocks) as u64;
        let batches = partition.set_count().div_ceil(sets_per_batch);
        let probe = PROBE.min(3 * (sets_per_batch * size.blocks as u64));

        self.job.begin_pass(blocks);
        workers::run(threads, batches, |batch| {
            let first = batch * sets_per_batch;
            let end = partition.set_count().min(first + sets_per_batch);
            let sets = Vec::from_iter((first..end).map(|number| partition.set(number)));
            self.ask_and_vote(&sets)?;

            let covered = (sets.len() * size.blocks) as u64;
            self.job
                .count(|tally| tally.done = blocks.min(tally.done + covered));

            let outcome = self.outcome.lock();
            Ok(Next::continue_if(
                outcome.useful > 0 || outcome.fruitless() < probe,
            ))
        })?;

        Ok(std::mem::take(&mut *self.outcome.lock()))
    }

    fn ask_and_vote(&self, sets: &[Set]) -> io::Result<()> {
        let challenges: Vec<Challenge> = sets
            .iter()
            .flat_map(|set| self.code.challenges(set, self.job.shape))
            .collect();
        let mut answers = self.job.ask(&challenges)?.into_iter();

        for set in sets {
            let own_answers = answers.by_ref().take(challenges.len() / sets.len());
            let reading = self
                .code
                .read(set, own_answers.collect(), &self.fingerprinter);
            self.count(set, reading)?;
        }
        Ok(())
    }

    fn count(&self, set: &Set, reading: Reading) -> io::Result<()> {
        let votes: Vec<Vote> = set
            .blocks
            .iter()
            .zip(reading.values)
            .filter_map(|(&stored, value)| self.vote_for(stored, value?))
            .collect();

        let mut outcome = self.outcome.lock();
        let mut only_confirms = true;
        for vote in &votes {
            only_confirms &= self.cast(vote, reading.weight)?;
        }

        let blocks = set.blocks.len() as u64;
        if reading.corrections.is_none() {
            outcome.undecodable += blocks;
        } else if only_confirms {
            outcome.confirming += blocks;
        } else {
            outcome.useful += blocks;
        }

        let mut tally = self.job.tally.lock();
        tally.votes += votes.len() as u64;
        tally.corrections += reading.corrections.unwrap_or(0) as u64;
        Ok(())
    }

    /// `None` if `value` is no block, or if the stored block is a sentinel or is certain already.
    fn vote_for(&self, stored: u64, mut value: Vec<u8>) -> Option<Vote> {
        let job = self.job;
        let block = job.sentinels.coded_before(stored);
        if value.len() != BLOCK || job.sentinels.is_at(stored) || job.salvage.is_certain(block) {
            return None;
        }

        let print = u128::from_le_bytes(self.fingerprinter.of(&value)) as u32;
        job.cipher.apply(stored, &mut value);
        Some(Vote {
            block,
            print,
            value,
        })
    }

    /// Counts one vote, and tells whether it only confirmed a majority.
    fn cast(&self, vote: &Vote, weight: u32) -> io::Result<bool> {
        let job = self.job;
        let offset = vote.block * Ballot::BYTES as u64;

        let mut bytes = [0; Ballot::BYTES];
        job.scratch.read_at(offset, &mut bytes)?;
        let before = Ballot::from_bytes(&bytes);

        let mut ballot = before;
        let leads = ballot.cast(vote.print, weight);
        job.scratch.write_at(offset, &ballot.to_bytes())?;

        if before.is_against(vote.print) {
            job.tally.lock().corrections += 1;
        }
        if leads {
            job.salvage.write(vote.block, &vote.value)?;
        }
        job.salvage.set_trust(vote.block, ballot.trust());

        let had_majority = before != Ballot::default() && before.trust() == Trust::Unchecked;
        Ok(leads && had_majority)
    }
}
