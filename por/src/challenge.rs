//! What a node can be asked. Audits and extractions use these same values.

use serde::{Deserialize, Serialize};

use crate::feistel::Feistel;
use crate::outer::BLOCK;
use crate::product::Product;
use crate::random::{Seed, Stream};
use crate::shape::Shape;

/// The most blocks that a challenge may list.
pub(crate) const MAX_LISTED: usize = 1024;
/// The most blocks that a challenge may span.
pub(crate) const MAX_SPAN: u32 = 4096;

/// One or more blocks, followed by as many tags.
pub type Answer = Vec<u8>;

/// The blocks that a challenge is about, and the inner code over them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Basis {
    /// A combination of these blocks, and of their tags, over GF(2^128): SW 3.2.
    Listed(Vec<u32>),
    /// The same over consecutive blocks, which serves to locate damage.
    Span { first: u32, count: u32 },
    /// A symbol of a code from BJO's Table 1. Its message is the blocks that a seeded
    /// permutation puts at `start` and after, going round as often as it takes.
    Set { code: u8, seed: Seed, start: u32 },
}

/// A basis, and which of its many answers is wanted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    pub basis: Basis,
    /// The seed of the coefficients, or the number of the symbol.
    pub nonce: u128,
}

impl Basis {
    /// The blocks at these places of the basis.
    pub(crate) fn blocks_at(&self, places: impl Iterator<Item = usize>, shape: Shape) -> Vec<u64> {
        match self {
            Basis::Listed(blocks) => places.map(|place| u64::from(blocks[place])).collect(),
            Basis::Span { first, .. } => {
                places.map(|place| u64::from(*first) + place as u64).collect()
            }
            Basis::Set { seed, start, .. } => {
                let places =
                    places.map(|place| (u64::from(*start) + place as u64) % shape.blocks());
                Feistel::new(seed, shape.blocks()).shuffle(places)
            }
        }
    }

    pub(crate) fn blocks(&self, shape: Shape) -> Vec<u64> {
        self.blocks_at(0..self.weight(), shape)
    }

    /// How many blocks the basis has.
    pub fn weight(&self) -> usize {
        match self {
            Basis::Listed(blocks) => blocks.len(),
            Basis::Span { count, .. } => *count as usize,
            Basis::Set { .. } => self.product().map_or(0, |product| product.dimension()),
        }
    }

    pub(crate) fn product(&self) -> Option<Product> {
        match self {
            Basis::Set { code, .. } => Product::from_table(*code),
            _ => None,
        }
    }

    /// The memory that [`crate::Prepared`] takes for this basis.
    pub fn prepared_bytes(&self, shape: Shape) -> usize {
        self.product().map_or(self.weight() * shape.unit(), |product| product.length() * BLOCK)
    }
}

impl Challenge {
    /// Whether this is within the limits, and names only blocks that `shape` has.
    pub fn fits(&self, shape: Shape) -> bool {
        let blocks = shape.blocks();
        let combinable = matches!(shape.tag_bytes, 0 | 16);
        match &self.basis {
            Basis::Listed(listed) => {
                let exist = listed.iter().all(|&block| u64::from(block) < blocks);
                combinable && exist && listed.len() <= MAX_LISTED
            }
            Basis::Span { first, count } => {
                combinable && *count <= MAX_SPAN && u64::from(*first) + u64::from(*count) <= blocks
            }
            Basis::Set { .. } => {
                let symbols = self.basis.product().map_or(0, |product| product.length());
                blocks > 0 && self.nonce < symbols as u128
            }
        }
    }

    /// The length of a right answer.
    pub fn answer_bytes(&self, shape: Shape) -> usize {
        if self.basis.product().is_some() { BLOCK } else { shape.unit() }
    }

    pub(crate) fn stream(&self) -> Stream {
        let mut seed = [0; 32];
        seed[..16].copy_from_slice(&self.nonce.to_le_bytes());
        Stream::new(&Seed(seed))
    }

    /// SW's ν: one element of GF(2^128) for each block of the basis.
    pub(crate) fn coefficients(&self) -> Vec<u128> {
        self.stream().elements(self.basis.weight())
    }

    /// The blocks whose combination over GF(2^8) is the answer, with their factors.
    pub(crate) fn terms(&self, shape: Shape) -> Vec<(u64, u8)> {
        let terms = self.basis.product().map(|product| product.terms(self.nonce as usize));
        let (places, factors): (Vec<usize>, Vec<u8>) = terms.into_iter().flatten().unzip();
        self.basis.blocks_at(places.into_iter(), shape).into_iter().zip(factors).collect()
    }
}
