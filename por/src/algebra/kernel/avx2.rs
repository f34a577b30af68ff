//! Primitives for AVX2 and PCLMULQDQ.

use std::arch::x86_64::{
    __m256i as Bytes, _mm256_setzero_si256 as zero, _mm256_xor_si256 as xor, *,
};

use super::vector::NIBBLES;

super::vector::kernels!("avx2,pclmulqdq", "avx2,pclmulqdq");

pub(super) fn supported() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("pclmulqdq")
}

const LANES: usize = 32;
type Factor = [Bytes; 2];

#[target_feature(enable = "avx2")]
#[inline]
fn factor(element: u8) -> Factor {
    let tables = &NIBBLES[usize::from(element)];
    // SAFETY: each table is 16 bytes.
    from_fn(|half| _mm256_broadcastsi128_si256(unsafe { wide::load(tables[half].as_ptr()) }))
}

#[target_feature(enable = "avx2")]
#[inline]
fn scale(bytes: Bytes, factor: Factor) -> Bytes {
    let mask = _mm256_set1_epi8(0x0f);
    let low = _mm256_and_si256(bytes, mask);
    let high = _mm256_and_si256(_mm256_srli_epi64::<4>(bytes), mask);

    xor(
        _mm256_shuffle_epi8(factor[0], low),
        _mm256_shuffle_epi8(factor[1], high),
    )
}

/// # Safety
/// `from` must be valid for 32 bytes.
#[target_feature(enable = "avx2")]
#[inline]
unsafe fn load(from: *const u8) -> Bytes {
    // SAFETY: the caller's promise.
    unsafe { _mm256_loadu_si256(from.cast()) }
}

/// # Safety
/// `to` must be valid for 32 bytes.
#[target_feature(enable = "avx2")]
#[inline]
unsafe fn store(to: *mut u8, bytes: Bytes) {
    // SAFETY: the caller's promise.
    unsafe { _mm256_storeu_si256(to.cast(), bytes) }
}

mod wide {
    use std::arch::x86_64::*;
    pub(super) use std::arch::x86_64::{
        __m128i as Sectors, _mm_clmulepi64_si128 as clmul, _mm_setzero_si128 as zero,
        _mm_xor_si128 as xor,
    };

    pub(super) const LANES: usize = 16;

    /// # Safety
    /// `from` must be valid for 16 bytes.
    #[inline]
    pub(super) unsafe fn load(from: *const u8) -> Sectors {
        // SAFETY: the caller's promise.
        unsafe { _mm_loadu_si128(from.cast()) }
    }

    /// # Safety
    /// `to` must be valid for 16 bytes.
    #[inline]
    pub(super) unsafe fn store(to: *mut u8, sectors: Sectors) {
        // SAFETY: the caller's promise.
        unsafe { _mm_storeu_si128(to.cast(), sectors) }
    }

    #[target_feature(enable = "sse2")]
    #[inline]
    pub(super) fn splat(element: u128) -> Sectors {
        _mm_set_epi64x((element >> 64) as i64, element as i64)
    }

    #[target_feature(enable = "sse2")]
    #[inline]
    pub(super) fn up(sectors: Sectors) -> Sectors {
        _mm_slli_si128::<8>(sectors)
    }

    #[target_feature(enable = "sse2")]
    #[inline]
    pub(super) fn down(sectors: Sectors) -> Sectors {
        _mm_srli_si128::<8>(sectors)
    }
}
