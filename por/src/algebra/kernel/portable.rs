//! The kernels in plain Rust.

use crate::algebra::gf256::PRODUCTS;

pub(super) fn add(out: &mut [u8], factors: &[u8], inputs: &[&[u8]]) {
    for (&factor, input) in factors.iter().zip(inputs) {
        let products = &PRODUCTS[usize::from(factor)];
        for (out, &byte) in out.iter_mut().zip(*input) {
            *out ^= products[usize::from(byte)];
        }
    }
}

pub(super) fn add_wide(out: &mut [u8], factors: &[u128], inputs: &[&[u8]]) {
    for (&factor, input) in factors.iter().zip(inputs) {
        for (out, sector) in out.as_chunks_mut().0.iter_mut().zip(input.as_chunks().0) {
            let product = mul(factor, u128::from_le_bytes(*sector));
            *out = (u128::from_le_bytes(*out) ^ product).to_le_bytes();
        }
    }
}

pub(super) fn inner_product(a: &[u8], b: &[u8]) -> u128 {
    let pairs = a.as_chunks().0.iter().zip(b.as_chunks().0);
    pairs.fold(0, |sum, (a, b)| {
        sum ^ mul(u128::from_le_bytes(*a), u128::from_le_bytes(*b))
    })
}

fn mul(a: u128, b: u128) -> u128 {
    let (a0, a1, b0, b1) = (a as u64, (a >> 64) as u64, b as u64, (b >> 64) as u64);
    let (low, high) = (carryless(a0, b0), carryless(a1, b1));
    let middle = carryless(a0 ^ a1, b0 ^ b1) ^ low ^ high;
    let top = high ^ (middle >> 64);
    let fold = |x: u128| x ^ (x << 1) ^ (x << 2) ^ (x << 7);
    let spilled = (top >> 127) ^ (top >> 126) ^ (top >> 121);
    low ^ (middle << 64) ^ fold(top) ^ fold(spilled)
}

/// Multiplies polynomials over GF(2) without a branch or a table, since tag keys are secret.
/// Only every fifth bit takes part in one integer product, which leaves room for its carries.
fn carryless(a: u64, b: u64) -> u128 {
    const FIFTHS: u128 = 0x2108_4210_8421_0842_1084_2108_4210_8421;
    let mut product = 0;
    for i in 0..5 {
        for j in 0..5 {
            let spread = (u128::from(a) & (FIFTHS << i)) * (u128::from(b) & (FIFTHS << j));
            product ^= spread & (FIFTHS << ((i + j) % 5));
        }
    }
    product
}
