//! What a node can be asked. Audits and extractions use these same values.

use serde::{Deserialize, Serialize};

use crate::combine;
use crate::feistel::Feistel;
use crate::geometry::BLOCK;
use crate::product::Product;
use crate::random::{Seed, Stream};
use crate::shape::Shape;

/// The most blocks that a challenge may list.
const MAX_LISTED: usize = 1024;
/// The most blocks that a challenge may span, or give factors for.
pub(crate) const MAX_SPAN: u32 = 4096;
/// The most blocks that may be asked for outright, or with a factor each in the nonce.
pub(crate) const FEW: usize = 16;

pub type Answer = Vec<u8>;

/// The blocks that a challenge is about, and the inner code over them. Variants are numbered on
/// the wire by their order here.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Basis {
    /// A combination of these blocks and of their tags, in the tags' field: SW 3.2 and 3.3. The
    /// nonce seeds the coefficients.
    Listed(Vec<u32>),
    /// The same over consecutive blocks, which serves to locate damage.
    Span { first: u32, count: u32 },
    /// A symbol of a code from BJO's Table 1, numbered by the nonce. Its message is the blocks
    /// that a seeded permutation puts at `start` and after, going round as often as it takes.
    Set { code: u8, seed: Seed, start: u32 },
    /// These blocks themselves: PSU 2.1 and 2.3.
    Blocks(Vec<u32>),
    /// A combination of these blocks over GF(2^8), whose factors are the nonce's bytes: PSU 2.4.2.
    Sparse(Vec<u32>),
    /// A combination of all blocks over GF(2^8), with these factors: PSU 2.4.1.
    Dense(Vec<u8>),
    /// The XOR of these blocks and their tags, and then the one that the nonce numbers: SS.
    Xor(Vec<u32>),
}

/// A basis, and which of its many answers is wanted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    pub basis: Basis,
    pub nonce: u128,
}

impl Basis {
    fn listed(&self) -> Option<&[u32]> {
        match self {
            Basis::Listed(blocks)
            | Basis::Blocks(blocks)
            | Basis::Sparse(blocks)
            | Basis::Xor(blocks) => Some(blocks),
            _ => None,
        }
    }

    /// The blocks at these places of the basis.
    fn blocks_at(&self, places: impl Iterator<Item = usize>, shape: Shape) -> Vec<u64> {
        if let Some(blocks) = self.listed() {
            return places.map(|place| u64::from(blocks[place])).collect();
        }

        let places = places.map(|place| place as u64);
        match self {
            Basis::Span { first, .. } => places.map(|place| u64::from(*first) + place).collect(),
            Basis::Set { seed, start, .. } => {
                let in_order = places.map(|place| (u64::from(*start) + place) % shape.blocks());
                Feistel::new(seed, shape.blocks()).shuffle(in_order)
            }
            _ => places.collect(),
        }
    }

    pub fn blocks(&self, shape: Shape) -> Vec<u64> {
        self.blocks_at(0..self.weight(), shape)
    }

    /// How many blocks the basis has.
    pub fn weight(&self) -> usize {
        match self {
            Basis::Span { count, .. } => *count as usize,
            Basis::Set { .. } => self.product().map_or(0, |product| product.dimension()),
            Basis::Dense(factors) => factors.len(),
            _ => self.listed().map_or(0, <[u32]>::len),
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
        match self.product() {
            Some(product) => product.length() * BLOCK,
            None => self.weight() * shape.unit(),
        }
    }
}

impl Challenge {
    /// Whether this is within the limits, and names only blocks that `shape` has.
    #[must_use]
    pub fn fits(&self, shape: Shape) -> bool {
        let blocks = shape.blocks();
        let listed = self.basis.listed().unwrap_or_default();
        if listed.iter().any(|&block| u64::from(block) >= blocks) {
            return false;
        }

        let weight = self.basis.weight();
        let combinable = combine::field(shape).is_some();
        let untagged = shape.tag_bytes == 0;

        match &self.basis {
            Basis::Listed(_) => combinable && weight <= MAX_LISTED,
            Basis::Span { first, count } => {
                let end = u64::from(*first) + u64::from(*count);
                combinable && *count <= MAX_SPAN && end <= blocks
            }
            Basis::Set { .. } => {
                let symbols = self.basis.product().map_or(0, |code| code.length());
                untagged && blocks > 0 && self.nonce < symbols as u128
            }
            Basis::Blocks(_) | Basis::Sparse(_) => untagged && weight <= FEW,
            Basis::Dense(_) => untagged && weight as u64 == blocks && weight <= MAX_SPAN as usize,
            Basis::Xor(_) => weight <= MAX_LISTED && self.nonce < weight as u128,
        }
    }

    /// The length of a right answer.
    pub fn answer_bytes(&self, shape: Shape) -> usize {
        match &self.basis {
            Basis::Listed(_) | Basis::Span { .. } => {
                combine::field(shape).map_or(0, |field| field.answer_bytes())
            }
            Basis::Blocks(blocks) => blocks.len() * BLOCK,
            Basis::Xor(_) => 2 * shape.unit(),
            Basis::Set { .. } | Basis::Sparse(_) | Basis::Dense(_) => BLOCK,
        }
    }

    /// SW's ν: 128 bits for each block of the basis.
    pub(crate) fn coefficients(&self) -> Vec<u128> {
        let mut seed = [0; 32];
        seed[..16].copy_from_slice(&self.nonce.to_le_bytes());
        Stream::new(&Seed(seed)).elements(self.basis.weight())
    }

    /// For an answer that is a combination over GF(2^8): its places in the basis, with their factors.
    pub(crate) fn factors(&self) -> Vec<(usize, u8)> {
        match &self.basis {
            Basis::Sparse(blocks) => (0..blocks.len()).zip(self.nonce.to_le_bytes()).collect(),
            Basis::Dense(factors) => factors.iter().copied().enumerate().collect(),
            basis => basis
                .product()
                .map_or(Vec::new(), |product| product.terms(self.nonce as usize)),
        }
    }

    /// The same with the blocks in place of their places.
    pub(crate) fn terms(&self, shape: Shape) -> Vec<(u64, u8)> {
        let (places, factors): (Vec<usize>, Vec<u8>) = self.factors().into_iter().unzip();
        let blocks = self.basis.blocks_at(places.into_iter(), shape);
        blocks.into_iter().zip(factors).collect()
    }
}
