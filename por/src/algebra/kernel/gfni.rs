//! Primitives for GFNI and VPCLMULQDQ on AVX-512.

use std::arch::x86_64::{
    __m512i as Bytes, _mm512_setzero_si512 as zero, _mm512_xor_si512 as xor, *,
};

use wide::{load, store};

use crate::algebra::gf256::mul;

super::vector::kernels!(
    "avx512f,avx512bw,gfni,vpclmulqdq",
    "avx512f,avx512bw,gfni,vpclmulqdq"
);

pub(super) fn supported() -> bool {
    super::avx2::supported()
        && is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("gfni")
        && is_x86_feature_detected!("vpclmulqdq")
}

const LANES: usize = 64;
type Factor = Bytes;

/// Multiplication by each element as a matrix of bits. GFNI's own multiplication is in another
/// field; its affine instruction serves any.
static MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut entry = 0;
    while entry < 256 * 64 {
        let element = entry / 64;
        let input_bit = entry / 8 % 8;
        let output_bit = entry % 8;

        let bit = (mul(element as u8, 1 << input_bit) >> output_bit) & 1;
        table[element] |= (bit as u64) << (8 * (7 - output_bit) + input_bit);
        entry += 1;
    }
    table
};

#[target_feature(enable = "avx512f")]
#[inline]
fn factor(element: u8) -> Factor {
    _mm512_set1_epi64(MATRICES[usize::from(element)] as i64)
}

#[target_feature(enable = "avx512f,avx512bw,gfni")]
#[inline]
fn scale(bytes: Bytes, factor: Factor) -> Bytes {
    _mm512_gf2p8affine_epi64_epi8::<0>(bytes, factor)
}

mod wide {
    use std::arch::x86_64::*;
    pub(super) use std::arch::x86_64::{
        __m512i as Sectors, _mm512_clmulepi64_epi128 as clmul, _mm512_setzero_si512 as zero,
        _mm512_xor_si512 as xor,
    };

    pub(super) const LANES: usize = 64;

    /// # Safety
    /// `from` must be valid for 64 bytes.
    #[target_feature(enable = "avx512f")]
    #[inline]
    pub(super) unsafe fn load(from: *const u8) -> Sectors {
        // SAFETY: the caller's promise.
        unsafe { _mm512_loadu_si512(from.cast()) }
    }

    /// # Safety
    /// `to` must be valid for 64 bytes.
    #[target_feature(enable = "avx512f")]
    #[inline]
    pub(super) unsafe fn store(to: *mut u8, sectors: Sectors) {
        // SAFETY: the caller's promise.
        unsafe { _mm512_storeu_si512(to.cast(), sectors) }
    }

    #[target_feature(enable = "avx512f")]
    #[inline]
    pub(super) fn splat(element: u128) -> Sectors {
        _mm512_broadcast_i32x4(_mm_set_epi64x((element >> 64) as i64, element as i64))
    }

    #[target_feature(enable = "avx512bw")]
    #[inline]
    pub(super) fn up(sectors: Sectors) -> Sectors {
        _mm512_bslli_epi128::<8>(sectors)
    }

    #[target_feature(enable = "avx512bw")]
    #[inline]
    pub(super) fn down(sectors: Sectors) -> Sectors {
        _mm512_bsrli_epi128::<8>(sectors)
    }
}
