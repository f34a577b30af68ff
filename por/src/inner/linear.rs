//! A combination over GF(2^8), of a few blocks or of all (PSU 2.4).
//!
//! The answers cannot be checked, so the extractor takes spare equations. It picks 48 whose right
//! answers form a Reed-Solomon codeword, and so corrects 16 wrong ones. Secret random factors
//! make each of the 48, taken alone, a challenge like any other.

use std::io;

use super::{Inner, some_blocks};
use crate::algebra::gf256::{div, mul};
use crate::algebra::kernel;
use crate::algebra::rs::{CHECKS, Code, interpolation};
use crate::bounds::{WeightClass, psu_limit, voted_limit};
use crate::challenge::{Answer, Basis, Challenge, FEW};
use crate::extract::Extraction;
use crate::extract::majority::{self, Reading, Set, SetCode, SetSize};
use crate::fingerprint::Fingerprinter;
use crate::geometry::{BLOCK, Geometry};
use crate::random::Stream;
use crate::shape::Shape;

/// The chance that a combination over GF(2^8) does not hide a difference.
const SHOWN: f64 = 255.0 / 256.0;
/// Where the polynomial has the set's values. It lies off the codeword, so no factor is zero.
const VALUES_AT: usize = 64;

pub(crate) enum Linear {
    /// A combination of a few blocks.
    Sparse,
    /// PSU's version 1. The last value of a set is then a random combination of all blocks.
    Dense,
}

fn nonzero_factors(stream: &mut Stream) -> [u8; FEW] {
    [0; FEW].map(|_| 1 + stream.below(255) as u8)
}

impl Inner for Linear {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        match self {
            Linear::Sparse => Challenge {
                basis: Basis::Sparse(some_blocks(FEW, shape, stream)),
                nonce: u128::from_le_bytes(nonzero_factors(stream)),
            },
            Linear::Dense => Challenge {
                basis: Basis::Dense(stream.bytes(shape.blocks() as usize)),
                nonce: 0,
            },
        }
    }

    fn weights(&self, shape: Shape) -> Vec<WeightClass> {
        let blocks = match self {
            Linear::Sparse => FEW,
            Linear::Dense => shape.blocks() as usize,
        };

        vec![WeightClass {
            share: SHOWN,
            blocks,
        }]
    }

    /// Theorem 2.6 allows nearly ½, but 17 wrong answers in 48 spoil a set.
    fn limit(&self, geometry: Geometry) -> f64 {
        match self {
            Linear::Sparse => voted_limit(geometry, FEW, SHOWN),
            Linear::Dense => psu_limit(0.0, SHOWN).min(0.24),
        }
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        majority::extract(job, self)
    }
}

impl SetCode for Linear {
    fn size(&self) -> SetSize {
        let blocks = match self {
            Linear::Sparse => FEW,
            Linear::Dense => FEW - 1,
        };

        SetSize {
            blocks,
            answer_blocks: FEW + CHECKS,
        }
    }

    fn challenges(&self, set: &Set, shape: Shape) -> Vec<Challenge> {
        let mut stream = Stream::new(&set.secret);
        let scales = nonzero_factors(&mut stream);

        let value_positions = Vec::from_iter(VALUES_AT..VALUES_AT + FEW);
        let scaled_rows = interpolation(&value_positions, 0..FEW + CHECKS)
            .into_iter()
            .map(|row| std::array::from_fn(|at| mul(row[at], scales[at])));

        match self {
            Linear::Sparse => scaled_rows
                .map(|factors| sparse_challenge(set, factors))
                .collect(),
            Linear::Dense => {
                let mask = stream.bytes(shape.blocks() as usize);
                scaled_rows
                    .map(|factors| dense_challenge(set, factors, &mask))
                    .collect()
            }
        }
    }

    fn read(&self, set: &Set, answers: Vec<Option<Answer>>, _: &Fingerprinter) -> Reading {
        let erased = Vec::from_iter((0..answers.len()).filter(|&at| answers[at].is_none()));
        let mut word: Vec<Answer> = answers
            .into_iter()
            .map(|answer| answer.unwrap_or_else(|| vec![0; BLOCK]))
            .collect();

        let residue = Code::of(FEW).residue(&slices(&word));
        let Some(corrections) = residue.correct(&erased) else {
            return Reading::guessed(Vec::new());
        };
        for (at, error) in &corrections {
            kernel::xor(&mut word[*at], error);
        }

        let wrong = corrections.len() - erased.len();
        let margin = CHECKS + 1 - 2 * wrong - erased.len();
        Reading::decoded(values_of(set, &slices(&word)), margin as i64, wrong)
    }
}

fn sparse_challenge(set: &Set, factors: [u8; FEW]) -> Challenge {
    Challenge {
        basis: Basis::Sparse(set.listed()),
        nonce: u128::from_le_bytes(factors),
    }
}

/// The last of the `factors` is for the `mask`, which has an entry for every block.
fn dense_challenge(set: &Set, factors: [u8; FEW], mask: &[u8]) -> Challenge {
    let mut all_factors = Vec::from_iter(mask.iter().map(|&entry| mul(entry, factors[FEW - 1])));
    for (&block, factor) in set.blocks.iter().zip(factors) {
        all_factors[block as usize] ^= factor;
    }

    Challenge {
        basis: Basis::Dense(all_factors),
        nonce: 0,
    }
}

/// The blocks of `set`, from the right answers on it.
fn values_of(set: &Set, codeword: &[&[u8]]) -> Vec<Vec<u8>> {
    let scales = nonzero_factors(&mut Stream::new(&set.secret));
    let value_positions = VALUES_AT..VALUES_AT + set.blocks.len();
    let rows = interpolation(&Vec::from_iter(0..FEW), value_positions);

    let value = |(row, scale): (Vec<u8>, u8)| {
        let factors = Vec::from_iter(row.into_iter().map(|factor| div(factor, scale)));
        let mut block = vec![0; BLOCK];
        kernel::add(&mut block, &factors, codeword);
        block
    };
    rows.into_iter().zip(scales).map(value).collect()
}

fn slices(word: &[Answer]) -> Vec<&[u8]> {
    word.iter().map(Vec::as_slice).collect()
}
