//! Pseudorandom values from a seed. Stored replicas depend on these exact sequences.

use std::collections::HashSet;

use aes::Aes256;
use aes::cipher::{Array, BlockCipherEncrypt, KeyInit};
use serde::{Deserialize, Serialize};

use crate::algebra::gf128;

/// 32 bytes that stand for a sequence of choices.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Seed(pub [u8; 32]);

impl Seed {
    /// An independent seed for each `index`, which tells nothing about this one.
    pub fn child(&self, index: u64) -> Seed {
        Seed(*blake3::keyed_hash(&self.0, &index.to_le_bytes()).as_bytes())
    }
}

impl std::fmt::Debug for Seed {
    /// A seed that is not spent yet is a secret.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Seed")
    }
}

/// The extendable output of BLAKE3, keyed with a seed.
pub struct Stream {
    reader: blake3::OutputReader,
    buffer: [u8; 512],
    used: usize,
}

impl Stream {
    pub fn new(seed: &Seed) -> Stream {
        let reader = blake3::Hasher::new_keyed(&seed.0).finalize_xof();
        Stream {
            reader,
            buffer: [0; 512],
            used: 512,
        }
    }

    pub fn fill(&mut self, mut out: &mut [u8]) {
        while !out.is_empty() {
            if self.used == self.buffer.len() {
                self.reader.fill(&mut self.buffer);
                self.used = 0;
            }

            let count = out.len().min(self.buffer.len() - self.used);
            let (now, later) = out.split_at_mut(count);
            now.copy_from_slice(&self.buffer[self.used..][..count]);
            self.used += count;
            out = later;
        }
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }

    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.fill(&mut bytes);
        bytes
    }

    pub fn seed(&mut self) -> Seed {
        Seed(self.array())
    }

    /// Uniform in `0..bound`, up to a bias of 2^-64; zero if `bound` is.
    pub fn below(&mut self, bound: u64) -> u64 {
        (u128::from_le_bytes(self.array()) % u128::from(bound.max(1))) as u64
    }

    /// Uniform in `[0, 1)`.
    pub fn unit(&mut self) -> f64 {
        self.below(1 << 53) as f64 / (1u64 << 53) as f64
    }

    /// `count` different numbers below `bound`, or all of them if there are fewer, in random order.
    pub fn distinct(&mut self, count: usize, bound: u64) -> Vec<u64> {
        let count = (count as u64).min(bound) as usize;
        let mut seen = HashSet::with_capacity(count);

        std::iter::repeat_with(|| self.below(bound))
            .filter(|&number| seen.insert(number))
            .take(count)
            .collect()
    }

    pub(crate) fn elements(&mut self, count: usize) -> Vec<u128> {
        gf128::elements(&self.bytes(count * gf128::SECTOR)).collect()
    }
}

/// AES-256 as a pseudorandom function on 128-bit numbers.
#[derive(Clone)]
pub(crate) struct Prf(Aes256);

impl Prf {
    pub(crate) fn new(seed: &Seed) -> Prf {
        Prf(Aes256::new(&Array::from(seed.0)))
    }

    /// The values at all `inputs`. One call for many is forty times faster than a call for each.
    pub(crate) fn all(&self, inputs: impl IntoIterator<Item = u128>) -> Vec<u128> {
        let mut blocks: Vec<aes::Block> = inputs
            .into_iter()
            .map(|input| input.to_le_bytes().into())
            .collect();
        self.0.encrypt_blocks(&mut blocks);

        blocks
            .into_iter()
            .map(|block| u128::from_le_bytes(block.into()))
            .collect()
    }
}
