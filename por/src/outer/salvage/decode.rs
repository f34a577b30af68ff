//! Mends the stripes of a salvage.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Salvage, Trust};
use crate::algebra::kernel;
use crate::algebra::rs::{CHECKS, Code, Corrections};
use crate::bounds::tolerated_blocks;
use crate::outer::batch::{self, LENGTH, MESSAGE};
use crate::outer::layout::Run;
use crate::workers::Next;

impl Salvage<'_> {
    /// Whether the verified blocks alone determine every stripe.
    pub fn is_determined(&self) -> io::Result<bool> {
        let determined = AtomicBool::new(true);
        self.code.for_each_batch(|_, stripes, runs| {
            let enough = self
                .unproven(&stripes, &runs)
                .iter()
                .all(|open| open.len() <= CHECKS);
            Ok(Next::continue_if(
                determined.fetch_and(enough, Relaxed) && enough,
            ))
        })?;
        Ok(determined.into_inner())
    }

    /// Whether an extraction can stop. To stop as soon as the stripes are determined would tell the
    /// node something about them, so no more than the tolerated damage may be lacking.
    pub(crate) fn has_enough(&self) -> io::Result<bool> {
        let tolerated = tolerated_blocks(self.geometry(), true);
        let has_no_secret = self.geometry().stripes() == 1;
        Ok((has_no_secret || self.unverified() <= tolerated) && self.is_determined()?)
    }

    /// Mends every stripe that can be mended, then tells whether the volume is whole.
    pub fn decode(&self) -> io::Result<bool> {
        self.code.for_each_batch(|batch, stripes, runs| {
            let unproven = self.unproven(&stripes, &runs);
            let needed = |open: &[Symbol]| {
                let absent = open
                    .iter()
                    .filter(|symbol| symbol.trust == Trust::Absent)
                    .count();
                open.iter().any(|symbol| symbol.position < MESSAGE) && absent <= CHECKS
            };
            if unproven.iter().any(|open| needed(open)) {
                batch.load(stripes.clone(), &runs, |first, blocks| {
                    self.read(first, blocks)
                })?;
                for (stripe, open) in stripes.zip(&unproven).filter(|(_, open)| needed(open)) {
                    self.mend(&batch.word(stripe), open)?;
                }
            }
            Ok(Next::Continue)
        })?;
        self.is_whole()
    }

    /// Decodes as if no block had been verified, for a valid tag can come from a stolen key or from
    /// bad memory. If that fails too, every block is trusted as it was before.
    pub fn decode_without_tags(&self) -> io::Result<bool> {
        let before = Vec::from_iter((0..self.geometry().blocks()).map(|block| self.trust(block)));
        for (block, trust) in (0..).zip(&before) {
            match trust {
                Trust::Verified => self.set_trust(block, Trust::Unchecked),
                Trust::Decoded => self.set_trust(block, Trust::Doubtful),
                _ => {}
            }
        }

        let is_whole = self.decode()?;
        if !is_whole {
            (0..)
                .zip(before)
                .for_each(|(block, trust)| self.set_trust(block, trust));
        }
        Ok(is_whole)
    }

    /// For each of `stripes`, its symbols that are not certain. Parity that a shorter code
    /// leaves out counts as absent.
    fn unproven(&self, stripes: &Range<u64>, runs: &[Run]) -> Vec<Vec<Symbol>> {
        let punctured = (batch::position(self.geometry().rows())..LENGTH).map(|position| Symbol {
            position,
            block: None,
            trust: Trust::Absent,
        });
        let mut open = vec![Vec::from_iter(punctured); stripes.clone().count()];
        for run in runs {
            for (stripe, block) in (run.stripe..).zip(run.blocks.clone()) {
                let (position, trust) = (batch::position(run.row), self.trust(block));
                if trust < Trust::Decoded {
                    let symbol = Symbol {
                        position,
                        block: Some(block),
                        trust,
                    };
                    open[(stripe - stripes.start) as usize].push(symbol);
                }
            }
        }
        open
    }

    fn mend(&self, word: &[&[u8]], open: &[Symbol]) -> io::Result<()> {
        let residue = Code::of(MESSAGE).residue(word);
        let up_to = |trust: Trust| -> Vec<usize> {
            open.iter()
                .filter(|symbol| symbol.trust <= trust)
                .map(|symbol| symbol.position)
                .collect()
        };
        let certain = open.len() <= CHECKS;
        let plausible = |corrections: &Corrections| {
            corrections
                .iter()
                .all(|(at, _)| open.iter().any(|symbol| symbol.position == *at))
        };
        // Erasing as little as possible comes first, because it leaves checks to confirm with.
        let corrections = match certain {
            true => Some(residue.fill(&up_to(Trust::Unchecked))),
            false => [Trust::Absent, Trust::Doubtful, Trust::Plurality]
                .into_iter()
                .find_map(|trust| residue.correct(&up_to(trust)).filter(plausible)),
        };
        for (position, mut bytes) in corrections.unwrap_or_default() {
            let symbol = open.iter().find(|symbol| symbol.position == position);
            let Some(&Symbol {
                block: Some(block),
                trust,
                ..
            }) = symbol
            else {
                continue;
            };
            if trust == Trust::Absent || bytes.iter().any(|&byte| byte != 0) {
                kernel::xor(&mut bytes, word[position]);
                self.write(block, &bytes)?;
                self.overruled
                    .fetch_add(u64::from(trust != Trust::Absent), Relaxed);
                self.rebuilt.fetch_add(1, Relaxed);
                self.corrected
                    .fetch_add(u64::from(position < MESSAGE), Relaxed);
            }
            self.set_trust(
                block,
                if certain {
                    Trust::Decoded
                } else {
                    trust.max(Trust::Doubtful)
                },
            );
        }
        Ok(())
    }
}

#[derive(Clone)]
struct Symbol {
    position: usize,
    block: Option<u64>,
    trust: Trust,
}
