//! Answers computed in advance and kept by the owner, as fingerprints (BJO 4.2).

use std::sync::{Arc, OnceLock};

use subtle::ConstantTimeEq;

use super::Check;
use crate::challenge::{Basis, Challenge};
use crate::fingerprint::{Fingerprinter, Print, scale};
use crate::geometry::BLOCK;
use crate::keys::Key;
use crate::random::Prf;
use crate::shape::Shape;

/// The fingerprint of the right answer to one challenge.
pub type Expected = Print;

/// Turns blocks into their shares of an expected answer.
struct Prints {
    fingerprinter: Fingerprinter,
    places: Prf,
}

impl Prints {
    fn of(&self, block: &[u8]) -> u128 {
        u128::from_le_bytes(self.fingerprinter.of(block))
    }

    /// The share of a block that stands by itself at `place` of an answer. It is not linear, so
    /// that errors in two blocks cannot cancel.
    fn placed(&self, print: u128, place: u8) -> u128 {
        // A node can add what it likes to a fingerprint, so the place must not be added to that.
        let hidden = self.places.all([print])[0];
        self.places.all([hidden ^ u128::from(place)])[0]
    }
}

pub(crate) struct Precomputed {
    key: Key,
    prints: OnceLock<Arc<Prints>>,
}

impl Precomputed {
    pub(crate) fn new(key: &Key) -> Precomputed {
        Precomputed {
            key: key.clone(),
            prints: OnceLock::new(),
        }
    }

    fn prints(&self) -> &Arc<Prints> {
        self.prints.get_or_init(|| {
            Arc::new(Prints {
                fingerprinter: Fingerprinter::new(&self.key.seed("answer fingerprints")),
                places: Prf::new(&self.key.seed("answer places")),
            })
        })
    }
}

impl Check for Precomputed {
    fn verify(&self, challenge: &Challenge, answer: &[u8], expected: Option<&Expected>) -> bool {
        let prints = self.prints();
        let placed = matches!(challenge.basis, Basis::Blocks(_));

        let mut sum = 0;
        for (place, block) in (0..).zip(answer.chunks(BLOCK)) {
            let print = prints.of(block);
            sum ^= if placed {
                prints.placed(print, place)
            } else {
                print
            };
        }

        expected.is_some_and(|expected| sum.to_le_bytes().ct_eq(expected).into())
    }

    fn precompute(
        &self,
        shape: Shape,
        challenges: &mut dyn Iterator<Item = Challenge>,
    ) -> Option<Precomputer> {
        let mut terms = Vec::new();
        let mut sums = Vec::new();
        let mut placed = false;

        for challenge in challenges {
            let number = sums.len() as u64;
            placed = matches!(challenge.basis, Basis::Blocks(_));
            let factors = if placed {
                challenge.basis.blocks(shape).into_iter().zip(0..).collect()
            } else {
                challenge.terms(shape)
            };

            let term = |(block, factor)| Term::new(block, number, factor);
            terms.extend(factors.into_iter().map(term));
            sums.push(0);
        }

        terms.sort_unstable();
        Some(Precomputer {
            prints: self.prints().clone(),
            placed,
            terms,
            sums,
        })
    }
}

/// A block's part in the answer to a challenge: block, challenge and factor in 32, 24 and 8 bits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Term(u64);

impl Term {
    fn new(block: u64, challenge: u64, factor: u8) -> Term {
        Term(block << 32 | challenge << 8 | u64::from(factor))
    }

    fn block(self) -> u64 {
        self.0 >> 32
    }

    fn challenge(self) -> usize {
        (self.0 as u32 >> 8) as usize
    }

    fn factor(self) -> u8 {
        self.0 as u8
    }
}

/// Computes many answers in one pass over a replica's blocks (BJO 6.2). Its memory depends on
/// the challenges, and not on the size of the volume.
pub struct Precomputer {
    prints: Arc<Prints>,
    /// Whether the answers are lists of blocks, so that each factor is a place.
    placed: bool,
    /// Sorted, and so in the order of their blocks.
    terms: Vec<Term>,
    sums: Vec<u128>,
}

impl Precomputer {
    /// Takes stored `blocks`, numbered from `first`. Every block must come exactly once.
    pub fn absorb(&mut self, first: u64, blocks: &[u8]) {
        let end = first + (blocks.len() / BLOCK) as u64;
        let terms_before = |block: u64| self.terms.partition_point(|term| term.block() < block);
        let terms = &self.terms[terms_before(first)..terms_before(end)];

        for block_terms in terms.chunk_by(|a, b| a.block() == b.block()) {
            let offset = (block_terms[0].block() - first) as usize * BLOCK;
            let print = self.prints.of(&blocks[offset..][..BLOCK]);

            for term in block_terms {
                let share = if self.placed {
                    self.prints.placed(print, term.factor())
                } else {
                    scale(print, term.factor())
                };
                self.sums[term.challenge()] ^= share;
            }
        }
    }

    /// What to expect for each challenge, in order.
    #[must_use]
    pub fn finish(self) -> Vec<Expected> {
        self.sums.into_iter().map(u128::to_le_bytes).collect()
    }
}
