//! Keyed permutations of small ranges: six Feistel rounds, as in BJO 6.1.

use crate::random::{Prf, Seed};

const ROUNDS: u128 = 6;

/// A family of permutations of `0..size`, one for each tweak.
#[derive(Clone)]
pub(crate) struct Feistel {
    prf: Prf,
    size: u64,
    bits: u32,
}

impl Feistel {
    pub(crate) fn new(seed: &Seed, size: u64) -> Feistel {
        let bits = (u64::BITS - size.saturating_sub(1).leading_zeros()).max(2);
        Feistel {
            prf: Prf::new(seed),
            size,
            bits,
        }
    }

    /// The image of each `(tweak, value)`. Values must be below the size.
    pub(crate) fn images(&self, inputs: impl IntoIterator<Item = (u32, u64)>) -> Vec<u64> {
        let mut walking: Vec<(usize, u32, u64)> = inputs
            .into_iter()
            .enumerate()
            .map(|(slot, (tweak, x))| (slot, tweak, x))
            .collect();
        let mut images = vec![0; walking.len()];
        // The rounds permute a power of two; a value walks on until it is back in range.
        while !walking.is_empty() {
            let (mut high, mut low) = (self.bits / 2, self.bits - self.bits / 2);
            for round in 0..ROUNDS {
                let right = |x: u64| x & ((1 << low) - 1);
                let inputs = walking.iter().map(|&(_, tweak, x)| {
                    round << 96 | u128::from(tweak) << 64 | u128::from(right(x))
                });
                let masks = self.prf.all(inputs);
                for ((_, _, x), mask) in walking.iter_mut().zip(masks) {
                    *x = right(*x) << high | ((*x >> low) ^ mask as u64) & ((1 << high) - 1);
                }
                (high, low) = (low, high);
            }
            walking.retain(|&(slot, _, x)| {
                images[slot] = x;
                x >= self.size
            });
        }
        images
    }

    /// The images of `values` under the first permutation.
    pub(crate) fn shuffle(&self, values: impl IntoIterator<Item = u64>) -> Vec<u64> {
        self.images(values.into_iter().map(|x| (0, x)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn permutes_every_size_and_differs_by_tweak() {
        for size in (1..70).chain([1000, 4097]) {
            let feistel = Feistel::new(&Seed([3; 32]), size);
            let mut images = feistel.shuffle(0..size);
            assert!(size < 10 || images != feistel.images((0..size).map(|x| (1, x))));
            images.sort();
            assert_eq!(images, Vec::from_iter(0..size));
        }
    }
}
