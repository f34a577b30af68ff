//! The public tags of SW 3.3, on BLS12-381: σᵢ = α·(H(name ‖ i) + Σ mᵢⱼ·uⱼ).

use std::collections::HashMap;

use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::{Answered, Check, Expected};
use crate::algebra::bls::{G1, G2, Scalar};
use crate::challenge::Challenge;
use crate::combine::{SECTORS, parse, sectors};
use crate::geometry::BLOCK;
use crate::keys::Key;
use crate::random::Stream;
use crate::resealing::{Resealing, Stretch, Stretches};
use crate::shape::Shape;
use crate::workers::{self, Next};

/// Hashes that are remembered, since an extraction asks about each block many times.
const REMEMBERED: usize = 8192;

/// So few answers are checked one by one.
const SMALLEST_BATCH: usize = 4;

/// In a public key, a later stretch is its first block and its name.
const STRETCH_BYTES: usize = 4 + 32;

/// SW's name of a file, which ties each tag to one replica and one place in it. Its hashes are what
/// the pads are to private tags, so each stretch has a name of its own.
struct Name {
    bytes: Stretches<[u8; 32]>,
    shape: Shape,
    hashes: Mutex<HashMap<u64, G1>>,
}

impl Name {
    fn new(bytes: Stretches<[u8; 32]>, shape: Shape) -> Name {
        Name {
            bytes,
            shape,
            hashes: Mutex::default(),
        }
    }

    fn hash(&self, block: u64) -> G1 {
        G1::hash(&[&self.bytes.at(block)[..], &block.to_le_bytes()].concat())
    }

    fn cached_hash(&self, block: u64) -> G1 {
        let cached = self.hashes.lock().get(&block).copied();
        let point = cached.unwrap_or_else(|| self.hash(block));

        let mut hashes = self.hashes.lock();
        if hashes.len() >= REMEMBERED {
            hashes.clear();
        }
        *hashes.entry(block).or_insert(point)
    }

    /// `Σ νᵢ·H(name ‖ i)`.
    fn combined(&self, challenge: &Challenge) -> G1 {
        let blocks = challenge.basis.blocks(self.shape);
        let hashes = Vec::from_iter(blocks.into_iter().map(|block| self.cached_hash(block)));
        G1::short_sum(&hashes, &challenge.coefficients())
    }
}

/// The owner's side. Knowing the logarithms of the uⱼ, it needs one hash and two multiplications
/// for a tag, in place of a product of 133 points.
pub(crate) struct Signer {
    name: Name,
    alpha: Scalar,
    logarithms: Vec<Scalar>,
}

impl Signer {
    pub(crate) fn new(key: &Key, resealings: &[Resealing], shape: Shape) -> Signer {
        let mut stream = Stream::new(&key.seed("public tags"));
        let mut random_scalar = || Scalar::from_wide(&stream.array());
        let alpha = random_scalar();
        let logarithms = (0..SECTORS).map(|_| random_scalar()).collect();
        let names = Stretches::derive(key, resealings, |key| key.seed("public name").0);

        Signer {
            name: Name::new(names, shape),
            alpha,
            logarithms,
        }
    }

    fn sign(&self, hashed: G1, sectors: impl Iterator<Item = Scalar>) -> [u8; G1::BYTES] {
        let mut exponent = Scalar::default();
        for (sector, &logarithm) in sectors.zip(&self.logarithms) {
            exponent = exponent + sector * logarithm;
        }

        ((hashed + G1::generator() * exponent) * self.alpha).to_bytes()
    }
}

/// An answer that is well formed, and its place among those that are being checked.
struct Claim<'a> {
    place: usize,
    answered: Answered<'a>,
    mu: Vec<Scalar>,
    sigma: G1,
}

impl Signer {
    /// Checks one random sum of the `claims`. If any μ is wrong, so is the sum, but for a chance of 2⁻¹²⁸.
    fn all_hold(&self, claims: &[Claim], stream: &mut Stream) -> bool {
        let weights = Vec::from_iter(claims.iter().map(|_| u128::from_le_bytes(stream.array())));
        let mut mu = vec![Scalar::default(); SECTORS];
        let mut of_blocks = HashMap::<u64, Scalar>::new();

        for (claim, &weight) in claims.iter().zip(&weights) {
            let weight = Scalar::from(weight);
            for (sum, &sector) in mu.iter_mut().zip(&claim.mu) {
                *sum = *sum + weight * sector;
            }

            let challenge = claim.answered.challenge;
            let blocks = challenge.basis.blocks(self.name.shape);
            for (block, coefficient) in blocks.into_iter().zip(challenge.coefficients()) {
                let sum = of_blocks.entry(block).or_default();
                *sum = *sum + weight * Scalar::from(coefficient);
            }
        }

        let (hashes, factors): (Vec<G1>, Vec<Scalar>) = of_blocks
            .into_iter()
            .map(|(block, factor)| (self.name.cached_hash(block), factor))
            .unzip();
        let expected = self.sign(G1::sum(&hashes, &factors), mu.into_iter());

        let sigmas = Vec::from_iter(claims.iter().map(|claim| claim.sigma));
        expected
            .ct_eq(&G1::short_sum(&sigmas, &weights).to_bytes())
            .into()
    }

