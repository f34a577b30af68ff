//! SW's combinations of blocks and tags, in the field that the tags live in.

mod binary;
mod prime;

pub(crate) use binary::TAG_BYTES as BINARY_TAG_BYTES;
pub(crate) use prime::{SECTORS, TAG_BYTES as PRIME_TAG_BYTES, parse, sectors};

use crate::shape::Shape;

/// An answer, with the coefficient of each block in it.
pub(crate) struct Equation {
    pub(crate) coefficients: Vec<u128>,
    pub(crate) answer: Vec<u8>,
}

pub(crate) trait Field: Sync {
    fn answer_bytes(&self) -> usize;

    /// The blocks in a set whose extraction is cheapest. The arithmetic for each block grows with the set,
    /// and the node's reads for each shrink.
    fn cheapest_weight(&self) -> usize;

    /// The combination of no blocks.
    fn zero(&self) -> Vec<u8>;

    /// Adds each block and its tag, times its coefficient. False if a tag is not of this field.
    #[must_use]
    fn add(
        &self,
        answer: &mut [u8],
        coefficients: &[u128],
        blocks: &[&[u8]],
        tags: &[&[u8]],
    ) -> bool;

    /// The first blocks of a set, one for each of the verified `equations`, given the `known` rest.
    fn solve(&self, equations: Vec<Equation>, known: &[&[u8]]) -> Option<Vec<Vec<u8>>>;
}

/// The length of a tag tells its field.
pub(crate) fn field(shape: Shape) -> Option<&'static dyn Field> {
    match shape.tag_bytes {
        BINARY_TAG_BYTES => Some(&binary::Binary),
        PRIME_TAG_BYTES => Some(&prime::Prime),
        _ => None,
    }
}
