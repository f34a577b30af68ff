//! Answers computed in advance and kept by the owner, as fingerprints (BJO 4.2).

use std::sync::{Arc, OnceLock};

use subtle::ConstantTimeEq;

use super::Check;
use crate::challenge::{Basis, Challenge};
use crate::fingerprint::{Fingerprinter, Print, scale};
use crate::geometry::BLOCK;
use crate::keys::Key;
use crate::random::{Prf, Seed};
use crate::shape::Shape;

/// The fingerprint of the right answer to one challenge.
pub type Expected = Print;

/// Turns blocks into their shares of an expected answer.
struct Prints {
    fingerprinter: Fingerprinter,
    places: Prf,
}

impl Prints {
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
        let [fingerprints, places]: [Seed; 2] =
            ["answer fingerprints", "answer places"].map(|purpose| self.key.seed(purpose));
        self.prints.get_or_init(|| {
            Arc::new(Prints {
                fingerprinter: Fingerprinter::new(&fingerprints),
                places: Prf::new(&places),
            })
        })
    }
}

impl Check for Precomputed {
    fn verify(&self, challenge: &Challenge, answer: &[u8], expected: Option<&Expected>) -> bool {
        let prints = self.prints();
        let each = answer
            .chunks(BLOCK)
            .map(|block| u128::from_le_bytes(prints.fingerprinter.of(block)));
        let share = |(place, print): (u8, u128)| {
            if matches!(challenge.basis, Basis::Blocks(_)) {
                prints.placed(print, place)
            } else {
                print
            }
        };
        let found = (0..).zip(each).map(share).fold(0, |sum, share| sum ^ share);
        expected.is_some_and(|expected| found.to_le_bytes().ct_eq(expected).into())
    }

    fn precompute(
        &self,
        shape: Shape,
        challenges: &mut dyn Iterator<Item = Challenge>,
    ) -> Option<Precomputer> {
        let (mut terms, mut sums, mut placed) = (Vec::new(), Vec::new(), false);
        for challenge in challenges {
            let number = sums.len() as u64;
            placed = matches!(challenge.basis, Basis::Blocks(_));
            let own = if placed {
                challenge.basis.blocks(shape).into_iter().zip(0..).collect()
            } else {
                challenge.terms(shape)
            };
            terms.extend(
                own.into_iter()
                    .map(|(block, factor)| block << 32 | number << 8 | u64::from(factor)),
            );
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

/// Computes many answers in one pass over a replica's blocks (BJO 6.2). Its memory depends on
/// the challenges, and not on the size of the volume.
pub struct Precomputer {
    prints: Arc<Prints>,
    /// Whether the answers are lists of blocks, so that each factor is a place.
    placed: bool,
    /// Block, challenge and factor in 32, 24 and 8 bits, sorted.
    terms: Vec<u64>,
    sums: Vec<u128>,
}

impl Precomputer {
    /// Takes stored `blocks`, numbered from `first`. Every block must come exactly once.
    pub fn absorb(&mut self, first: u64, blocks: &[u8]) {
        let start = |block: u64| self.terms.partition_point(|term| term >> 32 < block);
        let terms = &self.terms[start(first)..start(first + (blocks.len() / BLOCK) as u64)];
        for terms in terms.chunk_by(|a, b| a >> 32 == b >> 32) {
            let block = &blocks[((terms[0] >> 32) - first) as usize * BLOCK..][..BLOCK];
            let print = u128::from_le_bytes(self.prints.fingerprinter.of(block));
            for &term in terms {
                self.sums[(term as u32 >> 8) as usize] ^= if self.placed {
                    self.prints.placed(print, term as u8)
                } else {
                    scale(print, term as u8)
                };
            }
        }
    }

    /// What to expect for each challenge, in order.
    pub fn finish(self) -> Vec<Expected> {
        self.sums.into_iter().map(u128::to_le_bytes).collect()
    }
}
