//! BLS12-381 through blst, behind safe types.
//!
//! Every `unsafe` block passes blst references to initialised values of the types that it
//! expects, and buffers of the lengths that it documents.
#![allow(unsafe_code)]

use std::ops::{Add, Mul, Neg};

use blst::*;

use crate::algebra::gf128;

/// The suite of RFC 9380, under a tag of our own.
const DOMAIN: &[u8] = b"HOLDFAST-V01-CS01-with-BLS12381G1_XMD:SHA-256_SSWU_RO_";

/// Calls a function of blst that writes its result through its first argument.
macro_rules! made_by {
    ($function:ident($($argument:expr),*)) => {{
        let mut made = Default::default();
        // SAFETY: see the top of this file.
        unsafe { $function(&mut made, $($argument),*) };
        made
    }};
}

/// A number modulo the order of the groups.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Scalar(blst_fr);

impl Scalar {
    pub(crate) const BYTES: usize = 32;

    /// From at most 31 little-endian bytes.
    pub(crate) fn from_short(bytes: &[u8]) -> Scalar {
        let mut padded = [[0; 8]; 4];
        padded.as_flattened_mut()[..bytes.len()].copy_from_slice(bytes);

        let limbs = padded.map(u64::from_le_bytes);
        Scalar(made_by!(blst_fr_from_uint64(limbs.as_ptr())))
    }

    /// From enough random bytes to be uniform.
    pub(crate) fn from_wide(bytes: &[u8; 64]) -> Scalar {
        let reduced: blst_scalar = made_by!(blst_scalar_from_le_bytes(bytes.as_ptr(), bytes.len()));
        Scalar(made_by!(blst_fr_from_scalar(&reduced)))
    }

    /// `None` unless the number is reduced.
    pub(crate) fn from_bytes(bytes: &[u8; 32]) -> Option<Scalar> {
        let scalar = blst_scalar { b: *bytes };
        // SAFETY: see the top of this file.
        let reduced = unsafe { blst_scalar_fr_check(&scalar) };
        reduced.then(|| Scalar(made_by!(blst_fr_from_scalar(&scalar))))
    }

    pub(crate) fn to_bytes(self) -> [u8; 32] {
        let scalar: blst_scalar = made_by!(blst_scalar_from_fr(&self.0));
        scalar.b
    }

    pub(crate) fn inverse(self) -> Scalar {
        Scalar(made_by!(blst_fr_inverse(&self.0)))
    }
}

impl From<u128> for Scalar {
    fn from(number: u128) -> Scalar {
        Scalar::from_short(&number.to_le_bytes())
    }
}

impl Add for Scalar {
    type Output = Scalar;

    fn add(self, other: Scalar) -> Scalar {
        Scalar(made_by!(blst_fr_add(&self.0, &other.0)))
    }
}

impl Mul for Scalar {
    type Output = Scalar;

    fn mul(self, other: Scalar) -> Scalar {
        Scalar(made_by!(blst_fr_mul(&self.0, &other.0)))
    }
}

impl Neg for Scalar {
    type Output = Scalar;

    fn neg(self) -> Scalar {
        Scalar(made_by!(blst_fr_cneg(&self.0, true)))
    }
}

/// A point on the curve of G1. The default is the identity.
#[derive(Clone, Copy, Default)]
pub(crate) struct G1(blst_p1);

impl G1 {
    pub(crate) const BYTES: usize = 48;

    pub(crate) fn generator() -> G1 {
        // SAFETY: blst returns a pointer to a constant.
        G1(unsafe { *blst_p1_generator() })
    }

    pub(crate) fn hash(message: &[u8]) -> G1 {
        G1(made_by!(blst_hash_to_g1(
            message.as_ptr(),
            message.len(),
            DOMAIN.as_ptr(),
            DOMAIN.len(),
            std::ptr::null(),
            0
        )))
    }

