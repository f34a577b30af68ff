//! Computes answers. This is all the mathematics that a node needs, and it takes no secret.

use crate::challenge::{Answer, Basis, Challenge};
use crate::gf256::mul;
use crate::kernel;
use crate::outer::BLOCK;
use crate::random::{Seed, Stream};
use crate::shape::Shape;

/// Blocks that are read and combined at a time.
const GROUP: usize = 32;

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
pub trait Stored {
    fn shape(&self) -> Shape;
    /// Reads consecutive blocks from `first`, and their tags.
    fn read(&self, first: u64, blocks: &mut [u8], tags: &mut [u8]) -> Result<(), Refusal>;

    /// Reads blocks from anywhere. A store with slow requests should make them side by side.
    fn read_each(&self, indices: &[u64]) -> Vec<Result<Vec<u8>, Refusal>> {
        let read = |&index: &u64| {
            let mut unit = vec![0; self.shape().unit()];
            let (block, tag) = unit.split_at_mut(BLOCK);
            self.read(index, block, tag).map(|()| unit)
        };
        indices.iter().map(read).collect()
    }
}

/// Each block with its tag. Without tags a lost block is given as zeros: refusing would
/// withhold every symbol that depends on it, and with them its thousand neighbours in the set.
fn units(stored: &dyn Stored, indices: &[u64]) -> Result<Vec<Vec<u8>>, Refusal> {
    let or_zeros = |unit: Result<Vec<u8>, Refusal>| match unit {
        Err(Refusal::Missing) if stored.shape().tag_bytes == 0 => Ok(vec![0; BLOCK]),
        unit => unit,
    };
    stored.read_each(indices).into_iter().map(or_zeros).collect()
}

fn slices(units: &[Vec<u8>]) -> Vec<&[u8]> {
    units.iter().map(Vec::as_slice).collect()
}

fn add_wide(answer: &mut [u8], factors: &[u128], blocks: &[&[u8]], tags: &[&[u8]]) {
    let (block, tag) = answer.split_at_mut(BLOCK);
    kernel::add_wide(block, factors, blocks);
    if !tag.is_empty() {
        let factors: Vec<u8> = factors.iter().flat_map(|factor| factor.to_le_bytes()).collect();
        kernel::xor(tag, &kernel::inner_product(&factors, &tags.concat()).to_le_bytes());
    }
}

fn add_units(answer: &mut [u8], factors: &[u128], units: &[Vec<u8>]) {
    let (blocks, tags): (Vec<_>, Vec<_>) = units.iter().map(|unit| unit.split_at(BLOCK)).unzip();
    add_wide(answer, factors, &blocks, &tags);
}

/// Answers one challenge, reading only the blocks that it depends on.
pub fn respond(challenge: &Challenge, stored: &dyn Stored) -> Result<Answer, Refusal> {
    let shape = stored.shape();
    if !challenge.fits(shape) {
        return Err(Refusal::Invalid);
    }
    let mut answer = vec![0; shape.unit()];
    match &challenge.basis {
        Basis::Listed(_) => {
            let (indices, factors) = (challenge.basis.blocks(shape), challenge.coefficients());
            for (indices, factors) in indices.chunks(GROUP).zip(factors.chunks(GROUP)) {
                add_units(&mut answer, factors, &units(stored, indices)?);
            }
        }
        Basis::Span { first, .. } => {
            let (mut buffer, tag_bytes) = (Vec::new(), usize::from(shape.tag_bytes));
            let firsts = (u64::from(*first)..).step_by(8 * GROUP);
            for (first, factors) in firsts.zip(challenge.coefficients().chunks(8 * GROUP)) {
                buffer.resize(factors.len() * shape.unit(), 0);
                let (blocks, tags) = buffer.split_at_mut(factors.len() * BLOCK);
                stored.read(first, blocks, tags)?;
                let tags = Vec::from_iter(tags.chunks(tag_bytes.max(1)));
                add_wide(&mut answer, factors, &Vec::from_iter(blocks.chunks(BLOCK)), &tags);
            }
        }
        Basis::Set { .. } => {
            answer.truncate(BLOCK);
            for terms in challenge.terms(shape).chunks(GROUP) {
                let (indices, factors): (Vec<u64>, Vec<u8>) = terms.iter().copied().unzip();
                kernel::add(&mut answer, &factors, &slices(&units(stored, &indices)?));
            }
        }
    }
    Ok(answer)
}

/// A basis in memory, for a node that is asked about it again and again.
pub struct Prepared {
    basis: Basis,
    shape: Shape,
    /// The blocks with their tags, or under a product code all its symbols.
    units: Vec<Vec<u8>>,
}

impl Prepared {
    pub fn load(challenge: &Challenge, stored: &dyn Stored) -> Result<Prepared, Refusal> {
        let (basis, shape) = (challenge.basis.clone(), stored.shape());
        if !challenge.fits(shape) {
            return Err(Refusal::Invalid);
        }
        let mut units = units(stored, &basis.blocks(shape))?;
        if let Some(product) = basis.product() {
            units.iter_mut().for_each(|unit| unit.truncate(BLOCK));
            units = product.encode(units);
        }
        Ok(Prepared { basis, shape, units })
    }

    /// The same answer as [`respond`] gives, for a challenge on this basis.
    pub fn respond(&self, challenge: &Challenge) -> Result<Answer, Refusal> {
        if challenge.basis != self.basis || !challenge.fits(self.shape) {
            return Err(Refusal::Invalid);
        }
        if let Basis::Set { .. } = self.basis {
            return Ok(self.units[challenge.nonce as usize].clone());
        }
        let mut answer = vec![0; self.shape.unit()];
        add_units(&mut answer, &challenge.coefficients(), &self.units);
        Ok(answer)
    }
}

/// For drills: moves an answer to the nearest codeword that differs in every block of the set.
/// The same `seed` gives the same codeword. Other challenges are left alone.
pub fn forge(challenge: &Challenge, seed: &Seed, answer: &mut [u8]) {
    if let Some(product) = challenge.basis.product() {
        let factor = product.nearest_codeword(challenge.nonce as usize);
        let difference = Stream::new(seed).bytes(answer.len());
        answer.iter_mut().zip(difference).for_each(|(byte, by)| *byte ^= mul(factor, by));
    }
}
