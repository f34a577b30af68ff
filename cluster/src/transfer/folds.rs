//! Has a node fold whole ranges of a replica into one answer each, under fresh coefficients.

use std::ops::Range;

use futures_util::stream::{self, Stream, StreamExt};
use por::Seed;
use wire::Target;

use crate::fleet::{NodeResult, Patience, Remote};

/// Challenges in flight. Each makes the node read up to 16 MiB.
const WINDOW: usize = 2;

pub(crate) struct Fold {
    pub(crate) blocks: Range<u64>,
    pub(crate) is_right: NodeResult<bool>,
}

/// In order, from the block `first` to the end. None is asked for until it is nearly wanted.
pub(crate) fn folds<'a>(
    remote: &'a Remote,
    replica: &'a por::Replica,
    target: Target,
    first: u64,
) -> impl Stream<Item = Fold> + 'a {
    let mut next = first;
    let spans = std::iter::from_fn(move || {
        let challenge = replica.span(next, &Seed(wire::random()));
        let blocks = next..next + challenge.basis.weight() as u64;
        next = blocks.end;

        (!blocks.is_empty()).then_some(async move {
            let answer = remote
                .challenge(target, challenge.clone(), Patience::Bulk)
                .await;
            let is_right = answer.map(|answer| replica.verify(&challenge, &answer, None));
            Fold { blocks, is_right }
        })
    });
    stream::iter(spans).buffered(WINDOW)
}
