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
    let (sums, _) = out.as_chunks_mut();

    for (&factor, input) in factors.iter().zip(inputs) {
        let (sectors, _) = input.as_chunks();
        for (sum, sector) in sums.iter_mut().zip(sectors) {
            let product = mul(factor, u128::from_le_bytes(*sector));
            *sum = (u128::from_le_bytes(*sum) ^ product).to_le_bytes();
        }
    }
}

pub(super) fn inner_product(a: &[u8], b: &[u8]) -> u128 {
    let pairs = a.as_chunks().0.iter().zip(b.as_chunks().0);
    pairs.fold(0, |sum, (a, b)| {
        sum ^ mul(u128::from_le_bytes(*a), u128::from_le_bytes(*b))
    })
}

pub(super) fn half_products(a: &[u8], b: &[u8]) -> u128 {
    let pairs = a.as_chunks().0.iter().zip(b.as_chunks().0);
    pairs.fold(0, |sum, (a, b)| {
        let sector = u128::from_le_bytes(*a) ^ u128::from_le_bytes(*b);
        sum ^ carryless(sector as u64, (sector >> 64) as u64)
    })
}

fn mul(a: u128, b: u128) -> u128 {
    let a_low = a as u64;
    let a_high = (a >> 64) as u64;
    let b_low = b as u64;
    let b_high = (b >> 64) as u64;

    let low = carryless(a_low, b_low);
    let high = carryless(a_high, b_high);
    let middle = carryless(a_low ^ a_high, b_low ^ b_high) ^ low ^ high;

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
