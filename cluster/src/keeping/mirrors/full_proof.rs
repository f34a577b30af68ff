//! Proves that a mirror holds every byte that was adopted.
//!
//! A round shows only that the bytes can be recovered. If one bit differs, either side may be the
//! rotten one, and a repair must never set a mirror back to bytes that it did not have.

use futures_util::stream;
use futures_util::stream::StreamExt;
use por::Seed;
use wire::Target;

use crate::fleet::{Patience, Remote};

/// Challenges in flight. Each makes the node read up to 16 MiB.
const WINDOW: usize = 2;

pub(super) struct FullProof {
    /// The blocks, from the first, that are proven.
    pub(super) blocks: u64,
    pub(super) end: End,
}

pub(super) enum End {
    Complete,
    Differs,
    Unanswered(wire::Error),
}

/// Goes on from the block `first`.
pub(super) async fn prove(
    remote: &Remote,
    replica: &por::Replica,
    target: Target,
    first: u64,
) -> FullProof {
    let mut next = first;
    let spans = std::iter::from_fn(move || {
        let challenge = replica.span(next, &Seed(wire::random()));
        next += challenge.basis.weight() as u64;
        (challenge.basis.weight() > 0).then_some(challenge)
    });
    let ask = async |challenge: por::Challenge| {
        let answer = remote
            .challenge(target, challenge.clone(), Patience::Bulk)
            .await?;
        Ok(replica
            .verify(&challenge, &answer, None)
            .then(|| challenge.basis.weight() as u64))
    };

    let mut blocks = first;
    let mut replies = stream::iter(Vec::from_iter(spans))
        .map(ask)
        .buffered(WINDOW);
    while let Some(reply) = replies.next().await {
        match reply {
            Ok(Some(proven)) => blocks += proven,
            Ok(None) => {
                return FullProof {
                    blocks,
                    end: End::Differs,
                };
            }
            Err(error) => {
                return FullProof {
                    blocks,
                    end: End::Unanswered(error),
                };
            }
        }
    }
    FullProof {
        blocks,
        end: End::Complete,
    }
}
