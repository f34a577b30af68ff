//! Answers computed in advance and kept by the owner, as fingerprints (BJO 4.2).

use std::sync::{Arc, OnceLock};

use subtle::ConstantTimeEq;

use super::Check;
use crate::challenge::Challenge;
use crate::fingerprint::{Fingerprinter, Print, scale};
use crate::keys::Key;
use crate::outer::BLOCK;
use crate::random::Seed;
use crate::shape::Shape;

/// The fingerprint of the right answer to one challenge.
pub type Expected = Print;

pub(crate) struct Precomputed {
    seed: Seed,
    prints: OnceLock<Arc<Fingerprinter>>,
}

impl Precomputed {
    pub(crate) fn new(key: &Key) -> Precomputed {
        Precomputed { seed: key.seed("answer fingerprints"), prints: OnceLock::new() }
    }

    fn prints(&self) -> &Arc<Fingerprinter> {
        self.prints.get_or_init(|| Arc::new(Fingerprinter::new(&self.seed)))
    }
}

impl Check for Precomputed {
    fn verify(&self, _: &Challenge, answer: &[u8], expected: Option<&Expected>) -> bool {
        let matches = |expected: &Expected| self.prints().of(answer).ct_eq(expected).into();
        answer.len() == BLOCK && expected.is_some_and(matches)
    }

    fn precompute(
        &self,
        shape: Shape,
        challenges: &mut dyn Iterator<Item = Challenge>,
    ) -> Option<Precomputer> {
        let (mut terms, mut sums) = (Vec::new(), Vec::new());
        for challenge in challenges {
            let number = sums.len() as u64;
            let packed = |(block, factor): (u64, u8)| block << 32 | number << 8 | u64::from(factor);
            terms.extend(challenge.terms(shape).into_iter().map(packed));
            sums.push(0);
        }
        terms.sort_unstable();
        Some(Precomputer { prints: self.prints().clone(), terms, sums })
    }
}

/// Computes many answers in one pass over a replica's blocks (BJO 6.2). Its memory depends on
/// the challenges, and not on the size of the volume.
pub struct Precomputer {
    prints: Arc<Fingerprinter>,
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
            let print = u128::from_le_bytes(self.prints.of(block));
            for &term in terms {
                self.sums[(term as u32 >> 8) as usize] ^= scale(print, term as u8);
            }
        }
    }

    /// What to expect for each challenge, in order.
    pub fn finish(self) -> Vec<Expected> {
        self.sums.into_iter().map(u128::to_le_bytes).collect()
    }
}
