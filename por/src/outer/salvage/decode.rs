//! Mends the stripes of a salvage.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Salvage, Trust};
use crate::algebra::kernel;
use crate::algebra::rs::{CHECKS, Code, Corrections, Residue};
use crate::bounds::{Damage, tolerated_blocks};
use crate::outer::batch::{self, LENGTH, MESSAGE};
use crate::outer::layout::Run;
use crate::workers::Next;

/// A symbol of a stripe that is not certain.
#[derive(Clone)]
struct Symbol {
    position: usize,
    /// `None` for parity that a shorter code leaves out.
    block: Option<u64>,
    trust: Trust,
}

impl Salvage<'_> {
    /// Whether the verified blocks alone determine every stripe.
    pub fn is_determined(&self) -> io::Result<bool> {
        let determined = AtomicBool::new(true);

        self.code.for_each_batch(|_, stripes, runs| {
            let unproven = self.unproven(&stripes, &runs);
            let enough = unproven.iter().all(|symbols| symbols.len() <= CHECKS);

            let so_far = determined.fetch_and(enough, Relaxed);
            Ok(Next::continue_if(so_far && enough))
        })?;

        Ok(determined.into_inner())
    }

    /// Whether an extraction can stop. To stop as soon as the stripes are determined would tell the
    /// node something about them, so no more than the tolerated damage may be lacking.
    pub(crate) fn has_enough(&self) -> io::Result<bool> {
        let tolerated = tolerated_blocks(self.geometry(), Damage::Located);
        let has_no_secret = self.geometry().stripes() == 1;
        if !has_no_secret && self.unverified() > tolerated {
            return Ok(false);
        }

        self.is_determined()
    }

    /// Mends every stripe that can be mended, then tells whether the volume is whole.
    pub fn decode(&self) -> io::Result<bool> {
        self.mend_stripes()?;
        self.is_whole()
    }

    /// The first half of that, for media that keep only some stripes. The others come out wrong.
    pub fn mend_stripes(&self) -> io::Result<()> {
        self.code.for_each_batch(|batch, stripes, runs| {
            let unproven = self.unproven(&stripes, &runs);
            if !unproven.iter().any(|symbols| is_worth_mending(symbols)) {
                return Ok(Next::Continue);
            }

            batch.load(stripes.clone(), &runs, |first, blocks| {
                self.read(first, blocks)
            })?;
            for (stripe, symbols) in stripes.zip(&unproven) {
                if is_worth_mending(symbols) {
                    self.mend(&batch.word(stripe), symbols)?;
                }
            }
            Ok(Next::Continue)
        })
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
            for (block, trust) in (0..).zip(before) {
                self.set_trust(block, trust);
            }
        }
        Ok(is_whole)
    }

    /// For each of `stripes`, its symbols that are not certain. Parity that a shorter code
    /// leaves out counts as absent.
    fn unproven(&self, stripes: &Range<u64>, runs: &[Run]) -> Vec<Vec<Symbol>> {
        let first_punctured = batch::position(self.geometry().rows());
        let punctured = Vec::from_iter((first_punctured..LENGTH).map(|position| Symbol {
            position,
            block: None,
            trust: Trust::Absent,
        }));

        let mut unproven = vec![punctured; stripes.clone().count()];
        for run in runs {
            for (stripe, block) in (run.stripe..).zip(run.blocks.clone()) {
                let trust = self.trust(block);
                if trust < Trust::Decoded {
                    unproven[(stripe - stripes.start) as usize].push(Symbol {
                        position: batch::position(run.row),
                        block: Some(block),
                        trust,
                    });
                }
            }
        }
        unproven
    }

    fn mend(&self, word: &[&[u8]], unproven: &[Symbol]) -> io::Result<()> {
        let residue = Code::of(MESSAGE).residue(word);
        let is_certain = unproven.len() <= CHECKS;
        let corrections = if is_certain {
            residue.fill(&positions_up_to(Trust::Unchecked, unproven))
        } else {
            search_for_errors(&residue, unproven).unwrap_or_default()
        };

        for (position, mut correction) in corrections {
            let Some(symbol) = symbol_at(position, unproven) else {
                continue;
            };
            let Some(block) = symbol.block else {
                continue;
            };

            if symbol.trust == Trust::Absent || correction.iter().any(|&byte| byte != 0) {
                kernel::xor(&mut correction, word[position]);
                self.write(block, &correction)?;
                self.count_rebuilt(symbol);
            }

            let trust = if is_certain {
                Trust::Decoded
            } else {
                symbol.trust.max(Trust::Doubtful)
            };
            self.set_trust(block, trust);
        }
        Ok(())
    }

    fn count_rebuilt(&self, symbol: &Symbol) {
        if symbol.trust != Trust::Absent {
            self.overruled.fetch_add(1, Relaxed);
        }
        self.rebuilt.fetch_add(1, Relaxed);
        if symbol.position < MESSAGE {
            self.corrected.fetch_add(1, Relaxed);
        }
    }
}

/// Whether a stripe has data to mend, and not too many absent symbols for that.
fn is_worth_mending(unproven: &[Symbol]) -> bool {
    let has_data = unproven.iter().any(|symbol| symbol.position < MESSAGE);
    let absent = unproven
        .iter()
        .filter(|symbol| symbol.trust == Trust::Absent)
        .count();
    has_data && absent <= CHECKS
}

fn positions_up_to(trust: Trust, unproven: &[Symbol]) -> Vec<usize> {
    unproven
        .iter()
        .filter(|symbol| symbol.trust <= trust)
        .map(|symbol| symbol.position)
        .collect()
}

fn symbol_at(position: usize, unproven: &[Symbol]) -> Option<&Symbol> {
    unproven.iter().find(|symbol| symbol.position == position)
}

/// Corrections that change only `unproven` symbols, where those are too many to erase them all.
fn search_for_errors(residue: &Residue, unproven: &[Symbol]) -> Option<Corrections> {
    let is_plausible = |corrections: &Corrections| {
        corrections
            .iter()
            .all(|(position, _)| symbol_at(*position, unproven).is_some())
    };

    // Erasing as little as possible comes first, because it leaves checks to confirm with.
    [Trust::Absent, Trust::Doubtful, Trust::Plurality]
        .into_iter()
        .find_map(|trust| {
            let erased = positions_up_to(trust, unproven);
            residue.correct(&erased).filter(is_plausible)
        })
}
