//! Computes answers. This is all the mathematics that a node needs, and it takes no secret.

use crate::algebra::gf256::mul;
use crate::algebra::kernel;
use crate::challenge::{Answer, Basis, Challenge};
use crate::combine;
use crate::geometry::BLOCK;
use crate::random::{Seed, Stream};
use crate::shape::Shape;

/// Blocks that are read and combined at a time.
const GROUP: usize = 256;

/// Why there is no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The challenge is past the limits, or names blocks that the replica never had.
    Invalid,
    /// A block or a tag is gone.
    Missing,
    /// The storage cannot be asked just now.
    Unavailable,
}

/// A replica as a node holds it.
pub trait Stored: Sync {
    fn shape(&self) -> Shape;
    /// Reads consecutive blocks from `first`, and their tags.
    fn read(&self, first: u64, blocks: &mut [u8], tags: &mut [u8]) -> Result<(), Refusal>;

    /// How many reads are worth making side by side.
    fn lanes(&self) -> usize {
        1
    }
}

/// Some blocks in one buffer, and their tags in another.
struct Units {
    blocks: Vec<u8>,
    tags: Vec<u8>,
    tag_bytes: usize,
}

impl Units {
    fn read(stored: &dyn Stored, indices: &[u64]) -> Result<Units, Refusal> {
        let tag_bytes = usize::from(stored.shape().tag_bytes);
        let mut units = Units {
            blocks: vec![0; indices.len() * BLOCK],
            tags: vec![0; indices.len() * tag_bytes],
            tag_bytes,
        };
        let (mut blocks, mut tags, mut lanes) =
            (&mut units.blocks[..], &mut units.tags[..], Vec::new());
        lanes.resize_with(stored.lanes().clamp(1, indices.len().max(1)), Vec::new);
        let runs = indices
            .chunk_by(|a, b| a + 1 == *b)
            .flat_map(|run| run.chunks(GROUP));
        for (lane, run) in (0..lanes.len()).cycle().zip(runs) {
            let parts = blocks
                .split_off_mut(..run.len() * BLOCK)
                .zip(tags.split_off_mut(..run.len() * tag_bytes));
            lanes[lane].extend(parts.map(|(blocks, tags)| (run[0], blocks, tags)));
        }
        let read = |runs: Vec<(u64, &mut [u8], &mut [u8])>| {
            runs.into_iter().try_for_each(|(first, blocks, tags)| {
                match stored.read(first, blocks, tags) {
                    // Without tags a lost block is given as it was left, as zeros: refusing would
                    // withhold every symbol that depends on it, and with them all its set.
                    Err(Refusal::Missing) if tag_bytes == 0 => Ok(()),
                    outcome => outcome,
                }
            })
        };
        let own = lanes.pop().unwrap_or_default();
        std::thread::scope(|scope| {
            let others = Vec::from_iter(lanes.into_iter().map(|runs| scope.spawn(|| read(runs))));
            others.into_iter().fold(read(own), |outcome, lane| {
                outcome.and(lane.join().unwrap_or(Err(Refusal::Unavailable)))
            })
        })?;
        Ok(units)
    }

    fn blocks(&self) -> Vec<&[u8]> {
        self.blocks.chunks(BLOCK).collect()
    }

    fn tags(&self) -> Vec<&[u8]> {
        self.tags.chunks(self.tag_bytes.max(1)).collect()
    }
}

/// An answer in the making, to which the blocks of its basis are given in order.
struct Sum<'a> {
    challenge: &'a Challenge,
    shape: Shape,
    answer: Answer,
    coefficients: Vec<u128>,
    factors: Vec<u8>,
    taken: usize,
}

