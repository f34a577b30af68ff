//! The vector kernels, written once over the primitives that `avx2`, `gfni` and `neon` define.

use crate::algebra::gf256::{div, mul};

/// `SKEWS[layer][point]` is the subspace polynomial of `{0, …, 2^layer − 1}` at `point`, scaled
/// to be one at `2^layer`: the twiddle factor of Lin, Chung and Han's additive FFT.
pub(super) static SKEWS: [[u8; 256]; 5] = {
    const fn subspace(layer: usize, point: usize) -> u8 {
        let mut product = 1;
        let mut root = 0;
        while root < 1 << layer {
            product = mul(product, (point ^ root) as u8);
            root += 1;
        }
        product
    }

    let mut table = [[0; 256]; 5];
    let mut entry = 0;
    while entry < 5 * 256 {
        let layer = entry / 256;
        let point = entry % 256;
        table[layer][point] = div(subspace(layer, point), subspace(layer, 1 << layer));
        entry += 1;
    }
    table
};

/// Each element times every low nibble, and times every high nibble.
pub(super) static NIBBLES: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut entry = 0;
    while entry < 256 * 32 {
        let element = entry / 32;
        let half = entry / 16 % 2;
        let nibble = entry % 16;
        table[element][half][nibble] = mul(element as u8, (nibble << (4 * half)) as u8);
        entry += 1;
    }
    table
};

/// Asks for the memory at `address`, which need not be valid.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse")]
#[inline]
pub(super) fn prefetch(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
    _mm_prefetch::<_MM_HINT_T1>(address.cast());
}

#[cfg(target_arch = "aarch64")]
#[inline]
pub(super) fn prefetch(address: *const u8) {
    // SAFETY: this instruction changes nothing, and faults on no address.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
    }
}

/// Bytes of each symbol that are read at a stretch. Memory is fastest a page at a time.
pub(super) const SPAN: usize = 4096;
/// How far ahead of the transform each symbol is fetched.
pub(super) const LEAD: usize = 256;

/// A loop whose body is too long for the compiler to unroll, though only then do its rows stay in
/// registers.
macro_rules! unrolled {
    ($index:ident in [$($value:literal),*] $body:block) => {$({
        let $index: usize = $value;
        $body
    })*};
}
pub(super) use unrolled;

