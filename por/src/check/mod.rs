//! Checks: how the owner knows that an answer is right.

mod precomputed;
mod tags;

pub(crate) use precomputed::Precomputed;
pub use precomputed::{Expected, Precomputer};
pub(crate) use tags::Tags;

use crate::challenge::Challenge;
use crate::shape::Shape;

pub(crate) trait Check: Send + Sync {
    /// Appends the tags of whole `blocks`, numbered from `first`.
    fn tag(&self, _first: u64, _blocks: &[u8], _tags: &mut Vec<u8>) {}

    /// `expected` is what was precomputed for this challenge, if anything.
    fn verify(&self, challenge: &Challenge, answer: &[u8], expected: Option<&Expected>) -> bool;

    /// Starts computing the answers to `challenges`, if this check works that way.
    fn precompute(
        &self,
        _shape: Shape,
        _challenges: &mut dyn Iterator<Item = Challenge>,
    ) -> Option<Precomputer> {
        None
    }
}
