//! SW's extractor, for answers that can be checked: gather equations and solve them.
//!
//! A set of `k` unknown blocks takes `k` good answers. *Aimed* passes come first, since they are
//! quick. The first takes short runs of neighbours, which cost both sides least. One bad block spoils
//! every answer on its set, so the later ones mix ever fewer unknown blocks with known ones, and at
//! last name single blocks. A node can tell such sets from an audit's and refuse them at no cost. So
//! *blind* passes follow, whose sets are drawn by the audit's own function, and to which the limit
//! therefore applies.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Extraction;
use crate::challenge::{Answer, Basis, Challenge};
use crate::check::Answered;
use crate::combine::{self, Equation};
use crate::feistel::Feistel;
use crate::geometry::BLOCK;
use crate::random::Stream;
use crate::workers::{self, Next};

/// Threads, and unknown blocks for each at a time: up to 16 MiB of answers are in flight.
const THREADS: usize = 8;
const GROUP: u64 = 512;
/// A pass ends early when its first so many sets give nothing.
const BARREN_SETS: u64 = 2048;
/// Fruitless passes with one unknown block to a set before the sets are made lighter.
const BARREN_PASSES: u32 = 6;
/// The most challenges that are spent on a set without a good answer.
const MAX_PATIENCE: usize = 256;
/// Sets in a blind pass, and how many of them must bring new blocks for another pass to follow.
/// Under the full code, a node that hides a tenth more than the tolerated damage and stays within
/// the limit gives away 1 set in 50 or more, and a pass then falls short less than once in ten
/// million times. With half the parity it is 1 set in 73, and once in 100,000 times.
const BLIND_SETS: u64 = 1024;
const BLIND_YIELD: u64 = 2;
/// Blind sets that a thread works on at a time.
const BLIND_GROUP: u64 = 32;

struct Set {
    /// In the order in which the node is told them.
    blocks: Vec<u32>,
    /// Places in `blocks`: first those of the unknown blocks, then the rest.
    places: Vec<usize>,
    unknown: usize,
    equations: Vec<Equation>,
    /// Challenges since the last good answer.
    misses: usize,
}

impl Set {
    fn new(blocks: Vec<u32>, is_known: impl Fn(u64) -> bool) -> Set {
        let all_places = 0..blocks.len();
        let (known, mut places): (Vec<usize>, Vec<usize>) =
            all_places.partition(|&place| is_known(blocks[place].into()));
        let unknown = places.len();
        places.extend(known);

        Set {
            blocks,
            places,
            unknown,
            equations: Vec::new(),
            misses: 0,
        }
    }

    /// One value for each block of the set, with those of the unknown blocks first.
    fn arrange<T: Copy>(&self, values: &[T]) -> Vec<T> {
        self.places.iter().map(|&place| values[place]).collect()
    }

    fn has_answered(&self) -> bool {
        !self.equations.is_empty()
    }

    fn equations_needed(&self) -> usize {
        self.unknown - self.equations.len()
    }

    /// Notes the result of a challenge: a verified answer, or none.
    fn record(&mut self, challenge: &Challenge, verified: Option<Answer>) {
        let Some(answer) = verified else {
            self.misses += 1;
            return;
        };

        self.misses = 0;
        if self.equations_needed() > 0 {
            let coefficients = self.arrange(&challenge.coefficients());
            self.equations.push(Equation {
                coefficients,
                answer,
            });
        }
    }
}

/// Good answers and challenges on sets that had already given a good one.
#[derive(Clone, Copy, Default)]
struct AnswerRate {
    good: f64,
    asked: f64,
}

impl AnswerRate {
    /// The challenges that it takes to get so many good answers.
    fn challenges_for(self, answers: f64) -> usize {
        let expected = (answers * self.asked / self.good).ceil();
        (expected as usize).min(MAX_PATIENCE)
    }

