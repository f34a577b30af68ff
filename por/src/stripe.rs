//! The outer code on one stripe in memory, so that benchmarks can set it beside other coders.

use crate::algebra::kernel;
use crate::algebra::rs::{CHECKS, Code};

/// Computes 32 parity blocks from 224 data blocks.
pub fn encode(data: &[&[u8]], parity: &mut [&mut [u8]]) {
    Code::of(data.len()).encode(data, parity);
}

/// The right blocks for up to 32 `lost` places in a `word` of 256 blocks.
pub fn recover(word: &[&[u8]], lost: &[usize]) -> Vec<(usize, Vec<u8>)> {
    let code = Code::of(word.len() - CHECKS);
    let mut blocks = code.residue(word).fill(lost);

    for (place, block) in &mut blocks {
        kernel::xor(block, word[*place]);
    }
    blocks
}
