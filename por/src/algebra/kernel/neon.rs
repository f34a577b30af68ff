//! Primitives for 64-bit ARM: NEON, which all of it has, and PMULL, which a Raspberry Pi 4 has not.

use std::arch::aarch64::{
    uint8x16_t as Bytes, veorq_u8 as xor, vld1q_u8 as load, vst1q_u8 as store, *,
};

use super::vector::NIBBLES;

super::vector::kernels!("neon", "neon,aes");

pub(super) fn supported() -> bool {
    std::arch::is_aarch64_feature_detected!("neon")
}

/// The kernels for GF(2^128) need it.
pub(super) fn has_pmull() -> bool {
    std::arch::is_aarch64_feature_detected!("aes")
        && std::arch::is_aarch64_feature_detected!("pmull")
}

const LANES: usize = 16;
type Factor = [Bytes; 2];

#[target_feature(enable = "neon")]
#[inline]
fn zero() -> Bytes {
    vdupq_n_u8(0)
}

#[target_feature(enable = "neon")]
#[inline]
fn factor(element: u8) -> Factor {
    let [low, high] = &NIBBLES[usize::from(element)];
    // SAFETY: each table is 16 bytes.
    unsafe { [load(low.as_ptr()), load(high.as_ptr())] }
}

#[target_feature(enable = "neon")]
#[inline]
fn scale(bytes: Bytes, factor: Factor) -> Bytes {
    let low = vandq_u8(bytes, vdupq_n_u8(0x0f));
    let high = vshrq_n_u8::<4>(bytes);

    xor(vqtbl1q_u8(factor[0], low), vqtbl1q_u8(factor[1], high))
}

mod wide {
    use std::arch::aarch64::*;

    pub(super) use super::{Bytes as Sectors, load, store, xor};

    pub(super) const LANES: usize = 16;

    #[target_feature(enable = "neon")]
    #[inline]
    pub(super) fn zero() -> Sectors {
        super::zero()
    }

    #[target_feature(enable = "neon,aes")]
    #[inline]
    pub(super) fn splat(element: u128) -> Sectors {
        vreinterpretq_u8_p128(element)
    }

    /// Of two halves, which `HALVES` chooses as on x86: bit 0 that of `a`, and bit 4 that of `b`.
    #[target_feature(enable = "neon,aes")]
    #[inline]
    pub(super) fn clmul<const HALVES: i32>(a: Sectors, b: Sectors) -> Sectors {
        let a = if HALVES & 0x01 == 0 { a } else { down(a) };
        let b = if HALVES & 0x10 == 0 { b } else { down(b) };

        let a = vgetq_lane_u64::<0>(vreinterpretq_u64_u8(a));
        let b = vgetq_lane_u64::<0>(vreinterpretq_u64_u8(b));
        vreinterpretq_u8_p128(vmull_p64(a, b))
    }

    #[target_feature(enable = "neon")]
    #[inline]
    pub(super) fn up(sectors: Sectors) -> Sectors {
        vextq_u8::<8>(zero(), sectors)
    }

    #[target_feature(enable = "neon")]
    #[inline]
    pub(super) fn down(sectors: Sectors) -> Sectors {
        vextq_u8::<8>(sectors, zero())
    }
}