impl<'a> Sum<'a> {
    fn new(challenge: &'a Challenge, shape: Shape, factors: Vec<u8>) -> Result<Sum<'a>, Refusal> {
        let (answer, coefficients) = match challenge.basis {
            Basis::Listed(_) | Basis::Span { .. } => (
                combine::field(shape).ok_or(Refusal::Invalid)?.zero(),
                challenge.coefficients(),
            ),
            _ => (vec![0; challenge.answer_bytes(shape)], Vec::new()),
        };
        Ok(Sum {
            challenge,
            shape,
            answer,
            coefficients,
            factors,
            taken: 0,
        })
    }

    fn take(&mut self, units: &Units) -> Result<(), Refusal> {
        let (blocks, tags, first) = (units.blocks(), units.tags(), self.taken);
        self.taken += blocks.len();
        match self.challenge.basis {
            Basis::Listed(_) | Basis::Span { .. } => {
                let add = |field: &dyn combine::Field| {
                    field.add(
                        &mut self.answer,
                        &self.coefficients[first..self.taken],
                        &blocks,
                        &tags,
                    )
                };
                return if combine::field(self.shape).is_some_and(add) {
                    Ok(())
                } else {
                    Err(Refusal::Missing)
                };
            }
            Basis::Blocks(_) => {
                self.answer[first * BLOCK..self.taken * BLOCK].copy_from_slice(&units.blocks)
            }
            Basis::Xor(_) => {
                for (at, block) in blocks.iter().enumerate() {
                    let is_chosen = (first + at) as u128 == self.challenge.nonce;
                    for part in self
                        .answer
                        .chunks_mut(self.shape.unit())
                        .take(1 + usize::from(is_chosen))
                    {
                        kernel::xor(part, block);
                        kernel::xor(&mut part[BLOCK..], tags.get(at).unwrap_or(&&[][..]));
                    }
                }
            }
            Basis::Set { .. } | Basis::Sparse(_) | Basis::Dense(_) => {
                kernel::add(&mut self.answer, &self.factors[first..self.taken], &blocks)
            }
        }
        Ok(())
    }
}

/// Answers one challenge, reading only the blocks that it depends on.
pub fn respond(challenge: &Challenge, stored: &dyn Stored) -> Result<Answer, Refusal> {
    let shape = stored.shape();
    if !challenge.fits(shape) {
        return Err(Refusal::Invalid);
    }
    let (mut indices, factors): (Vec<u64>, Vec<u8>) = challenge.terms(shape).into_iter().unzip();
    if factors.is_empty() {
        indices = challenge.basis.blocks(shape);
    }
    let mut sum = Sum::new(challenge, shape, factors)?;
    indices
        .chunks(GROUP)
        .try_for_each(|indices| sum.take(&Units::read(stored, indices)?))?;
    Ok(sum.answer)
}

enum Held {
    Units(Units),
    /// All symbols of a product code.
    Symbols(Vec<Vec<u8>>),
}

/// A basis in memory, for a node that is asked about it again and again.
pub struct Prepared {
    basis: Basis,
    shape: Shape,
    held: Held,
}

impl Prepared {
    pub fn load(challenge: &Challenge, stored: &dyn Stored) -> Result<Prepared, Refusal> {
        let (basis, shape) = (challenge.basis.clone(), stored.shape());
        if !challenge.fits(shape) {
            return Err(Refusal::Invalid);
        }
        let indices = basis.blocks(shape);
        let held = match basis.product() {
            None => Held::Units(Units::read(stored, &indices)?),
            Some(product) => {
                let mut message = Vec::with_capacity(indices.len());
                for indices in indices.chunks(GROUP) {
                    message.extend(
                        Units::read(stored, indices)?
                            .blocks
                            .chunks(BLOCK)
                            .map(<[u8]>::to_vec),
                    );
                }
                Held::Symbols(product.encode(message))
            }
        };
        Ok(Prepared { basis, shape, held })
    }

    /// The same answer as [`respond`] gives, for a challenge on this basis.
    pub fn respond(&self, challenge: &Challenge) -> Result<Answer, Refusal> {
        if challenge.basis != self.basis || !challenge.fits(self.shape) {
            return Err(Refusal::Invalid);
        }
        match &self.held {
            Held::Symbols(symbols) => Ok(symbols[challenge.nonce as usize].clone()),
            Held::Units(units) => {
                let mut sum = Sum::new(
                    challenge,
                    self.shape,
                    challenge
                        .factors()
                        .into_iter()
                        .map(|(_, factor)| factor)
                        .collect(),
                )?;
                sum.take(units).map(|()| sum.answer)
            }
        }
    }
}

/// For drills: moves an answer to the nearest codeword that differs in every block of the set.
/// The same `seed` gives the same codeword. Other challenges are left alone.
pub fn forge(challenge: &Challenge, seed: &Seed, answer: &mut [u8]) {
    if let Some(product) = challenge.basis.product() {
        let factor = product.nearest_codeword(challenge.nonce as usize);
        let difference = Stream::new(seed).bytes(answer.len());
        answer
            .iter_mut()
            .zip(difference)
            .for_each(|(byte, by)| *byte ^= mul(factor, by));
    }
}
