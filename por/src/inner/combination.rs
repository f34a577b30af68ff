//! A random combination of a few random blocks (SW 3.1).

use std::io;

use super::{Inner, some_blocks};
use crate::bounds::{Damage, WeightClass, miss_rate, psu_limit, tolerated_damage};
use crate::challenge::{Basis, Challenge};
use crate::extract::{Extraction, solve};
use crate::geometry::Geometry;
use crate::random::Stream;
use crate::shape::Shape;

/// SW's ℓ.
const WEIGHT: usize = 32;

/// The two differ only in their limit.
pub(crate) enum Combination {
    /// SW's, for a node that cannot break the tags.
    Computational,
    /// That of PSU's Theorem 3.6, which assumes nothing about the node's means.
    Unconditional,
}

impl Inner for Combination {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        Challenge {
            basis: Basis::Listed(some_blocks(WEIGHT, shape, stream)),
            nonce: u128::from_le_bytes(stream.array()),
        }
    }

    fn weights(&self, _: Shape) -> Vec<WeightClass> {
        vec![WeightClass::only(WEIGHT)]
    }

    fn limit(&self, geometry: Geometry) -> f64 {
        match self {
            Combination::Computational => 1.0,
            Combination::Unconditional => {
                let miss = miss_rate(tolerated_damage(geometry, Damage::Located), WEIGHT);
                // In a field of 2^128 elements nothing cancels by chance.
                psu_limit(miss, 1.0)
            }
        }
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        solve::extract(job, WEIGHT, |stream| some_blocks(WEIGHT, job.shape, stream))
    }
}