    /// The misses in a row at which `set` is given up. A set that has given nothing gets a small
    /// probe; one that has is worth the wait.
    fn patience(self, set: &Set, barren_passes: u32) -> usize {
        if set.has_answered() {
            self.challenges_for(24.0)
        } else {
            self.challenges_for(f64::from(3 + 3 * barren_passes))
        }
    }
}

/// How an aimed pass makes its sets.
#[derive(Clone, Copy)]
struct Aim {
    /// Unknown blocks in a set.
    unknown: usize,
    /// Known blocks are added until a set has so many.
    weight: usize,
    /// Passes in a row that brought nothing.
    barren_passes: u32,
    grouping: Grouping,
}

/// Which unknown blocks share a set.
#[derive(Clone, Copy)]
enum Grouping {
    /// The node reads them at one go. That order tells nothing about the stripes.
    Neighbours,
    Shuffled,
}

struct Solver<'a> {
    job: &'a Extraction<'a>,
    answer_rate: Mutex<AnswerRate>,
    /// The sets of this pass that are done with, and those of them that were solved.
    tried: AtomicU64,
    solved: AtomicU64,
}

/// `draw` gives the blocks of an audit's challenge, of which there are `weight`.
pub(crate) fn extract(
    job: &Extraction,
    weight: usize,
    draw: impl Fn(&mut Stream) -> Vec<u32> + Sync,
) -> io::Result<bool> {
    // A node may meet aimed sets with silence or a feigned outage. The blind passes meet a real one too.
    let _ = Solver::new(job).pass_over_neighbours();
    let _ = Solver::new(job).aimed_passes(weight);
    Solver::new(job).blind_passes(&draw)?;

    job.salvage.decode()
}

