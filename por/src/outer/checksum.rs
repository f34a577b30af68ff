//! Tells whether two reads of a source, in different orders, saw the same bytes.

use crate::algebra::kernel;
use crate::geometry::BLOCK;
use crate::keys::Key;
use crate::random::{Prf, Stream};

/// A keyed sum over numbered blocks, in any order. It is never stored or sent.
///
/// Each block is compressed by NH without carries (Lemire and Kaser's CLNH), which takes a quarter of the
/// multiplications of a tag. Two blocks give the same with a chance of 2⁻⁶⁴, whatever they hold.
pub struct Checksum {
    weights: Vec<u8>,
    prf: Prf,
}

impl Checksum {
    pub(super) fn new(key: &Key) -> Checksum {
        Checksum {
            weights: Stream::new(&key.seed("checksum weights")).bytes(BLOCK),
            prf: Prf::new(&key.seed("checksum terms")),
        }
    }

    /// The share of whole `blocks`, numbered from `first`. Shares are combined by XOR.
    #[must_use]
    pub fn of(&self, first: u64, blocks: &[u8]) -> u128 {
        let inputs = (first..)
            .zip(blocks.chunks(BLOCK))
            .map(|(index, block)| kernel::half_products(&self.weights, block) ^ u128::from(index));

        let terms = self.prf.all(inputs);
        terms.into_iter().fold(0, |sum, term| sum ^ term)
    }
}
