//! Inner codes: what a node computes over the challenged blocks, and how to undo it.

mod blocks;
mod combination;
mod fountain;
mod linear;
mod symbol;

use std::io;

pub(crate) use blocks::Blocks;
pub(crate) use combination::Combination;
pub(crate) use fountain::Fountain;
pub(crate) use linear::Linear;
pub(crate) use symbol::Symbol;

use crate::bounds::WeightClass;
use crate::challenge::Challenge;
use crate::extract::Extraction;
use crate::geometry::Geometry;
use crate::random::Stream;
use crate::shape::Shape;

pub(crate) trait Inner: Send + Sync {
    /// A random challenge.
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge;

    /// A class for each kind of challenge.
    fn weights(&self, shape: Shape) -> Vec<WeightClass>;

    /// The largest ε at which both the scheme's theorem and [`Inner::extract`] promise the
    /// volume, apart from what the outer code tolerates.
    fn limit(&self, _geometry: Geometry) -> f64 {
        1.0
    }

    /// Its number in BJO's Table 1, if it is there.
    fn table_code(&self) -> Option<u8> {
        None
    }

    /// Whether the volume came back whole.
    fn extract(&self, job: &Extraction) -> io::Result<bool>;
}

/// `count` different blocks, or all if there are fewer.
fn some_blocks(count: usize, shape: Shape, stream: &mut Stream) -> Vec<u32> {
    stream
        .distinct(count, shape.blocks())
        .into_iter()
        .map(|block| block as u32)
        .collect()
}
