//! Checks: how the owner, or anyone, knows that an answer is right.

mod precomputed;
mod public;
mod tags;

pub(crate) use precomputed::Precomputed;
pub use precomputed::{Expected, Precomputer};
pub(crate) use public::{PublicKey, Signer};
pub(crate) use tags::Tags;

use crate::challenge::Challenge;
use crate::random::Stream;
use crate::shape::Shape;

#[derive(Clone, Copy)]
pub(crate) struct Answered<'a> {
    pub(crate) challenge: &'a Challenge,
    pub(crate) answer: &'a [u8],
}

pub(crate) trait Check: Send + Sync {
    /// The tags of whole `blocks`, numbered from `first`. `None` if this check cannot make any.
    fn tag(&self, _first: u64, _blocks: &[u8]) -> Option<Vec<u8>> {
        None
    }

    /// `expected` is what was precomputed for this challenge, if anything.
    #[must_use]
    fn verify(&self, challenge: &Challenge, answer: &[u8], expected: Option<&Expected>) -> bool;

    /// The verdict on each answer, where nothing was precomputed. The node must not know the `stream`.
    fn verify_all(&self, answered: &[Answered], _stream: &mut Stream) -> Vec<bool> {
        answered
            .iter()
            .map(|one| self.verify(one.challenge, one.answer, None))
            .collect()
    }

    /// Starts computing the answers to `challenges`, if this check works that way.
    fn precompute(
        &self,
        _shape: Shape,
        _challenges: &mut dyn Iterator<Item = Challenge>,
    ) -> Option<Precomputer> {
        None
    }

    /// What lets anyone verify answers, if this check has such a thing.
    fn public_key(&self) -> Option<Vec<u8>> {
        None
    }
}

/// Stands in for a check whose secret is lost. Nothing passes it.
pub(crate) struct Blind;

impl Check for Blind {
    fn verify(&self, _: &Challenge, _: &[u8], _: Option<&Expected>) -> bool {
        false
    }
}