    /// Halves the `claims` until the wrong ones stand alone, and sets the verdicts of the rest.
    fn bisect(&self, claims: &[Claim], verdicts: &mut [bool], stream: &mut Stream) {
        if claims.len() <= SMALLEST_BATCH {
            for Claim {
                place, answered, ..
            } in claims
            {
                verdicts[*place] = self.verify(answered.challenge, answered.answer, None);
            }
        } else if self.all_hold(claims, stream) {
            claims.iter().for_each(|claim| verdicts[claim.place] = true);
        } else {
            let (first, second) = claims.split_at(claims.len() / 2);
            self.bisect(first, verdicts, stream);
            self.bisect(second, verdicts, stream);
        }
    }
}

impl Check for Signer {
    fn tag(&self, first: u64, blocks: &[u8]) -> Option<Vec<u8>> {
        let count = blocks.len() / BLOCK;
        let tags = Mutex::new(vec![[0; G1::BYTES]; count]);

        let tag_block = |index: u64| {
            let block = &blocks[index as usize * BLOCK..][..BLOCK];
            let tag = self.sign(self.name.hash(first + index), sectors(block));
            tags.lock()[index as usize] = tag;
            Ok(Next::Continue)
        };
        workers::run(workers::all_cores(), count as u64, tag_block).ok()?;

        Some(tags.into_inner().concat())
    }

    fn verify(&self, challenge: &Challenge, answer: &[u8], _: Option<&Expected>) -> bool {
        let Some((mu, sigma)) = parse(answer) else {
            return false;
        };

        let expected = self.sign(self.name.combined(challenge), mu.into_iter());
        expected.ct_eq(&sigma.to_bytes()).into()
    }

    fn verify_all(&self, answered: &[Answered], stream: &mut Stream) -> Vec<bool> {
        // A σ with a part outside the group may pass here, since that part can vanish from a sum. Its μ is
        // right all the same, and an extraction takes nothing else.
        let claims = answered
            .iter()
            .enumerate()
            .filter_map(|(place, &answered)| {
                let (mu, sigma) = parse(answered.answer)?;
                Some(Claim {
                    place,
                    answered,
                    mu,
                    sigma,
                })
            });

        let mut verdicts = vec![false; answered.len()];
        self.bisect(&Vec::from_iter(claims), &mut verdicts, stream);
        verdicts
    }

    /// The name, v, the uⱼ, and any later stretches.
    fn public_key(&self) -> Option<Vec<u8>> {
        let mut bytes = self.name.bytes.earliest().to_vec();
        bytes.extend(G2::of(self.alpha).to_bytes());

        for &logarithm in &self.logarithms {
            let base = G1::generator() * logarithm;
            bytes.extend(base.to_bytes());
        }

        for stretch in self.name.bytes.later() {
            bytes.extend((stretch.first as u32).to_le_bytes());
            bytes.extend(stretch.value);
        }
        Some(bytes)
    }
}

/// Anyone's side.
pub(crate) struct PublicKey {
    name: Name,
    key: G2,
    bases: Vec<G1>,
}

fn parse_stretch(bytes: &[u8]) -> Option<Stretch<[u8; 32]>> {
    let (first, name) = bytes.split_first_chunk()?;
    Some(Stretch {
        first: u32::from_le_bytes(*first).into(),
        value: name.try_into().ok()?,
    })
}

impl PublicKey {
    /// `None` unless every point is in its group.
    pub(crate) fn from_bytes(bytes: &[u8], shape: Shape) -> Option<PublicKey> {
        let (name, rest) = bytes.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(G2::BYTES)?;
        let (bases, rest) = rest.split_at_checked(SECTORS * G1::BYTES)?;
        let later = rest.chunks(STRETCH_BYTES).map(parse_stretch);
        let names = Stretches::new(*name, later.collect::<Option<_>>()?);

        let bases = bases
            .chunks(G1::BYTES)
            .map(|base| G1::from_bytes(base).filter(|point| point.in_group()))
            .collect::<Option<_>>()?;

        Some(PublicKey {
            name: Name::new(names, shape),
            key: G2::from_bytes(key)?,
            bases,
        })
    }
}