    /// It is on the curve, but may lie outside the group: see [`G1::in_group`].
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<G1> {
        let affine: blst_p1_affine = min_sig::Signature::uncompress(bytes).ok()?.into();
        Some(G1(made_by!(blst_p1_from_affine(&affine))))
    }

    #[must_use]
    pub(crate) fn in_group(self) -> bool {
        // SAFETY: see the top of this file.
        unsafe { blst_p1_in_g1(&self.0) }
    }

    pub(crate) fn to_bytes(self) -> [u8; G1::BYTES] {
        min_sig::Signature::from(self.affine()).compress()
    }

    fn is_identity(&self) -> bool {
        // SAFETY: see the top of this file.
        unsafe { blst_p1_is_inf(&self.0) }
    }

    fn affine(self) -> blst_p1_affine {
        made_by!(blst_p1_to_affine(&self.0))
    }

    /// A multi-scalar multiplication, with little-endian scalars of so many `bits` each.
    fn multi_scalar_mul(points: &[G1], scalars: &[u8], bits: usize) -> G1 {
        // blst converts points in a batch, which an identity among them would spoil.
        let (points, scalars): (Vec<blst_p1>, Vec<&[u8]>) = points
            .iter()
            .zip(scalars.chunks_exact(bits.div_ceil(8)))
            .filter(|(point, _)| !point.is_identity())
            .map(|(point, scalar)| (point.0, scalar))
            .unzip();

        if points.is_empty() {
            G1::default()
        } else {
            G1(p1_affines::from(&points).mult(&scalars.concat(), bits))
        }
    }

    /// `Σ scalars[i] · points[i]`, for scalars that are public.
    pub(crate) fn sum(points: &[G1], scalars: &[Scalar]) -> G1 {
        let bytes = Vec::from_iter(scalars.iter().flat_map(|scalar| scalar.to_bytes()));
        G1::multi_scalar_mul(points, &bytes, 255)
    }

    pub(crate) fn short_sum(points: &[G1], scalars: &[u128]) -> G1 {
        G1::multi_scalar_mul(points, &gf128::bytes(scalars), 128)
    }
}

impl Add for G1 {
    type Output = G1;

    fn add(self, other: G1) -> G1 {
        G1(made_by!(blst_p1_add_or_double(&self.0, &other.0)))
    }
}

impl Mul<Scalar> for G1 {
    type Output = G1;

    /// In constant time.
    fn mul(self, scalar: Scalar) -> G1 {
        let bytes = scalar.to_bytes();
        G1(made_by!(blst_p1_mult(&self.0, bytes.as_ptr(), 255)))
    }
}

/// A public key: a point of G2 other than the identity.
#[derive(Clone, Copy)]
pub(crate) struct G2(blst_p2_affine);

impl G2 {
    pub(crate) const BYTES: usize = 96;

    pub(crate) fn of(secret: Scalar) -> G2 {
        let scalar = blst_scalar {
            b: secret.to_bytes(),
        };
        let point: blst_p2 = made_by!(blst_sk_to_pk_in_g2(&scalar));
        G2(made_by!(blst_p2_to_affine(&point)))
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<G2> {
        min_sig::PublicKey::key_validate(bytes)
            .ok()
            .map(|key| G2(key.into()))
    }

    pub(crate) fn to_bytes(self) -> [u8; G2::BYTES] {
        min_sig::PublicKey::from(self.0).compress()
    }

    /// Whether `signed` is `point` times this key's secret: e(signed, g) = e(point, key).
    #[must_use]
    pub(crate) fn signs(self, point: G1, signed: G1) -> bool {
        // SAFETY: blst returns a pointer to a constant.
        let generator = unsafe { &*blst_p2_affine_generator() };

        let left = blst_fp12::miller_loop(generator, &signed.affine());
        let right = blst_fp12::miller_loop(&self.0, &point.affine());
        blst_fp12::finalverify(&left, &right)
    }
}
