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
use crate::resealing::{Resealing, Stretches};
use crate::shape::Shape;

pub(crate) struct Tags {
    shape: Shape,
    /// The α, and then the pads if they are truly random (PSU 3).
    secret: Zeroizing<Vec<u8>>,
    /// Otherwise the pads come from here.
    prfs: Option<Stretches<Prf>>,
}

fn derived_pads(prfs: &Stretches<Prf>, blocks: &[u64]) -> Vec<u128> {
    let share_a_stretch = |&a: &u64, &b: &u64| std::ptr::eq(prfs.at(a), prfs.at(b));

    let mut pads = Vec::with_capacity(blocks.len());
    for run in blocks.chunk_by(share_a_stretch) {
        let inputs = run.iter().copied().map(u128::from);
        pads.extend(prfs.at(run[0]).all(inputs));
    }
    pads
}

impl Tags {
    pub(crate) fn derived(key: &Key, resealings: &[Resealing], shape: Shape) -> Tags {
        let secret = Stream::new(&key.seed("tag weights")).bytes(BLOCK).into();
        let prf = |key: &Key| Prf::new(&key.seed("tag pads"));

        Tags {
            shape,
            secret,
            prfs: Some(Stretches::derive(key, resealings, prf)),
        }
    }

    /// The length of the secret that [`Tags::random`] takes for so many `blocks`.
    pub(crate) fn secret_bytes(blocks: u64) -> usize {
        BLOCK + blocks as usize * SECTOR
    }

    pub(crate) fn random(secret: Vec<u8>, shape: Shape) -> Option<Tags> {
        (secret.len() == Tags::secret_bytes(shape.blocks())).then(|| Tags {
            shape,
            secret: secret.into(),
            prfs: None,
        })
    }

    fn pads(&self, blocks: impl Iterator<Item = u64>) -> Vec<u128> {
        if let Some(prfs) = &self.prfs {
            return derived_pads(prfs, &Vec::from_iter(blocks));
        }

        let random_pad = |block: u64| &self.secret[BLOCK + block as usize * SECTOR..][..SECTOR];
        blocks.map(random_pad).flat_map(gf128::elements).collect()
    }

    fn tag_of(&self, block: &[u8], pad: u128) -> [u8; SECTOR] {
        let alphas = &self.secret[..BLOCK];
        (pad ^ kernel::inner_product(alphas, block)).to_le_bytes()
    }

    /// Whether `unit` is a block with the tag that goes with `pad`.
    #[must_use]
    fn holds(&self, unit: &[u8], pad: u128) -> bool {
        let Some((block, tag)) = unit.split_at_checked(BLOCK) else {
            return false;
        };
        self.tag_of(block, pad)[..].ct_eq(tag).into()
    }

    /// SS's two checks: of the sum, and of the one block.
    #[must_use]
    fn verify_xor(&self, challenge: &Challenge, answer: &[u8], pads: &[u128]) -> bool {
        let Some((sum, single)) = answer.split_at_checked(self.shape.unit()) else {
            return false;
        };

        let sum_pad = pads.iter().fold(0, |all, pad| all ^ pad);
        let single_pad = pads[challenge.nonce as usize];
        self.holds(sum, sum_pad) & self.holds(single, single_pad)
    }
}

impl Check for Tags {
    fn tag(&self, first: u64, blocks: &[u8]) -> Option<Vec<u8>> {
        let pads = self.pads((first..).take(blocks.len() / BLOCK));

        let tags = blocks
            .chunks(BLOCK)
            .zip(pads)
            .flat_map(|(block, pad)| self.tag_of(block, pad));
        Some(tags.collect())
    }

    fn verify(&self, challenge: &Challenge, answer: &[u8], _: Option<&Expected>) -> bool {
        let pads = self.pads(challenge.basis.blocks(self.shape).into_iter());
        if matches!(challenge.basis, Basis::Xor(_)) {
            return self.verify_xor(challenge, answer, &pads);
        }

        let coefficients = gf128::bytes(&challenge.coefficients());
        let combined_pad = kernel::inner_product(&coefficients, &gf128::bytes(&pads));
        self.holds(answer, combined_pad)
    }
}
