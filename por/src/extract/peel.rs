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
use crate::outer::Trust;
use crate::random::Stream;

/// The most challenges in flight.
const WAVE: u64 = 2048;

struct Equation {
    blocks: Box<[u32]>,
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
    let (mut stream, blocks) = (Stream::new(&job.seed), job.shape.blocks());
    let mut peeler = Peeler {
        job,
        equations: Vec::new(),
        uses: HashMap::new(),
        ripple: Vec::new(),
        found: 0,
    };
    // The outer code is asked after every fiftieth of the blocks whether it has enough.
    let (step, patience) = ((blocks / 50).max(64), blocks.max(4096));
    let (mut since_gain, mut before) = (0, 0);
    job.begin_pass(blocks);
    while since_gain < patience && !job.salvage.has_enough()? {
        for done in (0..step).step_by(WAVE as usize) {
            let challenges =
                Vec::from_iter((done..step.min(done + WAVE)).map(|_| draw(&mut stream)));
            for (challenge, answer) in challenges.iter().zip(job.ask(&challenges)?) {
                answer.map_or(Ok(()), |answer| peeler.take(challenge, answer))?;
            }
        }
        since_gain += step;
        if peeler.found - before > blocks / 2000 {
            (since_gain, before) = (0, peeler.found);
        }
        job.count(|tally| (tally.done, tally.votes) = (peeler.found, peeler.found));
    }
    job.salvage.decode()
}

impl Peeler<'_> {
    fn take(&mut self, challenge: &Challenge, mut answer: Vec<u8>) -> io::Result<()> {
        let job = self.job;
        if !job.check.verify(challenge, &answer, None) {
            job.count(|tally| tally.corrections += 1);
            return Ok(());
        }
        let blocks = challenge.basis.blocks(job.shape);
        self.learn(
            blocks[challenge.nonce as usize],
            &mut answer[job.shape.unit()..][..BLOCK],
        )?;
        let (number, mut unknown) = (self.equations.len() as u32, 0);
        for &block in blocks.iter().filter(|&&block| !job.salvage.verified(block)) {
            self.uses.entry(block as u32).or_default().push(number);
            unknown += 1;
        }
        if unknown > 0 {
            job.scratch
                .write_at(u64::from(number) * BLOCK as u64, &answer[..BLOCK])?;
            self.equations.push(Equation {
                blocks: blocks.into_iter().map(|block| block as u32).collect(),
                unknown,
            });
            self.ripple.extend((unknown == 1).then_some(number));
        }
        while let Some(number) = self.ripple.pop() {
            self.solve(number)?;
        }
        Ok(())
    }

    fn solve(&mut self, number: u32) -> io::Result<()> {
        let blocks = Vec::from_iter(
            std::mem::take(&mut self.equations[number as usize].blocks)
                .into_iter()
                .map(u64::from),
        );
        let Some(&wanted) = blocks
            .iter()
            .find(|&&block| !self.job.salvage.verified(block))
        else {
            return Ok(());
        };
        let (mut sum, mut other) = ([0; BLOCK], [0; BLOCK]);
        self.job
            .scratch
            .read_at(u64::from(number) * BLOCK as u64, &mut sum)?;
        for block in blocks.into_iter().filter(|&block| block != wanted) {
            self.job.read_sealed(block, &mut other)?;
            kernel::xor(&mut sum, &other);
        }
        self.learn(wanted, &mut sum)
    }

    fn learn(&mut self, block: u64, sealed: &mut [u8]) -> io::Result<()> {
        if self.job.salvage.trust(block) != Trust::Verified {
            self.job.accept(block, sealed)?;
            self.found += 1;
        }
        for number in self.uses.remove(&(block as u32)).unwrap_or_default() {
            let equation = &mut self.equations[number as usize];
            equation.unknown -= 1;
            self.ripple
                .extend((equation.unknown == 1).then_some(number));
        }
        Ok(())
    }
}
