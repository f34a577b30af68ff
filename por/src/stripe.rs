//! The outer code on one stripe in memory, so that benchmarks can set it beside other coders.

use crate::algebra::kernel;
use crate::algebra::rs::Code;

/// Computes 32 parity blocks from 224 data blocks.
pub fn encode(data: &[&[u8]], parity: &mut [&mut [u8]]) {
    Code::of(data.len()).encode(data, parity);
}

/// The right blocks for up to 32 `lost` places in a `word` of 256 blocks.
pub fn recover(word: &[&[u8]], lost: &[usize]) -> Vec<(usize, Vec<u8>)> {
    let mut blocks = Code::of(word.len() - crate::algebra::rs::CHECKS)
        .residue(word)
        .fill(lost);
    blocks
        .iter_mut()
        .for_each(|(place, block)| kernel::xor(block, word[*place]));
    blocks
}
