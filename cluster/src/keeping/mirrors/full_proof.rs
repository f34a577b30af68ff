//! Proves that a mirror holds every byte that was adopted.
//!
//! A round shows only that the bytes can be recovered. If one bit differs, either side may be the
//! rotten one, and a repair must never set a mirror back to bytes that it did not have.

use std::pin::pin;

use futures_util::StreamExt;
use wire::Target;

use crate::fleet::Remote;
use crate::transfer::folds;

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
    let mut blocks = first;
    let mut folds = pin!(folds(remote, replica, target, first));

    let end = loop {
        let Some(fold) = folds.next().await else {
            break End::Complete;
        };
        match fold.is_right {
            Ok(true) => blocks = fold.blocks.end,
            Ok(false) => break End::Differs,
            Err(error) => break End::Unanswered(error),
        }
    };
    FullProof { blocks, end }
}
