//! Inner codes: what a node computes over the challenged blocks, and how to undo it.

mod combination;
mod symbol;

use std::io;

pub(crate) use combination::Combination;
pub(crate) use symbol::Symbol;

use crate::challenge::Challenge;
use crate::extract::Extraction;
use crate::outer::Geometry;
use crate::random::Stream;
use crate::shape::Shape;

pub(crate) trait Inner: Send + Sync {
    /// A uniformly random challenge.
    fn challenge(&self, shape: Shape, stream: &mut Stream) -> Challenge;

    /// The largest ε at which [`Inner::extract`] is guaranteed. It never exceeds the ε of a node
    /// that has lost just the tolerated damage.
    fn limit(&self, geometry: Geometry) -> f64;

    /// Whether the volume came back whole.
    fn extract(&self, job: &Extraction) -> io::Result<bool>;
}
