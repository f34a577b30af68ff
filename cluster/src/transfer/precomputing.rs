//! Precomputes answers on the way to or from a node.

use catalog::Answers;
use decide::Volume;
use decide::policy::Policy;
use por::Precomputer;
use wire::Id;

use crate::keys::Keys;

/// Computes a fresh budget of answers from a replica's parcels as they go by.
pub(crate) struct Precomputing {
    batch: Id,
    precomputer: Precomputer,
}

impl Precomputing {
    /// `None` under a scheme that needs no answers.
    pub(crate) fn start(
        keys: &Keys,
        policy: &Policy,
        replica: &por::Replica,
        volume: &Volume,
    ) -> Option<Precomputing> {
        let Volume {
            scheme, geometry, ..
        } = *volume;
        let round = policy.rules(scheme, geometry).round_length();
        let count = scheme.budget(geometry, policy.answers, round);

        let batch = Id::random();
        let precomputer = replica.precompute(&keys.challenges(batch), count)?;
        Some(Precomputing { batch, precomputer })
    }

    /// `blocks` are encrypted, without their tags.
    pub(crate) fn absorb(&mut self, first: u64, blocks: &[u8]) {
        self.precomputer.absorb(first, blocks);
    }

    pub(crate) fn finish(self) -> Answers {
        Answers {
            batch: self.batch,
            expected: self.precomputer.finish(),
        }
    }
}