impl Check for PublicKey {
    fn verify(&self, challenge: &Challenge, answer: &[u8], _: Option<&Expected>) -> bool {
        let Some((mu, sigma)) = parse(answer) else {
            return false;
        };
        if !sigma.in_group() {
            return false;
        }

        let message = self.name.combined(challenge) + G1::sum(&self.bases, &mu);
        self.key.signs(message, sigma)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::challenge::Basis;
    use crate::random::Seed;

    #[test]
    fn a_batch_finds_each_wrong_answer_even_if_their_errors_cancel() {
        let shape = Shape {
            data_blocks: 3,
            parity_blocks: 0,
            tag_bytes: 48,
        };
        let signer = Signer::new(&Key::new([1; 32]), &[], shape);
        let field = crate::combine::field(shape).unwrap();
        let mut stream = Stream::new(&Seed([3; 32]));

        let data = stream.bytes(3 * BLOCK);
        let tags = signer.tag(0, &data).unwrap();
        let blocks = Vec::from_iter(data.chunks(BLOCK));
        let tags = Vec::from_iter(tags.chunks(48));
        let challenges = Vec::from_iter((0..40).map(|nonce| Challenge {
            basis: Basis::Listed(vec![0, 1, 2]),
            nonce: nonce + 1,
        }));
        let mut answers = vec![field.zero(); 40];
        for (answer, challenge) in answers.iter_mut().zip(&challenges) {
            assert!(field.add(answer, &challenge.coefficients(), &blocks, &tags));
        }

        let mut wrong_among = |answers: &[Vec<u8>]| {
            let pairs = challenges.iter().zip(answers);
            let answered =
                Vec::from_iter(pairs.map(|(challenge, answer)| Answered { challenge, answer }));
            let verdicts = signer.verify_all(&answered, &mut stream);
            Vec::from_iter((0..40).filter(|&place| !verdicts[place]))
        };
        assert!(wrong_among(&answers).is_empty());

        // The plain sum of all answers is the same after this.
        answers.swap(3, 5);
        assert_eq!(wrong_among(&answers), [3, 5]);

        answers[20][0] ^= 1;
        answers[39].pop();
        assert_eq!(wrong_among(&answers), [3, 5, 20, 39]);
    }

    #[test]
    fn a_tag_is_the_papers_product_and_a_point_outside_the_group_fails() {
        let shape = Shape {
            data_blocks: 9,
            parity_blocks: 0,
            tag_bytes: 48,
        };
        let signer = Signer::new(&Key::new([1; 32]), &[], shape);
        let mut bytes = signer.public_key().unwrap();
        let public = PublicKey::from_bytes(&bytes, shape).unwrap();

        let mut stream = Stream::new(&Seed([2; 32]));
        let block = stream.bytes(BLOCK);
        let product = G1::sum(&public.bases, &Vec::from_iter(sectors(&block)));
        let slow = (signer.name.hash(7) + product) * signer.alpha;
        assert_eq!(signer.tag(7, &block).unwrap(), slow.to_bytes());

        let stray = std::iter::repeat_with(|| G1::from_bytes(&stream.bytes(48)))
            .flatten()
            .find(|point| !point.in_group())
            .unwrap();
        // The group's order times a point leaves its part outside the group, which pairings ignore.
        let torsion = (0..255).rev().fold(G1::default(), |sum, bit| {
            let set = (-Scalar::from(1)).to_bytes()[bit / 8] >> (bit % 8) & 1 == 1;
            sum + sum + if set { stray } else { G1::default() }
        }) + stray;

        let challenge = Challenge {
            basis: Basis::Listed(vec![7]),
            nonce: 3,
        };
        let coefficients = challenge.coefficients();
        let field = crate::combine::field(shape).unwrap();
        for (tag, passes) in [(slow, true), (slow + torsion, false)] {
            let mut answer = field.zero();
            assert!(field.add(&mut answer, &coefficients, &[&block], &[&tag.to_bytes()]));
            assert_eq!(public.verify(&challenge, &answer, None), passes);
            assert_eq!(signer.verify(&challenge, &answer, None), passes);
        }

        bytes[128..176].copy_from_slice(&stray.to_bytes());
        assert!(PublicKey::from_bytes(&bytes, shape).is_none());
    }
}
