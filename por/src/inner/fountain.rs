//! The XOR of a set whose size follows Shokrollahi's distribution, and one block of it (SS).

use std::io;

use super::{Inner, some_blocks};
use crate::bounds::{Damage, WeightClass, miss_rate, tolerated_damage};
use crate::challenge::{Basis, Challenge};
use crate::extract::{Extraction, peel};
use crate::geometry::Geometry;
use crate::random::Stream;
use crate::shape::Shape;

/// SS's security parameter ℓ.
const SECURITY: f64 = 128.0;
const D: usize = 4 * (SECURITY as usize + 1);

pub(crate) struct Fountain;

/// w_D: each degree, with its probability.
fn degrees() -> impl Iterator<Item = WeightClass> {
    let mu = 0.5 / SECURITY + (0.5 / SECURITY).powi(2);
    let weight = move |degree: usize| match degree {
        1 => mu,
        ..=D => 1.0 / (degree * (degree - 1)) as f64,
        _ => 1.0 / D as f64,
    };

    (1..=D + 1).map(move |degree| WeightClass {
        share: weight(degree) / (1.0 + mu),
        blocks: degree,
    })
}

fn random_degree(stream: &mut Stream) -> usize {
    let mut left = stream.unit();

    for degree in degrees() {
        left -= degree.share;
        if left < 0.0 {
            return degree.blocks;
        }
    }
    D + 1
}

impl Inner for Fountain {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        let degree = random_degree(stream);
        let blocks = some_blocks(degree, shape, stream);
        let single = stream.below(blocks.len() as u64);

        Challenge {
            basis: Basis::Xor(blocks),
            nonce: single.into(),
        }
    }

    fn weights(&self, _: Shape) -> Vec<WeightClass> {
        degrees().collect()
    }

    /// To keep blocks from being peeled, a node need refuse only the sums that have exactly one of
    /// them, and those whose single block is one.
    fn limit(&self, geometry: Geometry) -> f64 {
        let hidden = tolerated_damage(geometry, Damage::Located);
        let refused = |degree: usize| {
            let others_known = miss_rate(hidden, degree - 1);
            hidden * (degree as f64 * others_known + 1.0 - others_known)
        };

        degrees()
            .map(|degree| degree.share * refused(degree.blocks))
            .sum()
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        peel::extract(job, |stream| self.challenge(job.shape, stream))
    }
}
