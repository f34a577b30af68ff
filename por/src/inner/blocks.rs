//! The blocks themselves: one (PSU 2.1) or several (PSU 2.3).

use std::io;

use super::{Inner, some_blocks};
use crate::bounds::{WeightClass, voted_limit};
use crate::challenge::{Answer, Basis, Challenge};
use crate::extract::Extraction;
use crate::extract::majority::{self, Reading, Set, SetCode, SetSize};
use crate::fingerprint::Fingerprinter;
use crate::geometry::{BLOCK, Geometry};
use crate::random::Stream;
use crate::shape::Shape;

pub(crate) struct Blocks {
    /// PSU's ℓ.
    pub(crate) count: usize,
}

impl Inner for Blocks {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        Challenge {
            basis: Basis::Blocks(some_blocks(self.count, shape, stream)),
            nonce: 0,
        }
    }

    fn weights(&self, _: Shape) -> Vec<WeightClass> {
        vec![WeightClass::only(self.count)]
    }

    /// For single blocks, Theorem 2.1 gives just the tolerated damage.
    fn limit(&self, geometry: Geometry) -> f64 {
        if self.count == 1 {
            1.0
        } else {
            voted_limit(geometry, self.count, 1.0)
        }
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        majority::extract(job, self)
    }
}

impl SetCode for Blocks {
    fn size(&self) -> SetSize {
        SetSize {
            blocks: self.count,
            answer_blocks: self.count,
        }
    }

    fn challenges(&self, set: &Set, _: Shape) -> Vec<Challenge> {
        vec![Challenge {
            basis: Basis::Blocks(set.listed()),
            nonce: 0,
        }]
    }

    fn read(&self, _: &Set, mut answers: Vec<Option<Answer>>, _: &Fingerprinter) -> Reading {
        let Some(answer) = answers.pop().flatten() else {
            return Reading::guessed(Vec::new());
        };

        let blocks = answer.chunks(BLOCK).map(<[u8]>::to_vec).collect();
        Reading::decoded(blocks, 0, 0)
    }
}
