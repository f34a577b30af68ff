//! A random combination of a few random blocks (SW 3.1).

use std::io;

use super::{Inner, some_blocks};
use crate::bounds::{miss_rate, psu_limit, tolerated_damage};
use crate::challenge::{Basis, Challenge};
use crate::extract::{Extraction, solve};
use crate::geometry::Geometry;
use crate::random::Stream;
use crate::shape::Shape;

/// SW's ℓ.
const WEIGHT: usize = 32;

pub(crate) struct Combination {
    /// Whether the limit is that of PSU's Theorem 3.6, which assumes nothing about the node's means.
    pub(crate) unconditional: bool,
}

impl Inner for Combination {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        Challenge {
            basis: Basis::Listed(some_blocks(WEIGHT, shape, stream)),
            nonce: u128::from_le_bytes(stream.array()),
        }
    }

    fn weights(&self, _: Shape) -> Vec<(f64, usize)> {
        vec![(1.0, WEIGHT)]
    }

    fn limit(&self, geometry: Geometry) -> f64 {
        // In a field of 2^128 elements nothing cancels by chance.
        if self.unconditional {
            psu_limit(miss_rate(tolerated_damage(geometry, true), WEIGHT), 1.0)
        } else {
            1.0
        }
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        solve::extract(job, WEIGHT, |stream| some_blocks(WEIGHT, job.shape, stream))
    }
}