impl<'a> Solver<'a> {
    fn new(job: &'a Extraction<'a>) -> Solver<'a> {
        Solver {
            job,
            answer_rate: Mutex::new(AnswerRate {
                good: 1.0,
                asked: 1.0,
            }),
            tried: AtomicU64::new(0),
            solved: AtomicU64::new(0),
        }
    }

    fn pass_over_neighbours(&self) -> io::Result<()> {
        let job = self.job;
        let Some(field) = combine::field(job.shape) else {
            return Ok(());
        };
        if job.salvage.has_enough()? {
            return Ok(());
        }

        let aim = Aim {
            unknown: field.cheapest_weight(),
            weight: 1,
            barren_passes: 0,
            grouping: Grouping::Neighbours,
        };
        self.aimed_pass(u64::MAX - 1, job.salvage.unverified(), aim)
    }

    fn aimed_passes(&self, full_weight: usize) -> io::Result<()> {
        let mut aim = Aim {
            unknown: full_weight,
            weight: full_weight,
            barren_passes: 0,
            grouping: Grouping::Shuffled,
        };

        for pass in 0.. {
            let lacking = self.job.salvage.unverified();
            if self.job.salvage.has_enough()? {
                break;
            }
            self.aimed_pass(pass, lacking, aim)?;

            let gained = lacking - self.job.salvage.unverified();
            if gained == 0 {
                aim.barren_passes += 1;
            } else {
                aim.barren_passes = 0;
            }

            let is_stuck = aim.barren_passes >= BARREN_PASSES;
            if 2 * gained < lacking && aim.unknown > 1 {
                aim.unknown = aim.unknown.div_ceil(4);
            } else if is_stuck && aim.weight > 1 {
                aim.weight = 1;
                aim.barren_passes = BARREN_PASSES - 2;
            } else if is_stuck {
                break;
            }
        }
        Ok(())
    }

    fn blind_passes(&self, draw: &(impl Fn(&mut Stream) -> Vec<u32> + Sync)) -> io::Result<()> {
        let job = self.job;
        let seeds = job.seed.child(u64::MAX);

        for pass in 0.. {
            if job.salvage.has_enough()? {
                break;
            }
            self.solved.store(0, Relaxed);
            job.begin_pass(job.salvage.unverified());

            let work_on_group = |group: u64| {
                let mut stream = Stream::new(&seeds.child(pass).child(group));
                let drawn = (0..BLIND_GROUP).map(|_| draw(&mut stream));
                let sets = drawn.map(|blocks| Set::new(blocks, |at| job.salvage.verified(at)));
                let solved = self.work_blindly(sets.collect(), &mut stream)?;
                self.solved.fetch_add(solved, Relaxed);

                // A small volume is complete long before the pass is.
                let lacks_blocks = job.salvage.lacking(0..job.shape.blocks()).next().is_some();
                Ok(Next::continue_if(lacks_blocks))
            };
            workers::run(THREADS, BLIND_SETS / BLIND_GROUP, work_on_group)?;

            if self.solved.load(Relaxed) < BLIND_YIELD {
                break;
            }
        }
        Ok(())
    }

    /// Asks about every set once, whatever is known of its blocks, and goes on with those that the
    /// node answered. Returns how many of them brought new blocks.
    fn work_blindly(&self, mut sets: Vec<Set>, stream: &mut Stream) -> io::Result<u64> {
        let once_each = Vec::from_iter(0..sets.len());
        self.ask(&mut sets, &once_each, stream)?;

        sets.retain(Set::has_answered);
        self.work(sets, 0, stream)
    }

    fn aimed_pass(&self, pass: u64, lacking: u64, aim: Aim) -> io::Result<()> {
        let job = self.job;
        let blocks = job.shape.blocks();
        let seed = job.seed.child(pass);
        let order = Feistel::new(&seed.child(0), blocks);
        // So many places of the order hold about one group of unknown blocks.
        let stride = (GROUP * blocks / lacking.max(1)).min(1 << 18);

        self.tried.store(0, Relaxed);
        self.solved.store(0, Relaxed);
        job.begin_pass(lacking);

        workers::run(THREADS, blocks.div_ceil(stride), |group| {
            let places = group * stride..blocks.min((group + 1) * stride);
            let mut wanted = match aim.grouping {
                Grouping::Neighbours => Vec::from_iter(places),
                Grouping::Shuffled => order.shuffle(places),
            };
            wanted.retain(|&block| !job.salvage.verified(block));

            let mut stream = Stream::new(&seed.child(group + 1));
            self.aim_at(&wanted, aim, &mut stream)
        })
    }

    /// Works on one group of unknown blocks, and tells whether the pass is worth going on with.
    fn aim_at(&self, wanted: &[u64], aim: Aim, stream: &mut Stream) -> io::Result<Next> {
        let sets: Vec<Set> = wanted
            .chunks(aim.unknown)
            .map(|own| self.aimed_set(own, aim.weight, stream))
            .collect();

        let tried = sets.len() as u64;
        let solved = self.work(sets, aim.barren_passes, stream)?;
        self.job.count(|tally| tally.done += wanted.len() as u64);

        let solved_in_pass = solved + self.solved.fetch_add(solved, Relaxed);
        if solved_in_pass > 0 {
            return Ok(Next::Continue);
        }

        let tried_in_pass = tried + self.tried.fetch_add(tried, Relaxed);
        Ok(Next::continue_if(tried_in_pass < BARREN_SETS))
    }

    /// Fills `own` up to `weight` with known blocks, as far as they can be found.
    fn aimed_set(&self, own: &[u64], weight: usize, stream: &mut Stream) -> Set {
        let mut blocks: Vec<u32> = own.iter().map(|&block| block as u32).collect();

        for _ in 0..16 * weight {
            if blocks.len() >= weight {
                break;
            }
            let block = stream.below(self.job.shape.blocks());
            if self.job.salvage.verified(block) && !blocks.contains(&(block as u32)) {
                blocks.push(block as u32);
            }
        }

        Set::new(blocks, |block| !own.contains(&block))
    }

    /// Asks about all `sets` in waves until each is solved or given up. Returns how many were solved.
    fn work(&self, mut sets: Vec<Set>, barren_passes: u32, stream: &mut Stream) -> io::Result<u64> {
        // Where nearly all sets are solved, a probe saves little and costs a round trip.
        let mut probing = 8 * self.solved.load(Relaxed) <= 7 * self.tried.load(Relaxed);
        let mut solved = 0;

        while !sets.is_empty() {
            let rate = *self.answer_rate.lock();

            let mut wave = Vec::new();
            for (index, set) in sets.iter().enumerate() {
                let mut count = rate.challenges_for(set.equations_needed() as f64);
                if probing && !set.has_answered() {
                    count = count.max(set.misses).min(rate.patience(set, barren_passes));
                }
                wave.extend(std::iter::repeat_n(index, count));
            }
            wave.truncate(2 * GROUP as usize);

            self.ask(&mut sets, &wave, stream)?;
            probing = true;

            for set in sets.extract_if(.., |set| set.equations_needed() == 0) {
                solved += u64::from(self.solve(set)?);
            }
            sets.retain(|set| set.misses < rate.patience(set, barren_passes));
        }
        Ok(solved)
    }

    /// Sends one challenge for each entry of `wave`, which names its set.
    fn ask(&self, sets: &mut [Set], wave: &[usize], stream: &mut Stream) -> io::Result<()> {
        let challenge = |&index: &usize| Challenge {
            basis: Basis::Listed(sets[index].blocks.clone()),
            nonce: u128::from_le_bytes(stream.array()),
        };
        let challenges: Vec<Challenge> = wave.iter().map(challenge).collect();
        let answers = self.job.ask(&challenges)?;

        let given = challenges
            .iter()
            .zip(&answers)
            .filter_map(|(challenge, answer)| {
                Some(Answered {
                    challenge,
                    answer: answer.as_ref()?,
                })
            });
        let mut verdicts = self
            .job
            .check
            .verify_all(&Vec::from_iter(given), stream)
            .into_iter();

        let mut observed = AnswerRate::default();
        let mut wrong = 0;
        for ((&index, challenge), answer) in wave.iter().zip(&challenges).zip(answers) {
            let was_given = answer.is_some();
            let verified = answer.filter(|_| verdicts.next() == Some(true));
            wrong += u64::from(was_given && verified.is_none());

            let set = &mut sets[index];
            if set.has_answered() {
                observed.good += f64::from(verified.is_some());
                observed.asked += 1.0;
            }
            set.record(challenge, verified);
        }

        let mut rate = self.answer_rate.lock();
        rate.good += observed.good;
        rate.asked += observed.asked;
        self.job.count(|tally| tally.corrections += wrong);
        Ok(())
    }

    fn solve(&self, set: Set) -> io::Result<bool> {
        let job = self.job;
        let blocks = set.arrange(&set.blocks);
        let (own, fillers) = blocks.split_at(set.unknown);

        let mut known = vec![0; fillers.len() * BLOCK];
        for (&block, bytes) in fillers.iter().zip(known.chunks_mut(BLOCK)) {
            job.read_sealed(block.into(), bytes)?;
        }

        let known = Vec::from_iter(known.chunks(BLOCK));
        let solved = combine::field(job.shape).and_then(|field| field.solve(set.equations, &known));
        let Some(solved) = solved else {
            return Ok(false);
        };

        // Blind sets overlap, so another thread may have a block, and be reading it.
        let mut new = Vec::from_iter(own.iter().map(|&block| u64::from(block)).zip(solved));
        new.retain(|&(block, _)| !job.salvage.verified(block));

        for run in new.chunk_by(|(block, _), (next, _)| block + 1 == *next) {
            let (first, _) = run[0];
            let blocks = Vec::from_iter(run.iter().map(|(_, bytes)| &bytes[..]));
            job.accept(first, &mut blocks.concat())?;
        }
        job.count(|tally| tally.votes += own.len() as u64);
        Ok(true)
    }
}
