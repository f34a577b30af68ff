//! A random combination of a few random blocks (SW 3.1).

use std::io;

use super::Inner;
use crate::bounds::{hit_rate, tolerated_damage};
use crate::challenge::{Basis, Challenge};
use crate::extract::{Extraction, solve};
use crate::outer::Geometry;
use crate::random::Stream;
use crate::shape::Shape;

pub(crate) struct Combination {
    /// SW's ℓ.
    pub(crate) weight: usize,
}

impl Inner for Combination {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        let blocks = stream.distinct(self.weight, shape.blocks()).into_iter();
        let basis = Basis::Listed(blocks.map(|block| block as u32).collect());
        Challenge { basis, nonce: u128::from_le_bytes(stream.array()) }
    }

    fn limit(&self, geometry: Geometry) -> f64 {
        hit_rate(tolerated_damage(geometry, true), self.weight as f64)
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        solve::extract(job, self.weight)
    }
}
