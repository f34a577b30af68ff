//! The private tags of SW 3.2, over GF(2^128): σᵢ = padᵢ + Σ αⱼ·mᵢⱼ.

use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{Check, Expected};
use crate::algebra::gf128::{self, SECTOR};
use crate::algebra::kernel;
use crate::challenge::{Basis, Challenge};
use crate::geometry::BLOCK;
use crate::keys::Key;
use crate::random::{Prf, Stream};
use crate::shape::Shape;

pub(crate) struct Tags {
    shape: Shape,
    /// The α, and then the pads if they are truly random (PSU 3).
    secret: Zeroizing<Vec<u8>>,
    /// Otherwise the pads come from here.
    prf: Option<Prf>,
}

impl Tags {
    pub(crate) fn derived(key: &Key, shape: Shape) -> Tags {
        let secret = Stream::new(&key.seed("tag weights")).bytes(BLOCK).into();
        Tags {
            shape,
            secret,
            prf: Some(Prf::new(&key.seed("tag pads"))),
        }
    }

    /// The length of the secret that [`Tags::random`] takes.
    pub(crate) fn secret_bytes(shape: Shape) -> usize {
        BLOCK + shape.blocks() as usize * SECTOR
    }

    pub(crate) fn random(secret: Vec<u8>, shape: Shape) -> Option<Tags> {
        (secret.len() == Tags::secret_bytes(shape)).then(|| Tags {
            shape,
            secret: secret.into(),
            prf: None,
        })
    }

    fn pads(&self, blocks: impl Iterator<Item = u64>) -> Vec<u128> {
        match &self.prf {
            Some(prf) => prf.all(blocks.map(u128::from)),
            None => blocks
                .flat_map(|block| {
                    gf128::elements(&self.secret[BLOCK + block as usize * SECTOR..][..SECTOR])
                })
                .collect(),
        }
    }

    /// Whether `unit` is a block with the tag that goes with `pad`.
    fn holds(&self, unit: &[u8], pad: u128) -> bool {
        let Some((block, tag)) = unit.split_at_checked(BLOCK) else {
            return false;
        };
        (pad ^ kernel::inner_product(&self.secret[..BLOCK], block)).to_le_bytes()[..]
            .ct_eq(tag)
            .into()
    }
}

impl Check for Tags {
    fn tag(&self, first: u64, blocks: &[u8]) -> Option<Vec<u8>> {
        let pads = self.pads((first..).take(blocks.len() / BLOCK));
        let tag = |(block, pad): (&[u8], u128)| {
            (pad ^ kernel::inner_product(&self.secret[..BLOCK], block)).to_le_bytes()
        };
        Some(blocks.chunks(BLOCK).zip(pads).flat_map(tag).collect())
    }

    fn verify(&self, challenge: &Challenge, answer: &[u8], _: Option<&Expected>) -> bool {
        let pads = self.pads(challenge.basis.blocks(self.shape).into_iter());
        match challenge.basis {
            // SS's two checks: of the sum, and of the one block.
            Basis::Xor(_) => {
                answer
                    .split_at_checked(self.shape.unit())
                    .is_some_and(|(sum, one)| {
                        self.holds(sum, pads.iter().fold(0, |all, pad| all ^ pad))
                            & self.holds(one, pads[challenge.nonce as usize])
                    })
            }
            _ => self.holds(
                answer,
                kernel::inner_product(
                    &gf128::bytes(&challenge.coefficients()),
                    &gf128::bytes(&pads),
                ),
            ),
        }
    }
}
