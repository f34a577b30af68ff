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

/// A value on its way to its image.
struct Walk {
    /// Its place among the inputs.
    slot: usize,
    tweak: u32,
    value: u64,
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
        let mut walks: Vec<Walk> = inputs
            .into_iter()
            .enumerate()
            .map(|(slot, (tweak, value))| Walk { slot, tweak, value })
            .collect();
        let mut images = vec![0; walks.len()];

        // The rounds permute a power of two; a value walks on until it is back in range.
        while !walks.is_empty() {
            self.apply_rounds(&mut walks);
            walks.retain(|walk| {
                images[walk.slot] = walk.value;
                walk.value >= self.size
            });
        }
        images
    }

    fn apply_rounds(&self, walks: &mut [Walk]) {
        let mut left_bits = self.bits / 2;
        let mut right_bits = self.bits - left_bits;

        for round in 0..ROUNDS {
            let right_half = |value: u64| value & ((1 << right_bits) - 1);
            let inputs = walks.iter().map(|walk| {
                round << 96 | u128::from(walk.tweak) << 64 | u128::from(right_half(walk.value))
            });
            let masks = self.prf.all(inputs);

            for (walk, mask) in walks.iter_mut().zip(masks) {
                let left_half = walk.value >> right_bits;
                let masked = (left_half ^ mask as u64) & ((1 << left_bits) - 1);
                walk.value = right_half(walk.value) << left_bits | masked;
            }
            std::mem::swap(&mut left_bits, &mut right_bits);
        }
    }

    /// The images of `values` under the first permutation.
    pub(crate) fn shuffle(&self, values: impl IntoIterator<Item = u64>) -> Vec<u64> {
        self.images(values.into_iter().map(|value| (0, value)))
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
