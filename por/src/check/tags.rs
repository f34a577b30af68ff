//! The private tags of SW 3.2, over GF(2^128): σᵢ = f(i) + Σ αⱼ·mᵢⱼ.

use subtle::ConstantTimeEq;

use super::{Check, Expected};
use crate::challenge::Challenge;
use crate::gf128::SECTOR;
use crate::kernel;
use crate::keys::Key;
use crate::outer::BLOCK;
use crate::random::{Prf, Stream};
use crate::shape::Shape;

pub(crate) struct Tags {
    shape: Shape,
    alphas: Vec<u8>,
    pads: Prf,
}

impl Tags {
    pub(crate) const BYTES: u8 = SECTOR as u8;

    pub(crate) fn new(key: &Key, shape: Shape) -> Tags {
        let alphas = Stream::new(&key.seed("tag weights")).bytes(BLOCK);
        Tags { shape, alphas, pads: Prf::new(&key.seed("tag pads")) }
    }
}

fn bytes(elements: Vec<u128>) -> Vec<u8> {
    elements.into_iter().flat_map(u128::to_le_bytes).collect()
}

impl Check for Tags {
    fn tag(&self, first: u64, blocks: &[u8], tags: &mut Vec<u8>) {
        let pads = self.pads.all((first..).take(blocks.len() / BLOCK).map(u128::from));
        for (block, pad) in blocks.chunks(BLOCK).zip(pads) {
            tags.extend((pad ^ kernel::inner_product(&self.alphas, block)).to_le_bytes());
        }
    }

    fn verify(&self, challenge: &Challenge, answer: &[u8], _: Option<&Expected>) -> bool {
        let Some((mu, sigma)) = answer.split_at_checked(BLOCK) else { return false };
        let pads = self.pads.all(challenge.basis.blocks(self.shape).into_iter().map(u128::from));
        let padding = kernel::inner_product(&bytes(challenge.coefficients()), &bytes(pads));
        let expected = padding ^ kernel::inner_product(&self.alphas, mu);
        expected.to_le_bytes()[..].ct_eq(sigma).into()
    }
}
