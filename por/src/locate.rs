//! Narrows down damage with challenges over ranges of blocks.

use std::io;
use std::ops::Range;

use crate::challenge::{Basis, Challenge, MAX_SPAN};
use crate::check::Check;
use crate::extract::Oracle;
use crate::random::Stream;

/// A failing range is cut into this many, until reading it is no dearer than asking.
const FAN: u64 = 4;
/// Challenges in flight. Each makes the node read up to 16 MiB.
const WAVE: usize = 4;

/// Short ranges that hold every damaged block, or `None` if there are more than `most`.
pub(crate) fn suspects(
    blocks: u64,
    most: usize,
    check: &dyn Check,
    oracle: &dyn Oracle,
    stream: &mut Stream,
) -> io::Result<Option<Vec<Range<u64>>>> {
    let (mut failing, mut step) = (
        vec![Range {
            start: 0,
            end: blocks,
        }],
        u64::from(MAX_SPAN),
    );
    while step >= FAN {
        let cut = |range: Range<u64>| {
            range
                .clone()
                .step_by(step as usize)
                .map(move |first| first..range.end.min(first + step))
        };
        let ranges: Vec<Range<u64>> = failing.drain(..).flat_map(cut).collect();
        for ranges in ranges.chunks(WAVE * (u64::from(MAX_SPAN) / step) as usize) {
            let challenge = |range: &Range<u64>| Challenge {
                basis: Basis::Span {
                    first: range.start as u32,
                    count: (range.end - range.start) as u32,
                },
                nonce: u128::from_le_bytes(stream.array()),
            };
            let challenges: Vec<Challenge> = ranges.iter().map(challenge).collect();
            let mut answers = oracle.ask(&challenges)?.into_iter();
            for (range, challenge) in ranges.iter().zip(&challenges) {
                if !answers
                    .next()
                    .flatten()
                    .is_some_and(|answer| check.verify(challenge, &answer, None))
                {
                    failing.push(range.clone());
                }
            }
            if failing.len() > most {
                return Ok(None);
            }
        }
        step /= FAN;
    }
    Ok(Some(failing))
}
