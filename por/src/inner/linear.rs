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
use crate::bounds::{psu_limit, voted_limit};
use crate::challenge::{Answer, Basis, Challenge, FEW};
use crate::extract::Extraction;
use crate::extract::majority::{self, Reading, Set, SetCode};
use crate::fingerprint::Fingerprinter;
use crate::geometry::{BLOCK, Geometry};
use crate::random::Stream;
use crate::shape::Shape;

/// The chance that a combination over GF(2^8) does not hide a difference.
const SHOWN: f64 = 255.0 / 256.0;
/// Where the polynomial has the set's values. It lies off the codeword, so no factor is zero.
const VALUES_AT: usize = 64;

pub(crate) struct Linear {
    /// PSU's version 1. The last value of a set is then a random combination of all blocks.
    pub(crate) dense: bool,
}

fn nonzero(stream: &mut Stream) -> [u8; FEW] {
    [0; FEW].map(|_| 1 + stream.below(255) as u8)
}

impl Inner for Linear {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        match self.dense {
            true => Challenge {
                basis: Basis::Dense(stream.bytes(shape.blocks() as usize)),
                nonce: 0,
            },
            false => Challenge {
                basis: Basis::Sparse(some_blocks(FEW, shape, stream)),
                nonce: u128::from_le_bytes(nonzero(stream)),
            },
        }
    }

    fn weights(&self, shape: Shape) -> Vec<(f64, usize)> {
        vec![(
            SHOWN,
            if self.dense {
                shape.blocks() as usize
            } else {
                FEW
            },
        )]
    }

    /// Theorem 2.6 allows nearly ½, but 17 wrong answers in 48 spoil a set.
    fn limit(&self, geometry: Geometry) -> f64 {
        if self.dense {
            psu_limit(0.0, SHOWN).min(0.24)
        } else {
            voted_limit(geometry, FEW, SHOWN)
        }
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        majority::extract(job, self)
    }
}

impl SetCode for Linear {
    fn size(&self) -> (usize, usize) {
        (FEW - usize::from(self.dense), FEW + CHECKS)
    }

    fn challenges(&self, set: &Set, shape: Shape) -> Vec<Challenge> {
        let mut stream = Stream::new(&set.secret);
        let (scales, mask) = (
            nonzero(&mut stream),
            stream.bytes(if self.dense {
                shape.blocks() as usize
            } else {
                0
            }),
        );
        let challenge = |row: Vec<u8>| {
            let factors: [u8; FEW] = std::array::from_fn(|at| mul(row[at], scales[at]));
            let mut all = Vec::from_iter(mask.iter().map(|&factor| mul(factor, factors[FEW - 1])));
            if !self.dense {
                return Challenge {
                    basis: Basis::Sparse(set.listed()),
                    nonce: u128::from_le_bytes(factors),
                };
            }
            set.blocks
                .iter()
                .zip(factors)
                .for_each(|(&block, factor)| all[block as usize] ^= factor);
            Challenge {
                basis: Basis::Dense(all),
                nonce: 0,
            }
        };
        interpolation(&Vec::from_iter(VALUES_AT..VALUES_AT + FEW), 0..FEW + CHECKS)
            .into_iter()
            .map(challenge)
            .collect()
    }

    fn read(&self, set: &Set, answers: Vec<Option<Answer>>, _: &Fingerprinter) -> Reading {
        let erased = Vec::from_iter((0..answers.len()).filter(|&at| answers[at].is_none()));
        let mut word = Vec::from_iter(
            answers
                .into_iter()
                .map(|answer| answer.unwrap_or_else(|| vec![0; BLOCK])),
        );
        let residue = Code::of(FEW).residue(&Vec::from_iter(word.iter().map(Vec::as_slice)));
        let Some(corrections) = residue.correct(&erased) else {
            return Reading::guessed(Vec::new());
        };
        corrections
            .iter()
            .for_each(|(at, error)| kernel::xor(&mut word[*at], error));
        let (scales, word) = (
            nonzero(&mut Stream::new(&set.secret)),
            Vec::from_iter(word.iter().map(Vec::as_slice)),
        );
        let value = |(row, scale): (Vec<u8>, u8)| {
            let mut block = vec![0; BLOCK];
            kernel::add(
                &mut block,
                &Vec::from_iter(row.into_iter().map(|factor| div(factor, scale))),
                &word,
            );
            block
        };
        let rows = interpolation(
            &Vec::from_iter(0..FEW),
            VALUES_AT..VALUES_AT + set.blocks.len(),
        );
        let wrong = corrections.len() - erased.len();
        Reading::decoded(
            rows.into_iter().zip(scales).map(value).collect(),
            (CHECKS + 1 - 2 * wrong - erased.len()) as i64,
            wrong,
        )
    }
}
