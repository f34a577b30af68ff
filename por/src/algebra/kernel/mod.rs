//! The loops that touch every byte, in one version per instruction set, chosen once.
//!
//! `portable` is the oracle: each other version is tested against it byte for byte.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod gfni;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;

use std::sync::OnceLock;

/// The vector kernels take only lengths that are a multiple of this.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
const STEP: usize = 64;

/// Symbols in one coset of the additive FFT, and so the number of parity symbols it makes.
pub(crate) const COSET: usize = 32;

/// An instruction set that has kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isa {
    /// GFNI and VPCLMULQDQ on AVX-512.
    Gfni,
    /// AVX2 and PCLMULQDQ.
    Avx2,
    /// NEON on 64-bit ARM, and PMULL if that is there too.
    Neon,
    /// Any processor. Parity comes from `reed-solomon-erasure`.
    Portable,
}

static CHOSEN: OnceLock<Isa> = OnceLock::new();

impl Isa {
    /// Fastest first.
    pub const ALL: [Isa; 4] = [Isa::Gfni, Isa::Avx2, Isa::Neon, Isa::Portable];

    pub fn name(self) -> &'static str {
        match self {
            Isa::Gfni => "gfni",
            Isa::Avx2 => "avx2",
            Isa::Neon => "neon",
            Isa::Portable => "portable",
        }
    }

    pub fn named(name: &str) -> Option<Isa> {
        Isa::ALL.into_iter().find(|isa| isa.name() == name)
    }

    /// Whether this processor can run these kernels.
    pub fn supported(self) -> bool {
        match self {
            #[cfg(target_arch = "x86_64")]
            Isa::Gfni => gfni::supported(),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2 => avx2::supported(),
            #[cfg(target_arch = "aarch64")]
            Isa::Neon => neon::supported(),
            _ => self == Isa::Portable,
        }
    }

    /// The kernels in use: the fastest supported, unless others were forced first.
    pub fn current() -> Isa {
        let best = || {
            Isa::ALL
                .into_iter()
                .find(|isa| isa.supported())
                .unwrap_or(Isa::Portable)
        };
        *CHOSEN.get_or_init(best)
    }

    /// Makes this process use these kernels. False if the processor lacks them, or if others
    /// are in use already.
    #[must_use]
    pub fn force(self) -> bool {
        self.supported() && *CHOSEN.get_or_init(|| self) == self
    }
}

