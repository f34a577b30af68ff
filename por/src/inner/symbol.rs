//! One symbol of a product code over a random set of blocks (BJO 4.2).

use std::io;

use super::Inner;
use crate::bounds::{hit_rate, theorem2, tolerated_damage};
use crate::challenge::{Basis, Challenge};
use crate::extract::{Extraction, majority};
use crate::outer::Geometry;
use crate::product::Product;
use crate::random::Stream;
use crate::shape::Shape;

pub(crate) struct Symbol {
    /// The code's number in BJO's Table 1.
    pub(crate) code: u8,
    pub(crate) product: Product,
}

impl Inner for Symbol {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        let (seed, start) = (stream.seed(), stream.below(shape.blocks()) as u32);
        let nonce = u128::from(stream.below(self.product.length() as u64));
        Challenge { basis: Basis::Set { code: self.code, seed, start }, nonce }
    }

    fn limit(&self, geometry: Geometry) -> f64 {
        let proven = theorem2(self.product.as_published(), geometry.parity, geometry.stripes());
        let damage = tolerated_damage(geometry, false);
        let failing = |(share, weight): (f64, usize)| share * hit_rate(damage, weight as f64);
        proven.epsilon_limit.min(self.product.weights().into_iter().map(failing).sum())
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        majority::extract(job, self.code, self.product)
    }
}
