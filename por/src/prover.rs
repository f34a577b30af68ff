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

/// Consecutive blocks to read, and where they and their tags go.
struct ReadRequest<'a> {
    first: u64,
    blocks: &'a mut [u8],
    tags: &'a mut [u8],
}

/// Reads the lanes side by side, the last one on this thread.
fn read_lanes(stored: &dyn Stored, mut lanes: Vec<Vec<ReadRequest>>) -> Result<(), Refusal> {
    let own_lane = lanes.pop().unwrap_or_default();

    std::thread::scope(|scope| {
        let others: Vec<_> = lanes
            .into_iter()
            .map(|lane| scope.spawn(|| read_lane(stored, lane)))
            .collect();

        let mut outcome = read_lane(stored, own_lane);
        for thread in others {
            let theirs = thread.join().unwrap_or(Err(Refusal::Unavailable));
            outcome = outcome.and(theirs);
        }
        outcome
    })
}

fn read_lane(stored: &dyn Stored, lane: Vec<ReadRequest>) -> Result<(), Refusal> {
    for request in lane {
        match stored.read(request.first, request.blocks, request.tags) {
            // Without tags a lost block is given as it was left, as zeros: refusing would
            // withhold every symbol that depends on it, and with them all its set.
            Err(Refusal::Missing) if request.tags.is_empty() => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

impl Units {
    fn read(stored: &dyn Stored, indices: &[u64]) -> Result<Units, Refusal> {
        let tag_bytes = usize::from(stored.shape().tag_bytes);
        let mut units = Units {
            blocks: vec![0; indices.len() * BLOCK],
            tags: vec![0; indices.len() * tag_bytes],
            tag_bytes,
        };

        let lane_count = stored.lanes().clamp(1, indices.len().max(1));
        read_lanes(stored, units.plan_reads(indices, lane_count))?;
        Ok(units)
    }

    /// A request for each run of consecutive `indices`, dealt out to the lanes in turn.
    fn plan_reads(&mut self, indices: &[u64], lane_count: usize) -> Vec<Vec<ReadRequest<'_>>> {
        let runs = indices
            .chunk_by(|a, b| a + 1 == *b)
            .flat_map(|run| run.chunks(GROUP));

        let mut lanes = Vec::new();
        lanes.resize_with(lane_count, Vec::new);
        let mut blocks_left = &mut self.blocks[..];
        let mut tags_left = &mut self.tags[..];

        for (lane, run) in (0..lane_count).cycle().zip(runs) {
            if let Some(blocks) = blocks_left.split_off_mut(..run.len() * BLOCK)
                && let Some(tags) = tags_left.split_off_mut(..run.len() * self.tag_bytes)
            {
                lanes[lane].push(ReadRequest {
                    first: run[0],
                    blocks,
                    tags,
                });
            }
        }
        lanes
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
            Basis::Listed(_) | Basis::Span { .. } => {
                let field = combine::field(shape).ok_or(Refusal::Invalid)?;
                (field.zero(), challenge.coefficients())
            }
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
        let blocks = units.blocks();
        let tags = units.tags();
        let places = self.taken..self.taken + blocks.len();
        self.taken = places.end;

        match self.challenge.basis {
            Basis::Listed(_) | Basis::Span { .. } => {
                let field = combine::field(self.shape).ok_or(Refusal::Missing)?;
                if !field.add(&mut self.answer, &self.coefficients[places], &blocks, &tags) {
                    return Err(Refusal::Missing);
                }
            }
            Basis::Blocks(_) => {
                let bytes = places.start * BLOCK..places.end * BLOCK;
                self.answer[bytes].copy_from_slice(&units.blocks);
            }
            Basis::Xor(_) => self.add_xor(places.start, &blocks, &tags),
            Basis::Set { .. } | Basis::Sparse(_) | Basis::Dense(_) => {
                kernel::add(&mut self.answer, &self.factors[places], &blocks);
            }
        }
        Ok(())
    }

    /// Every unit goes into the first half of the answer, and the one that the nonce numbers into
    /// the second half too.
    fn add_xor(&mut self, first_place: usize, blocks: &[&[u8]], tags: &[&[u8]]) {
        let (sum, single) = self.answer.split_at_mut(self.shape.unit());

        for (at, block) in blocks.iter().enumerate() {
            let tag = tags.get(at).copied().unwrap_or_default();
            xor_unit(sum, block, tag);
            if (first_place + at) as u128 == self.challenge.nonce {
                xor_unit(single, block, tag);
            }
        }
    }
}

fn xor_unit(unit: &mut [u8], block: &[u8], tag: &[u8]) {
    kernel::xor(unit, block);
    kernel::xor(&mut unit[BLOCK..], tag);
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
    for group in indices.chunks(GROUP) {
        sum.take(&Units::read(stored, group)?)?;
    }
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
        let shape = stored.shape();
        if !challenge.fits(shape) {
            return Err(Refusal::Invalid);
        }

        let basis = challenge.basis.clone();
        let indices = basis.blocks(shape);
        let held = match basis.product() {
            None => Held::Units(Units::read(stored, &indices)?),
            Some(product) => Held::Symbols(product.encode(read_message(stored, &indices)?)),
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
                let factors = challenge.factors().into_iter().map(|(_, factor)| factor);
                let mut sum = Sum::new(challenge, self.shape, factors.collect())?;
                sum.take(units)?;
                Ok(sum.answer)
            }
        }
    }
}

/// The blocks at `indices`, each in a buffer of its own.
fn read_message(stored: &dyn Stored, indices: &[u64]) -> Result<Vec<Vec<u8>>, Refusal> {
    let mut message = Vec::with_capacity(indices.len());

    for group in indices.chunks(GROUP) {
        let units = Units::read(stored, group)?;
        message.extend(units.blocks.chunks(BLOCK).map(<[u8]>::to_vec));
    }
    Ok(message)
}

/// For drills: moves an answer to the nearest codeword that differs in every block of the set.
/// The same `seed` gives the same codeword. Other challenges are left alone.
pub fn forge(challenge: &Challenge, seed: &Seed, answer: &mut [u8]) {
    let Some(product) = challenge.basis.product() else {
        return;
    };

    let factor = product.nearest_codeword(challenge.nonce as usize);
    let difference = Stream::new(seed).bytes(answer.len());
    for (byte, change) in answer.iter_mut().zip(difference) {
        *byte ^= mul(factor, change);
    }
}