/// Defines the kernels in a module that provides:
///
/// - for GF(2^8): `Bytes`, `LANES`, `zero`, `load`, `store`, `xor`, `factor` and `scale`;
/// - for GF(2^128): a module `wide` with `Sectors`, `LANES`, `zero`, `load`, `store`, `xor`,
///   `splat`, `clmul`, `up` and `down`.
///
/// Each kernel checks its slices' lengths first; that is what its raw accesses rest on.
macro_rules! kernels {
    ($features:literal, $wide_features:literal) => {
        use super::vector::{LEAD, SKEWS, SPAN, prefetch, unrolled};
        use std::array::from_fn;

        #[target_feature(enable = $features)]
        pub(super) fn add(out: &mut [u8], factors: &[u8], inputs: &[&[u8]]) {
            let length = out.len();
            assert!(length.is_multiple_of(LANES) && inputs.iter().all(|row| row.len() >= length));

            let unrolled = length - length % (8 * LANES);
            for at in (0..unrolled).step_by(8 * LANES) {
                // SAFETY: eight vectors from `at` end within `length`.
                unsafe { add_vectors::<8>(out, factors, inputs, at) }
            }
            for at in (unrolled..length).step_by(LANES) {
                // SAFETY: one vector from `at` ends within `length`.
                unsafe { add_vectors::<1>(out, factors, inputs, at) }
            }
        }

        /// # Safety
        /// `out` and every input must hold `N` vectors from `at`.
        #[target_feature(enable = $features)]
        #[inline]
        unsafe fn add_vectors<const N: usize>(
            out: &mut [u8],
            factors: &[u8],
            inputs: &[&[u8]],
            at: usize,
        ) {
            // SAFETY: the caller's promise.
            unsafe {
                let out = out.as_mut_ptr().add(at);
                let mut sums: [Bytes; N] = from_fn(|i| load(out.add(i * LANES)));

                for (&element, input) in factors.iter().zip(inputs) {
                    let multiplier = factor(element);
                    let input = input.as_ptr().add(at);
                    for (i, sum) in sums.iter_mut().enumerate() {
                        *sum = xor(*sum, scale(load(input.add(i * LANES)), multiplier));
                    }
                }

                for (i, sum) in sums.into_iter().enumerate() {
                    store(out.add(i * LANES), sum);
                }
            }
        }

        /// One vector of each of the 32 symbols of a coset, in four groups that fit the registers.
        /// Layers 0 to 2 stay within a group, and layers 3 and 4 go across them.
        type Column = [[Bytes; 8]; 4];

        /// One layer of the inverse FFT on `N` rows, pairing those `GAP` apart.
        #[target_feature(enable = $features)]
        #[inline]
        fn unmix<const N: usize, const GAP: usize>(rows: &mut [Bytes; N], skews: &[Factor]) {
            for pair in 0..N / 2 {
                let low = pair / GAP * 2 * GAP + pair % GAP;
                rows[low + GAP] = xor(rows[low + GAP], rows[low]);
                rows[low] = xor(rows[low], scale(rows[low + GAP], skews[pair / GAP]));
            }
        }

        /// The inverse of `unmix`.
        #[target_feature(enable = $features)]
        #[inline]
        fn mix<const N: usize, const GAP: usize>(rows: &mut [Bytes; N], skews: &[Factor]) {
            for pair in 0..N / 2 {
                let low = pair / GAP * 2 * GAP + pair % GAP;
                rows[low] = xor(rows[low], scale(rows[low + GAP], skews[pair / GAP]));
                rows[low + GAP] = xor(rows[low + GAP], rows[low]);
            }
        }

        /// The factors of each layer, for the coset at point `first`.
        #[target_feature(enable = $features)]
        #[inline]
        fn skews(first: usize) -> [[Factor; 16]; 5] {
            let mut skews = [[factor(0); 16]; 5];
            for (layer, skews) in skews.iter_mut().enumerate() {
                for (i, skew) in skews[..16 >> layer].iter_mut().enumerate() {
                    *skew = factor(SKEWS[layer][first + (i << (layer + 1))]);
                }
            }
            skews
        }

        /// The inverse FFTs of all the cosets of a codeword sum to zero, so the parity is the FFT
        /// of the sum over the data's.
        #[target_feature(enable = $features)]
        pub(super) fn extend(data: &[&[u8]], parity: &mut [&mut [u8]]) -> bool {
            let length = parity[0].len();
            assert!(length.is_multiple_of(LANES) && data.len() <= 224 && parity.len() == 32);
            assert!(data.iter().all(|row| row.len() == length));
            assert!(parity.iter().all(|row| row.len() == length));

            let mut sums = vec![[[zero(); 8]; 4]; SPAN.min(length) / LANES];
            for start in (0..length).step_by(SPAN) {
                let sums = &mut sums[..SPAN.min(length - start) / LANES];
                let to: [*mut u8; 32] = from_fn(|i| parity[i][start..].as_mut_ptr());

                for first in (0..data.len()).step_by(32) {
                    let mut from = [std::ptr::null(); 32];
                    let mut next = [std::ptr::null(); 32];
                    for i in 0..32 {
                        from[i] = data[first + i][start..].as_ptr();
                        next[i] = data
                            .get(first + 32 + i)
                            .map_or(to[i].cast_const(), |row| row[start..].as_ptr());
                    }

                    // SAFETY: from `start`, every row holds a vector for each of the sums.
                    unsafe { absorb(first, from, next, sums) }
                }

                // SAFETY: as above.
                unsafe { emit(data.len(), sums, to) }
            }
            true
        }

        /// Adds to `sums` the inverse FFT of the coset at point `first`. The first coset replaces
        /// them. The rows that come `next` are only fetched.
        ///
        /// # Safety
        /// Each of `from` must be valid for as many vectors as there are sums.
        #[target_feature(enable = $features)]
        #[inline]
        unsafe fn absorb(
            first: usize,
            from: [*const u8; 32],
            next: [*const u8; 32],
            sums: &mut [Column],
        ) {
            let skews = skews(first);
            let span = sums.len() * LANES;

            for (at, sum) in (0..).step_by(LANES).zip(sums) {
                let (prefetch_rows, prefetch_at) = match (at + LEAD).checked_sub(span) {
                    None => (&from, at + LEAD),
                    Some(beyond) => (&next, beyond),
                };

                let mut column = [[zero(); 8]; 4];
                unrolled!(group in [0, 1, 2, 3] {
                    let rows = &mut column[group];
                    for i in 0..8 {
                        let row = from[8 * group + i];
                        let ahead = prefetch_rows[8 * group + i];
                        prefetch(ahead.wrapping_add(prefetch_at));
                        // SAFETY: the caller's promise.
                        rows[i] = unsafe { load(row.add(at)) };
                    }

                    unmix::<8, 1>(rows, &skews[0][4 * group..]);
                    unmix::<8, 2>(rows, &skews[1][2 * group..]);
                    unmix::<8, 4>(rows, &skews[2][group..]);
                });

                unrolled!(i in [0, 1, 2, 3, 4, 5, 6, 7] {
                    let mut rows = [column[0][i], column[1][i], column[2][i], column[3][i]];
                    unmix::<4, 1>(&mut rows, &skews[3]);
                    unmix::<4, 2>(&mut rows, &skews[4]);

                    for (sum, row) in sum.iter_mut().zip(rows) {
                        sum[i] = if first == 0 { row } else { xor(sum[i], row) };
                    }
                });
            }
        }

        /// Writes the FFT of `sums` on the coset at point `first`.
        ///
        /// # Safety
        /// Each of `to` must be valid for as many vectors as there are sums.
        #[target_feature(enable = $features)]
        #[inline]
        unsafe fn emit(first: usize, sums: &[Column], to: [*mut u8; 32]) {
            let skews = skews(first);

            for (at, sum) in (0..).step_by(LANES).zip(sums) {
                let mut column = [[zero(); 8]; 4];
                unrolled!(i in [0, 1, 2, 3, 4, 5, 6, 7] {
                    let mut rows = [sum[0][i], sum[1][i], sum[2][i], sum[3][i]];
                    mix::<4, 2>(&mut rows, &skews[4]);
                    mix::<4, 1>(&mut rows, &skews[3]);
                    [column[0][i], column[1][i], column[2][i], column[3][i]] = rows;
                });

                unrolled!(group in [0, 1, 2, 3] {
                    let rows = &mut column[group];
                    mix::<8, 4>(rows, &skews[2][group..]);
                    mix::<8, 2>(rows, &skews[1][2 * group..]);
                    mix::<8, 1>(rows, &skews[0][4 * group..]);

                    for (to, row) in to[8 * group..].iter().zip(*rows) {
                        prefetch(to.wrapping_add(at + LEAD));
                        // SAFETY: the caller's promise.
                        unsafe { store(to.add(at), row) }
                    }
                });
            }
        }

        /// Adds `a · b` to a sum of products that is not yet reduced: low, middle and high part.
        #[target_feature(enable = $wide_features)]
        #[inline]
        fn accumulate(sum: &mut [wide::Sectors; 3], a: wide::Sectors, b: wide::Sectors) {
            use wide::{clmul, xor};
            sum[0] = xor(sum[0], clmul::<0x00>(a, b));
            sum[1] = xor(sum[1], xor(clmul::<0x01>(a, b), clmul::<0x10>(a, b)));
            sum[2] = xor(sum[2], clmul::<0x11>(a, b));
        }

        #[target_feature(enable = $wide_features)]
        #[inline]
        fn reduce([low, middle, high]: [wide::Sectors; 3]) -> wide::Sectors {
            use wide::{clmul, down, splat, up, xor};
            let middle = xor(middle, clmul::<0x01>(high, splat(0x87)));
            xor(xor(low, up(middle)), clmul::<0x00>(xor(high, down(middle)), splat(0x87)))
        }

        #[target_feature(enable = $wide_features)]
        pub(super) fn add_wide(out: &mut [u8], factors: &[u128], inputs: &[&[u8]]) {
            let length = out.len();
            assert!(length.is_multiple_of(wide::LANES));
            assert!(inputs.iter().all(|row| row.len() >= length));

            let unrolled = length - length % (4 * wide::LANES);
            for at in (0..unrolled).step_by(4 * wide::LANES) {
                // SAFETY: four vectors from `at` end within `length`.
                unsafe { add_sectors::<4>(out, factors, inputs, at) }
            }
            for at in (unrolled..length).step_by(wide::LANES) {
                // SAFETY: one vector from `at` ends within `length`.
                unsafe { add_sectors::<1>(out, factors, inputs, at) }
            }
        }

        /// # Safety
        /// `out` and every input must hold `N` vectors from `at`.
        #[target_feature(enable = $wide_features)]
        #[inline]
        unsafe fn add_sectors<const N: usize>(
            out: &mut [u8],
            factors: &[u128],
            inputs: &[&[u8]],
            at: usize,
        ) {
            // SAFETY: the caller's promise.
            unsafe {
                let out = out.as_mut_ptr().add(at);
                let mut sums: [[wide::Sectors; 3]; N] =
                    from_fn(|i| [wide::load(out.add(i * wide::LANES)), wide::zero(), wide::zero()]);

                for (&element, input) in factors.iter().zip(inputs) {
                    let multiplier = wide::splat(element);
                    let input = input.as_ptr().add(at);
                    for (i, sum) in sums.iter_mut().enumerate() {
                        accumulate(sum, multiplier, wide::load(input.add(i * wide::LANES)));
                    }
                }

                for (i, sum) in sums.into_iter().enumerate() {
                    wide::store(out.add(i * wide::LANES), reduce(sum));
                }
            }
        }

        #[target_feature(enable = $wide_features)]
        pub(super) fn inner_product(a: &[u8], b: &[u8]) -> u128 {
            let mut sum = [wide::zero(); 3];
            for (a, b) in a.chunks_exact(wide::LANES).zip(b.chunks_exact(wide::LANES)) {
                // SAFETY: each chunk is one vector.
                unsafe { accumulate(&mut sum, wide::load(a.as_ptr()), wide::load(b.as_ptr())) }
            }

            sum_of_lanes(reduce(sum))
        }

        #[target_feature(enable = $wide_features)]
        pub(super) fn half_products(a: &[u8], b: &[u8]) -> u128 {
            let mut sum = wide::zero();
            for (a, b) in a.chunks_exact(wide::LANES).zip(b.chunks_exact(wide::LANES)) {
                // SAFETY: each chunk is one vector.
                let sectors = unsafe { wide::xor(wide::load(a.as_ptr()), wide::load(b.as_ptr())) };
                sum = wide::xor(sum, wide::clmul::<0x01>(sectors, sectors));
            }
            sum_of_lanes(sum)
        }

        #[target_feature(enable = $wide_features)]
        #[inline]
        fn sum_of_lanes(sectors: wide::Sectors) -> u128 {
            let mut lanes = [0; wide::LANES];
            // SAFETY: `lanes` is one vector.
            unsafe { wide::store(lanes.as_mut_ptr(), sectors) }
            lanes.as_chunks().0.iter().fold(0, |sum, lane| sum ^ u128::from_le_bytes(*lane))
        }
    };
}

pub(super) use kernels;