/// Calls the current version of a kernel on slices of `$length` bytes.
macro_rules! dispatch {
    ($length:expr, $kernel:ident($($argument:expr),*), $portable:expr) => {
        match Isa::current() {
            // SAFETY: `current` returns only an instruction set that the processor supports.
            #[cfg(target_arch = "x86_64")]
            Isa::Gfni if $length.is_multiple_of(STEP) => unsafe { gfni::$kernel($($argument),*) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2 if $length.is_multiple_of(STEP) => unsafe { avx2::$kernel($($argument),*) },
            // SAFETY: as above, and the callers of the wide kernels look for PMULL.
            #[cfg(target_arch = "aarch64")]
            Isa::Neon if $length.is_multiple_of(STEP) => unsafe { neon::$kernel($($argument),*) },
            _ => $portable,
        }
    };
}

/// `out += Σ factors[i] · inputs[i]`, byte by byte in GF(2^8).
pub(crate) fn add(out: &mut [u8], factors: &[u8], inputs: &[&[u8]]) {
    dispatch!(
        out.len(),
        add(out, factors, inputs),
        portable::add(out, factors, inputs)
    )
}

/// `out += Σ factors[i] · inputs[i]`, sector by sector in GF(2^128).
pub(crate) fn add_wide(out: &mut [u8], factors: &[u128], inputs: &[&[u8]]) {
    #[cfg(target_arch = "aarch64")]
    if !neon::has_pmull() {
        return portable::add_wide(out, factors, inputs);
    }

    dispatch!(
        out.len(),
        add_wide(out, factors, inputs),
        portable::add_wide(out, factors, inputs)
    )
}

/// `Σ a[j] · b[j]` over the sectors of two strings, in GF(2^128).
pub(crate) fn inner_product(a: &[u8], b: &[u8]) -> u128 {
    #[cfg(target_arch = "aarch64")]
    if !neon::has_pmull() {
        return portable::inner_product(a, b);
    }
    #[cfg(target_arch = "x86_64")]
    if a.len() < STEP && Isa::current() != Isa::Portable {
        // SAFETY: both vector instruction sets include AVX2 and PCLMULQDQ.
        return unsafe { avx2::inner_product(a, b) };
    }

    dispatch!(a.len(), inner_product(a, b), portable::inner_product(a, b))
}

/// Over the sectors of `a + b`, the sum of the carry-less products of their two halves.
pub(crate) fn half_products(a: &[u8], b: &[u8]) -> u128 {
    #[cfg(target_arch = "aarch64")]
    if !neon::has_pmull() {
        return portable::half_products(a, b);
    }

    dispatch!(a.len(), half_products(a, b), portable::half_products(a, b))
}

/// Extends one or seven cosets of `data` by a coset of `parity` with the additive FFT. False,
/// with nothing written, if the current kernels cannot.
#[must_use]
pub(crate) fn extend(data: &[&[u8]], parity: &mut [&mut [u8]]) -> bool {
    let fits = matches!(data.len(), 32 | 224) && parity.len() == COSET;
    fits && dispatch!(parity[0].len(), extend(data, parity), false)
}

/// `out += input`.
pub(crate) fn xor(out: &mut [u8], input: &[u8]) {
    for (out, input) in out.iter_mut().zip(input) {
        *out ^= input;
    }
}

#[cfg(all(test, any(target_arch = "x86_64", target_arch = "aarch64")))]
mod tests {
    use reed_solomon_erasure::galois_8::ReedSolomon;

    use super::*;
    use crate::{Seed, Stream};

    macro_rules! agrees {
        ($isa:ident) => {
            let mut stream = Stream::new(&Seed([7; 32]));
            for (count, width) in [(32, 64), (224, 4096), (32, 4096 + 192), (224, 320)] {
                let data: Vec<_> = (0..count).map(|_| stream.bytes(width)).collect();
                let data: Vec<&[u8]> = data.iter().map(|row| &row[..]).collect();
                let factors = stream.bytes(count);
                let wide = stream.elements(count);

                let mut fast = stream.bytes(width);
                let mut slow = fast.clone();
                let mut parity = vec![vec![9; width]; 32];
                let mut expected = parity.clone();

                let mut rows: Vec<&mut [u8]> = parity.iter_mut().map(|row| &mut row[..]).collect();
                // SAFETY: the caller has checked that the processor supports these kernels.
                let product = unsafe {
                    $isa::add(&mut fast, &factors, &data);
                    $isa::add_wide(&mut fast, &wide, &data);
                    $isa::extend(&data, &mut rows);
                    $isa::inner_product(data[0], data[1])
                };

                portable::add(&mut slow, &factors, &data);
                portable::add_wide(&mut slow, &wide, &data);
                ReedSolomon::new(count, 32)
                    .unwrap()
                    .encode_sep(&data, &mut expected)
                    .unwrap();

                assert_eq!(fast, slow);
                assert_eq!(product, portable::inner_product(data[0], data[1]));
                assert_eq!(parity, expected);

                // SAFETY: as above.
                let halves = unsafe { $isa::half_products(data[0], data[1]) };
                assert_eq!(halves, portable::half_products(data[0], data[1]));
            }
        };
    }

    /// The emulated processor has all that there is, so no kernel may go untested there.
    #[cfg(target_arch = "aarch64")]
    #[test]
    #[ignore = "needs a processor with PMULL"]
    fn neon_is_chosen_and_has_its_wide_kernels() {
        assert!(Isa::current() == Isa::Neon && neon::has_pmull());
    }

    #[test]
    fn every_kernel_that_this_processor_runs_gives_the_plain_bytes() {
        #[cfg(target_arch = "aarch64")]
        if neon::has_pmull() {
            agrees!(neon);
        }
        #[cfg(target_arch = "x86_64")]
        if avx2::supported() {
            agrees!(avx2);
        }
        #[cfg(target_arch = "x86_64")]
        if gfni::supported() {
            agrees!(gfni);
        }

        let mut stream = Stream::new(&Seed([8; 32]));
        for pair in stream.elements(200).chunks(2).chain([&[u128::MAX; 2][..]]) {
            let mut a = pair[0];
            let mut expected = 0;
            for bit in 0..128 {
                expected ^= a * ((pair[1] >> bit) & 1);
                a = (a << 1) ^ ((a >> 127) * 0x87);
            }

            let a = pair[0].to_le_bytes();
            let b = pair[1].to_le_bytes();
            assert_eq!(portable::inner_product(&a, &b), expected);
        }
    }
}
