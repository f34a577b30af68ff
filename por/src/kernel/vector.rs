//! The vector kernels, written once over the primitives that `avx2` and `gfni` define.

use crate::gf256::{div, mul};

/// `SKEWS[layer][point]` is the subspace polynomial of `{0, …, 2^layer − 1}` at `point`, scaled
/// to be one at `2^layer`: the twiddle factor of Lin, Chung and Han's additive FFT.
pub(super) static SKEWS: [[u8; 256]; 5] = {
    const fn subspace(layer: usize, point: usize) -> u8 {
        let (mut product, mut root) = (1, 0);
        while root < 1 << layer {
            product = mul(product, (point ^ root) as u8);
            root += 1;
        }
        product
    }
    let mut table = [[0; 256]; 5];
    let mut entry = 0;
    while entry < 5 * 256 {
        let (layer, point) = (entry / 256, entry % 256);
        table[layer][point] = div(subspace(layer, point), subspace(layer, 1 << layer));
        entry += 1;
    }
    table
};

/// Bytes of each symbol that go through the FFT together.
pub(super) const SPAN: usize = 1024;

/// One coset in mid-transform. Rows a power of two apart would share a few sets of the L1
/// cache, hence the padding.
#[repr(align(64))]
pub(super) struct Scratch(pub(super) [[u8; SPAN + 64]; 32]);

