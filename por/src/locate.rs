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
    let whole_replica = 0..blocks;
    let mut failing = vec![whole_replica];
    let mut step = u64::from(MAX_SPAN);

    while step >= FAN {
        let Some(finer) = refine(&failing, step, most, check, oracle, stream)? else {
            return Ok(None);
        };
        failing = finer;
        step /= FAN;
    }

    Ok(Some(failing))
}

/// Narrows down ranges that have failed, for as long as that gives no more than `most`.
pub(crate) fn narrow(
    mut failing: Vec<Range<u64>>,
    most: usize,
    check: &dyn Check,
    oracle: &dyn Oracle,
    stream: &mut Stream,
) -> io::Result<Vec<Range<u64>>> {
    let mut step = u64::from(MAX_SPAN) / FAN;
    while step >= FAN
        && failing.len() <= most
        && let Some(finer) = refine(&failing, step, most, check, oracle, stream)?
    {
        failing = finer;
        step /= FAN;
    }
    Ok(failing)
}

/// Those parts of `ranges`, of `step` blocks each, that fail. `None` if there are more than `most`.
fn refine(
    ranges: &[Range<u64>],
    step: u64,
    most: usize,
    check: &dyn Check,
    oracle: &dyn Oracle,
    stream: &mut Stream,
) -> io::Result<Option<Vec<Range<u64>>>> {
    let parts = Vec::from_iter(ranges.iter().flat_map(|range| cut(range.clone(), step)));
    let parts_per_wave = WAVE * (u64::from(MAX_SPAN) / step) as usize;

    let mut failing = Vec::new();
    for wave in parts.chunks(parts_per_wave) {
        failing.extend(failing_ranges(wave, check, oracle, stream)?);
        if failing.len() > most {
            return Ok(None);
        }
    }
    Ok(Some(failing))
}

fn cut(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range
        .step_by(step as usize)
        .map(move |first| first..end.min(first + step))
}

/// Challenges all `ranges` at once, and returns those without a right answer.
fn failing_ranges(
    ranges: &[Range<u64>],
    check: &dyn Check,
    oracle: &dyn Oracle,
    stream: &mut Stream,
) -> io::Result<Vec<Range<u64>>> {
    let challenge = |range: &Range<u64>| Challenge {
        basis: Basis::Span {
            first: range.start as u32,
            count: (range.end - range.start) as u32,
        },
        nonce: u128::from_le_bytes(stream.array()),
    };
    let challenges: Vec<Challenge> = ranges.iter().map(challenge).collect();
    let mut answers = oracle.ask(&challenges)?.into_iter();

    let mut failing = Vec::new();
    for (range, challenge) in ranges.iter().zip(&challenges) {
        let answer = answers.next().flatten();
        let passed = answer.is_some_and(|answer| check.verify(challenge, &answer, None));
        if !passed {
            failing.push(range.clone());
        }
    }
    Ok(failing)
}
