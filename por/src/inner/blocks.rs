//! The blocks themselves: one (PSU 2.1) or several (PSU 2.3).

use std::io;

use super::{Inner, some_blocks};
use crate::bounds::voted_limit;
use crate::challenge::{Answer, Basis, Challenge};
use crate::extract::Extraction;
use crate::extract::majority::{self, Reading, Set, SetCode};
use crate::fingerprint::Fingerprinter;
use crate::geometry::{BLOCK, Geometry};
use crate::random::Stream;
use crate::shape::Shape;

/// PSU's ℓ.
pub(crate) struct Blocks(pub(crate) usize);

impl Inner for Blocks {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        Challenge {
            basis: Basis::Blocks(some_blocks(self.0, shape, stream)),
            nonce: 0,
        }
    }

    fn weights(&self, _: Shape) -> Vec<(f64, usize)> {
        vec![(1.0, self.0)]
    }

    /// For single blocks, Theorem 2.1 gives just the tolerated damage.
    fn limit(&self, geometry: Geometry) -> f64 {
        if self.0 == 1 {
            1.0
        } else {
            voted_limit(geometry, self.0, 1.0)
        }
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        majority::extract(job, self)
    }
}

impl SetCode for Blocks {
    fn size(&self) -> (usize, usize) {
        (self.0, self.0)
    }

    fn challenges(&self, set: &Set, _: Shape) -> Vec<Challenge> {
        vec![Challenge {
            basis: Basis::Blocks(set.listed()),
            nonce: 0,
        }]
    }

    fn read(&self, _: &Set, mut answers: Vec<Option<Answer>>, _: &Fingerprinter) -> Reading {
        let blocks = |answer: Answer| {
            Reading::decoded(answer.chunks(BLOCK).map(<[u8]>::to_vec).collect(), 0, 0)
        };
        answers
            .pop()
            .flatten()
            .map_or(Reading::guessed(Vec::new()), blocks)
    }
}
