//! The XOR of a set whose size follows Shokrollahi's distribution, and one block of it (SS).

use std::io;

use super::{Inner, some_blocks};
use crate::bounds::{miss_rate, tolerated_damage};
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
fn degrees() -> impl Iterator<Item = (f64, usize)> {
    let mu = 0.5 / SECURITY + (0.5 / SECURITY).powi(2);
    let weight = move |degree: usize| match degree {
        1 => mu,
        ..=D => 1.0 / (degree * (degree - 1)) as f64,
        _ => 1.0 / D as f64,
    };
    (1..=D + 1).map(move |degree| (weight(degree) / (1.0 + mu), degree))
}

impl Inner for Fountain {
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge {
        let mut left = stream.unit();
        let reached = |&(share, _): &(f64, usize)| {
            left -= share;
            left < 0.0
        };
        let blocks = some_blocks(
            degrees().find(reached).map_or(D + 1, |(_, degree)| degree),
            shape,
            stream,
        );
        Challenge {
            nonce: stream.below(blocks.len() as u64).into(),
            basis: Basis::Xor(blocks),
        }
    }

    fn weights(&self, _: Shape) -> Vec<(f64, usize)> {
        degrees().collect()
    }

    /// To keep blocks from being peeled, a node need refuse only the sums that have exactly one of
    /// them, and those whose single block is one.
    fn limit(&self, geometry: Geometry) -> f64 {
        let hidden = tolerated_damage(geometry, true);
        let refused = |degree: usize| {
            let others_known = miss_rate(hidden, degree - 1);
            hidden * (degree as f64 * others_known + 1.0 - others_known)
        };
        degrees()
            .map(|(share, degree)| share * refused(degree))
            .sum()
    }

    fn extract(&self, job: &Extraction) -> io::Result<bool> {
        peel::extract(job, |stream| self.challenge(job.shape, stream))
    }
}
