//! BJO's extractor, for answers that cannot be checked: decode the inner code, then vote.
//!
//! Each pass is a seeded partition of the blocks into sets, so it covers every block once. A
//! set's vote weighs its margin: to make a set decode wrongly with margin `m` takes at least
//! (d + m)/2 wrong answers, so the right value wins on average while ε < d/2w.

use std::io;

use parking_lot::Mutex;

use super::Extraction;
use super::ballots::Ballot;
use crate::challenge::{Basis, Challenge};
use crate::fingerprint::Fingerprinter;
use crate::outer::{BLOCK, Trust};
use crate::product::Product;
use crate::random::Stream;
use crate::workers;

const MAX_PASSES: u64 = 96;
/// Bytes of answers that are asked for at once.
const IN_FLIGHT: usize = 56 << 20;
/// A pass ends early if its first so many sets bring nothing new.
const PROBE: u32 = 3;
/// Extraction is given up when fruitless passes in a row add up to this. All sets of a pass
/// share a seed that the node sees, so only whole passes are independent tries. A node within
/// the limit can make seven in ten undecodable, which counts 1, or repeat a lie in one of three,
/// which counts 3. Neither adds up to this once in a million times.
const PATIENCE: u32 = 40;

/// What the sets of one pass have brought.
#[derive(Default)]
struct Harvest {
    undecodable: u32,
    /// They only confirmed earlier votes, as they do when the blocks themselves are damaged.
    confirming: u32,
    useful: u32,
}

struct Vote<'a> {
    job: &'a Extraction<'a>,
    product: Product,
    prints: Fingerprinter,
    /// Also the lock on the ballots.
    harvest: Mutex<Harvest>,
}

pub(crate) fn extract(job: &Extraction, code: u8, product: Product) -> io::Result<bool> {
    let prints = Fingerprinter::new(&job.seed.child(0));
    let vote = Vote { job, product, prints, harvest: Mutex::default() };
    let (blocks, size) = (job.shape.blocks(), product.dimension() as u64);
    let (sets, threads) = (blocks.div_ceil(size), IN_FLIGHT / (product.length() * BLOCK));
    let (mut passes, mut fruitless) = (0, 0);
    for number in 1.. {
        let mut stream = Stream::new(&job.seed.child(number));
        let (seed, offset) = (stream.seed(), stream.below(blocks));
        job.begin_pass(blocks);
        workers::run(
            threads.clamp(1, 8),
            sets,
            || (),
            |(), set| {
                vote.on(Basis::Set { code, seed, start: ((offset + set * size) % blocks) as u32 })?;
                job.count(|tally| tally.done = blocks.min(tally.done + size));
                let harvest = vote.harvest.lock();
                Ok(harvest.useful > 0 || harvest.undecodable + harvest.confirming < PROBE)
            },
        )?;
        let Harvest { undecodable, confirming, useful } = std::mem::take(&mut *vote.harvest.lock());
        if (useful > 0 || u64::from(undecodable + confirming) == sets) && job.salvage.decode()? {
            return Ok(true);
        }
        passes += u64::from(useful > 0);
        fruitless = if useful > 0 { 0 } else { fruitless + if undecodable > 0 { 1 } else { 3 } };
        if passes == MAX_PASSES || fruitless >= PATIENCE {
            break;
        }
    }
    Ok(false)
}

impl Vote<'_> {
    fn on(&self, basis: Basis) -> io::Result<()> {
        let Vote { job, product, .. } = self;
        let symbols = 0..product.length() as u128;
        let challenges: Vec<_> =
            symbols.map(|nonce| Challenge { basis: basis.clone(), nonce }).collect();
        let (values, weight, corrections) = match product
            .decode(job.ask(&challenges, BLOCK)?, &self.prints)
        {
            Ok(decoded) => {
                let weight = 2 + decoded.margin.max(0) as u32 * 2;
                (decoded.message.into_iter().map(Some).collect(), weight, Some(decoded.corrections))
            }
            // The answers that are plain blocks still count for something.
            Err(mut answers) => {
                let places = 0..product.dimension();
                (Vec::from_iter(places.map(|at| answers[product.symbol_of(at)].take())), 1, None)
            }
        };
        let cast = basis.blocks(job.shape).into_iter().zip(values);
        let votes: Vec<(u64, u32, Vec<u8>)> = cast
            .filter(|(block, _)| job.salvage.trust(*block) < Trust::Decoded)
            .filter_map(|(block, value)| {
                let mut value = value?;
                let print = u128::from_le_bytes(self.prints.of(&value)) as u32;
                job.cipher.apply(block, &mut value);
                Some((block, print, value))
            })
            .collect();
        let (mut harvest, mut confirming) = (self.harvest.lock(), true);
        for (block, print, value) in &votes {
            confirming &= self.cast(*block, *print, value, weight)?;
        }
        match corrections {
            None => harvest.undecodable += 1,
            Some(_) if confirming => harvest.confirming += 1,
            Some(_) => harvest.useful += 1,
        }
        job.count(|tally| {
            tally.votes += votes.len() as u64;
            tally.corrections += corrections.unwrap_or(0) as u64;
        });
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
        if leads {
            self.job.salvage.write(block, value)?;
        }
        self.job.salvage.set_trust(block, ballot.trust());
        Ok(leads && before != Ballot::default() && before.trust() == Trust::Unchecked)
    }
}