/// Defines the kernels in a module that provides:
///
/// - for GF(2^8): `Bytes`, `LANES`, `load`, `store`, `xor`, `factor` and `scale`;
/// - for GF(2^128): a module `wide` with `Sectors`, `LANES`, `zero`, `load`, `store`, `xor`,
///   `splat`, `clmul`, `up` and `down`.
///
/// Each kernel checks its slices' lengths first; that is what its raw accesses rest on.
macro_rules! kernels {
    ($features:literal) => {
        use super::vector::{SKEWS, SPAN, Scratch};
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
                for (&by, input) in factors.iter().zip(inputs) {
                    let (by, input) = (factor(by), input.as_ptr().add(at));
                    for (i, sum) in sums.iter_mut().enumerate() {
                        *sum = xor(*sum, scale(load(input.add(i * LANES)), by));
                    }
                }
                for (i, sum) in sums.into_iter().enumerate() {
                    store(out.add(i * LANES), sum);
                }
            }
        }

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

        #[target_feature(enable = $features)]
        #[inline]
        fn skews<const N: usize>(layer: usize, first: usize) -> [Factor; N] {
            from_fn(|i| factor(SKEWS[layer][first + (i << (layer + 1))]))
        }

        /// The inverse FFTs of all the cosets of a codeword sum to zero, so the parity is the FFT
        /// of the sum over the data's. Layers 0 to 2 run on eight neighbouring rows in
        /// registers, and layers 3 and 4 on four rows that lie eight apart.
        #[target_feature(enable = $features)]
        pub(super) fn extend(data: &[&[u8]], parity: &mut [&mut [u8]]) -> bool {
            let length = parity[0].len();
            assert!(length.is_multiple_of(LANES) && data.len() <= 224 && parity.len() == 32);
            assert!(data.iter().all(|row| row.len() == length));
            assert!(parity.iter().all(|row| row.len() == length));
            let mut coset = Scratch([[0; SPAN + 64]; 32]);
            let mut sum = Scratch([[0; SPAN + 64]; 32]);
            for start in (0..length).step_by(SPAN) {
                let span = SPAN.min(length - start);
                for first in (0..data.len()).step_by(32) {
                    // SAFETY: every row holds `span` bytes from `start`, in whole vectors.
                    unsafe { absorb(&data[first..], first, start, span, &mut coset, &mut sum) }
                }
                // SAFETY: as above.
                unsafe { emit(&mut sum, data.len(), start, span, parity) }
            }
            true
        }

        /// Adds to `sum` the inverse FFT of the coset at point `first`, which `data` begins with.
        /// The first coset replaces it.
        ///
        /// # Safety
        /// `span` must be whole vectors, at most `SPAN`, and lie within every row from `start`.
        #[target_feature(enable = $features)]
        #[inline]
        unsafe fn absorb(
            data: &[&[u8]],
            first: usize,
            start: usize,
            span: usize,
            coset: &mut Scratch,
            sum: &mut Scratch,
        ) {
            // SAFETY: the caller's promise; a prefetch may name any address.
            unsafe {
                for top in (0..32).step_by(8) {
                    let point = first + top;
                    let by = (skews::<4>(0, point), skews::<2>(1, point), skews::<1>(2, point));
                    let from: [*const u8; 8] = from_fn(|i| data[top + i].as_ptr().add(start));
                    // Memory is the limit, so the next eight rows are fetched meanwhile.
                    let next: [*const u8; 8] = from_fn(|i| {
                        data.get(top + 8 + i).map_or(from[i], |row| row.as_ptr().add(start))
                    });
                    for at in (0..span).step_by(LANES) {
                        let mut rows: [Bytes; 8] = from_fn(|i| load(from[i].add(at)));
                        for row in next {
                            _mm_prefetch::<_MM_HINT_T1>(row.wrapping_add(at).cast());
                        }
                        unmix::<8, 1>(&mut rows, &by.0);
                        unmix::<8, 2>(&mut rows, &by.1);
                        unmix::<8, 4>(&mut rows, &by.2);
                        for (i, row) in rows.into_iter().enumerate() {
                            store(coset.0[top + i].as_mut_ptr().add(at), row);
                        }
                    }
                }
                let by = (skews::<2>(3, first), skews::<1>(4, first));
                for top in 0..8 {
                    for at in (0..span).step_by(LANES) {
                        let mut rows: [Bytes; 4] =
                            from_fn(|i| load(coset.0[top + 8 * i].as_ptr().add(at)));
                        unmix::<4, 1>(&mut rows, &by.0);
                        unmix::<4, 2>(&mut rows, &by.1);
                        for (i, row) in rows.into_iter().enumerate() {
                            let to = sum.0[top + 8 * i].as_mut_ptr().add(at);
                            store(to, if first == 0 { row } else { xor(row, load(to)) });
                        }
                    }
                }
            }
        }

        /// Writes the FFT of `sum` on the coset at point `first`.
        ///
        /// # Safety
        /// As for `absorb`.
        #[target_feature(enable = $features)]
        #[inline]
        unsafe fn emit(
            sum: &mut Scratch,
            first: usize,
            start: usize,
            span: usize,
            parity: &mut [&mut [u8]],
        ) {
            // SAFETY: the caller's promise.
            unsafe {
                let by = (skews::<2>(3, first), skews::<1>(4, first));
                for top in 0..8 {
                    for at in (0..span).step_by(LANES) {
                        let mut rows: [Bytes; 4] =
                            from_fn(|i| load(sum.0[top + 8 * i].as_ptr().add(at)));
                        mix::<4, 2>(&mut rows, &by.1);
                        mix::<4, 1>(&mut rows, &by.0);
                        for (i, row) in rows.into_iter().enumerate() {
                            store(sum.0[top + 8 * i].as_mut_ptr().add(at), row);
                        }
                    }
                }
                for top in (0..32).step_by(8) {
                    let point = first + top;
                    let by = (skews::<4>(0, point), skews::<2>(1, point), skews::<1>(2, point));
                    let to: [*mut u8; 8] = from_fn(|i| parity[top + i].as_mut_ptr().add(start));
                    for at in (0..span).step_by(LANES) {
                        let mut rows: [Bytes; 8] =
                            from_fn(|i| load(sum.0[top + i].as_ptr().add(at)));
                        mix::<8, 4>(&mut rows, &by.2);
                        mix::<8, 2>(&mut rows, &by.1);
                        mix::<8, 1>(&mut rows, &by.0);
                        for (to, row) in to.into_iter().zip(rows) {
                            store(to.add(at), row);
                        }
                    }
                }
            }
        }

        /// Adds `a · b` to a sum of products that is not yet reduced: low, middle and high part.
        #[target_feature(enable = $features)]
        #[inline]
        fn accumulate(sum: &mut [wide::Sectors; 3], a: wide::Sectors, b: wide::Sectors) {
            use wide::{clmul, xor};
            sum[0] = xor(sum[0], clmul::<0x00>(a, b));
            sum[1] = xor(sum[1], xor(clmul::<0x01>(a, b), clmul::<0x10>(a, b)));
            sum[2] = xor(sum[2], clmul::<0x11>(a, b));
        }

        #[target_feature(enable = $features)]
        #[inline]
        fn reduce([low, middle, high]: [wide::Sectors; 3]) -> wide::Sectors {
            use wide::{clmul, down, splat, up, xor};
            let middle = xor(middle, clmul::<0x01>(high, splat(0x87)));
            xor(xor(low, up(middle)), clmul::<0x00>(xor(high, down(middle)), splat(0x87)))
        }

        #[target_feature(enable = $features)]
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
        #[target_feature(enable = $features)]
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
                for (&by, input) in factors.iter().zip(inputs) {
                    let (by, input) = (wide::splat(by), input.as_ptr().add(at));
                    for (i, sum) in sums.iter_mut().enumerate() {
                        accumulate(sum, by, wide::load(input.add(i * wide::LANES)));
                    }
                }
                for (i, sum) in sums.into_iter().enumerate() {
                    wide::store(out.add(i * wide::LANES), reduce(sum));
                }
            }
        }

        #[target_feature(enable = $features)]
        pub(super) fn inner_product(a: &[u8], b: &[u8]) -> u128 {
            let mut sum = [wide::zero(); 3];
            for (a, b) in a.chunks_exact(wide::LANES).zip(b.chunks_exact(wide::LANES)) {
                // SAFETY: each chunk is one vector.
                unsafe { accumulate(&mut sum, wide::load(a.as_ptr()), wide::load(b.as_ptr())) }
            }
            let mut lanes = [0; wide::LANES];
            // SAFETY: `lanes` is one vector.
            unsafe { wide::store(lanes.as_mut_ptr(), reduce(sum)) }
            lanes.as_chunks().0.iter().fold(0, |sum, lane| sum ^ u128::from_le_bytes(*lane))
        }
    };
}

pub(super) use kernels;
