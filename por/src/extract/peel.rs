//! SS's extractor: belief propagation over verified sums, with the outer code as the precode.
//!
//! Its challenges are drawn just as an audit's are. The sums wait in the scratch medium, and
//! only their lists of blocks are in memory.

use std::collections::HashMap;
use std::io;

use super::Extraction;
use crate::algebra::kernel;
use crate::challenge::Challenge;
use crate::geometry::BLOCK;
use crate::random::Stream;

/// The most challenges in flight.
const WAVE: u64 = 2048;

struct Equation {
    blocks: Box<[u32]>,
    /// How many of them are not known yet.
    unknown: u32,
}

struct Peeler<'a> {
    job: &'a Extraction<'a>,
    equations: Vec<Equation>,
    /// For each unknown block, the equations that have it.
    uses: HashMap<u32, Vec<u32>>,
    /// Equations with one unknown block left.
    ripple: Vec<u32>,
    found: u64,
}

pub(crate) fn extract(
    job: &Extraction,
    draw: impl Fn(&mut Stream) -> Challenge,
) -> io::Result<bool> {
    let mut stream = Stream::new(&job.seed);
    let mut peeler = Peeler::new(job);

    let blocks = job.shape.blocks();
    // The outer code is asked after every fiftieth of the blocks whether it has enough.
    let step = (blocks / 50).max(64);
    let patience = blocks.max(4096);

    let mut asked_since_gain = 0;
    let mut found_at_gain = 0;
    job.begin_pass(blocks);

    while asked_since_gain < patience && !job.salvage.has_enough()? {
        for asked in (0..step).step_by(WAVE as usize) {
            let count = WAVE.min(step - asked);
            let challenges = Vec::from_iter((0..count).map(|_| draw(&mut stream)));
            peeler.ask(&challenges)?;
        }

        asked_since_gain += step;
        if peeler.found - found_at_gain > blocks / 2000 {
            asked_since_gain = 0;
            found_at_gain = peeler.found;
        }

        job.count(|tally| {
            tally.done = peeler.found;
            tally.votes = peeler.found;
        });
    }

    job.salvage.decode()
}

/// Where the sum of an equation waits in the scratch medium.
fn sum_offset(number: u32) -> u64 {
    u64::from(number) * BLOCK as u64
}

impl<'a> Peeler<'a> {
    fn new(job: &'a Extraction<'a>) -> Peeler<'a> {
        Peeler {
            job,
            equations: Vec::new(),
            uses: HashMap::new(),
            ripple: Vec::new(),
            found: 0,
        }
    }

    fn ask(&mut self, challenges: &[Challenge]) -> io::Result<()> {
        let answers = self.job.ask(challenges)?;

        for (challenge, answer) in challenges.iter().zip(answers) {
            if let Some(answer) = answer {
                self.take(challenge, answer)?;
            }
        }
        Ok(())
    }

    fn take(&mut self, challenge: &Challenge, mut answer: Vec<u8>) -> io::Result<()> {
        let job = self.job;
        if !job.check.verify(challenge, &answer, None) {
            job.count(|tally| tally.corrections += 1);
            return Ok(());
        }

        let blocks = challenge.basis.blocks(job.shape);
        let (sum, single) = answer.split_at_mut(job.shape.unit());
        self.learn(blocks[challenge.nonce as usize], &mut single[..BLOCK])?;
        self.add_equation(blocks, &sum[..BLOCK])?;

        while let Some(number) = self.ripple.pop() {
            self.solve(number)?;
        }
        Ok(())
    }

    /// Keeps the `sum` of `blocks`, unless all of them are known.
    fn add_equation(&mut self, blocks: Vec<u64>, sum: &[u8]) -> io::Result<()> {
        let number = self.equations.len() as u32;

        let mut unknown = 0;
        for &block in &blocks {
            if !self.job.salvage.verified(block) {
                self.uses.entry(block as u32).or_default().push(number);
                unknown += 1;
            }
        }
        if unknown == 0 {
            return Ok(());
        }

        self.job.scratch.write_at(sum_offset(number), sum)?;
        self.equations.push(Equation {
            blocks: blocks.into_iter().map(|block| block as u32).collect(),
            unknown,
        });
        if unknown == 1 {
            self.ripple.push(number);
        }
        Ok(())
    }

    fn solve(&mut self, number: u32) -> io::Result<()> {
        let job = self.job;
        let blocks = std::mem::take(&mut self.equations[number as usize].blocks);
        let blocks = Vec::from_iter(blocks.into_iter().map(u64::from));
        let Some(&wanted) = blocks.iter().find(|&&block| !job.salvage.verified(block)) else {
            return Ok(());
        };

        let mut sum = [0; BLOCK];
        job.scratch.read_at(sum_offset(number), &mut sum)?;

        let mut known = [0; BLOCK];
        for block in blocks.into_iter().filter(|&block| block != wanted) {
            job.read_sealed(block, &mut known)?;
            kernel::xor(&mut sum, &known);
        }

        self.learn(wanted, &mut sum)
    }

    fn learn(&mut self, block: u64, sealed: &mut [u8]) -> io::Result<()> {
        if !self.job.salvage.verified(block) {
            self.job.accept(block, sealed)?;
            self.found += 1;
        }

        for number in self.uses.remove(&(block as u32)).unwrap_or_default() {
            let equation = &mut self.equations[number as usize];
            equation.unknown -= 1;
            if equation.unknown == 1 {
                self.ripple.push(number);
            }
        }
        Ok(())
    }
}
