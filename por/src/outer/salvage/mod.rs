//! Gathers a volume's blocks from wherever they can be had, and decodes the rest.

mod decode;

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};

use parking_lot::Mutex;

use super::code::OuterCode;
use crate::geometry::{BLOCK, Geometry};
use crate::keys::Digest;
use crate::medium::Medium;

/// Bytes that are read at a time to be hashed.
const HASH_CHUNK: u64 = 1 << 18;

/// How far the bytes held for a block can be believed, least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trust {
    Absent,
    /// Its tag failed, or its sources disagree.
    Doubtful,
    /// It leads a vote, but lacks BJO's ½ + δ majority.
    Plurality,
    /// Nothing speaks against it, and nothing proves it.
    Unchecked,
    /// It follows from verified blocks. Which blocks do tells their stripes, so what is asked of
    /// nodes must go on as if it were still unknown.
    Decoded,
    Verified,
}

const TRUSTS: [Trust; 6] = [
    Trust::Absent,
    Trust::Doubtful,
    Trust::Plurality,
    Trust::Unchecked,
    Trust::Decoded,
    Trust::Verified,
];

/// How a buffer of consecutive blocks divides: bytes of the volume, then the padding of its last
/// block, then parity.
struct Split {
    data_end: usize,
    padding_end: usize,
    /// Where in the parity the rest belongs.
    parity_offset: u64,
}

/// A volume being put together again, in plain bytes. Memory holds one byte for each block.
pub struct Salvage<'a> {
    code: OuterCode,
    hash: Digest,
    data: Box<dyn Medium + Send + 'a>,
    parity: Box<dyn Medium + Send + 'a>,
    trust: Vec<AtomicU8>,
    corrected: AtomicU64,
    overruled: AtomicU64,
    rebuilt: AtomicU64,
    /// The blocks at the start that came in order, with not one of them damaged.
    flawless: AtomicU64,
    /// Has been fed the start of the data, as far as that came in order and has not changed since.
    hasher: Mutex<blake3::Hasher>,
}

impl<'a> Salvage<'a> {
    /// Nothing is written to `data` past the volume's length.
    pub fn new(
        code: &OuterCode,
        hash: Digest,
        data: impl Medium + Send + 'a,
        parity: impl Medium + Send + 'a,
    ) -> Salvage<'a> {
        let trust = (0..code.geometry().blocks())
            .map(|_| AtomicU8::new(0))
            .collect();

        Salvage {
            code: code.clone(),
            hash,
            data: Box::new(data),
            parity: Box::new(parity),
            trust,
            corrected: AtomicU64::new(0),
            overruled: AtomicU64::new(0),
            rebuilt: AtomicU64::new(0),
            flawless: AtomicU64::new(0),
            hasher: Mutex::new(code.hasher()),
        }
    }

    /// Where the volume's bytes are gathered.
    pub fn data(&self) -> &dyn Medium {
        &*self.data
    }

    pub fn geometry(&self) -> Geometry {
        self.code.geometry()
    }

    pub(crate) fn trust(&self, block: u64) -> Trust {
        TRUSTS[usize::from(self.trust[block as usize].load(Acquire))]
    }

    pub(crate) fn set_trust(&self, block: u64, trust: Trust) {
        self.trust[block as usize].store(trust as u8, Release);
    }

    /// Whether a node has given `block`, and it has passed its check.
    #[must_use]
    pub fn verified(&self, block: u64) -> bool {
        self.trust(block) == Trust::Verified
    }

    /// Whether the bytes held for `block` are right, by its check or by decoding from checked ones.
    #[must_use]
    pub fn is_certain(&self, block: u64) -> bool {
        self.trust(block) >= Trust::Decoded
    }

    /// The runs within `blocks` that are not verified. They depend on what nodes gave, and
    /// never on what could be decoded.
    pub fn lacking(&self, blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut next = blocks.start;
        std::iter::from_fn(move || {
            let start = (next..blocks.end).find(|&block| !self.verified(block))?;
            next = (start..blocks.end)
                .find(|&block| self.verified(block))
                .unwrap_or(blocks.end);
            Some(start..next)
        })
    }

    /// Data blocks that decoding has changed or filled.
    pub fn corrected(&self) -> u64 {
        self.corrected.load(Relaxed)
    }

    /// Blocks, parity too, that decoding has changed or filled.
    pub fn rebuilt(&self) -> u64 {
        self.rebuilt.load(Relaxed)
    }

    /// How many of `blocks` are absent, or known to be in doubt.
    pub fn unsound(&self, blocks: Range<u64>) -> u64 {
        blocks
            .filter(|&block| self.trust(block) <= Trust::Doubtful)
            .count() as u64
    }

    /// Forgets every block.
    pub fn reset(&self) {
        for block in 0..self.geometry().blocks() {
            self.set_trust(block, Trust::Absent);
        }

        self.rebuilt.store(0, Relaxed);
        self.hasher.lock().reset();
    }

    /// Blocks that were held, and that decoding has found wrong.
    pub(crate) fn overruled(&self) -> u64 {
        self.overruled.load(Relaxed)
    }

    /// Divides `length` bytes of blocks from `first`.
    fn split(&self, first: u64, length: usize) -> Split {
        let geometry = self.geometry();
        let start = first * BLOCK as u64;
        let parity_start = geometry.data_blocks() * BLOCK as u64;
        let bytes_before = |end: u64| end.saturating_sub(start).min(length as u64) as usize;

        Split {
            data_end: bytes_before(geometry.bytes),
            padding_end: bytes_before(parity_start),
            parity_offset: start.saturating_sub(parity_start),
        }
    }

    /// Reads whole blocks, data or parity, from `first`.
    pub fn read(&self, first: u64, blocks: &mut [u8]) -> io::Result<()> {
        let split = self.split(first, blocks.len());
        let (padded_data, parity) = blocks.split_at_mut(split.padding_end);
        let (data, padding) = padded_data.split_at_mut(split.data_end);

        self.data.read_at(first * BLOCK as u64, data)?;
        padding.fill(0);
        self.parity.read_at(split.parity_offset, parity)
    }

    pub(crate) fn write(&self, first: u64, blocks: &[u8]) -> io::Result<()> {
        let split = self.split(first, blocks.len());
        let data = &blocks[..split.data_end];
        let parity = &blocks[split.padding_end..];

        if !data.is_empty() {
            let offset = first * BLOCK as u64;
            self.data.write_at(offset, data)?;
            self.update_hasher(offset, data);
        }
        if !parity.is_empty() {
            self.parity.write_at(split.parity_offset, parity)?;
        }
        Ok(())
    }

    fn update_hasher(&self, offset: u64, written: &[u8]) {
        let mut hasher = self.hasher.lock();

        if offset < hasher.count() {
            hasher.reset();
        }
        if offset == hasher.count() {
            hasher.update(written);
        }
    }

    /// Takes in consecutive blocks, each with the trust that it has earned. A verified block is
    /// never replaced, and one that two sources give differently becomes doubtful.
    pub(crate) fn offer(&self, first: u64, blocks: &[u8], trusts: &[Trust]) -> io::Result<()> {
        let taken = self.update_trust(first, blocks, trusts)?;

        let mut slot = 0;
        for run in taken.chunk_by(|a, b| a == b) {
            if run[0] {
                let bytes = &blocks[slot * BLOCK..][..run.len() * BLOCK];
                self.write(first + slot as u64, bytes)?;
            }
            slot += run.len();
        }

        if trusts.iter().all(|&trust| trust == Trust::Verified) {
            self.settle(first..first + trusts.len() as u64);
        }
        Ok(())
    }

    /// Sets the trust of the offered blocks that replace those held, and tells which they are.
    fn update_trust(&self, first: u64, blocks: &[u8], trusts: &[Trust]) -> io::Result<Vec<bool>> {
        let mut taken = vec![false; trusts.len()];
        let mut held = [0; BLOCK];

        for (slot, (block, &offered)) in blocks.chunks(BLOCK).zip(trusts).enumerate() {
            let index = first + slot as u64;
            let before = self.trust(index);
            let is_kept = before >= Trust::Decoded && offered <= before;
            if offered == Trust::Absent || is_kept {
                continue;
            }

            let mut trust = offered;
            if offered == Trust::Unchecked && before != Trust::Absent {
                self.read(index, &mut held)?;
                if held != block {
                    trust = Trust::Doubtful;
                }
            }

            self.set_trust(index, trust);
            taken[slot] = true;
        }
        Ok(taken)
    }

    /// Settles `verified` blocks if they continue the flawless start. Decoding reads all the data
    /// again, so nothing is settled once there is damage.
    fn settle(&self, verified: Range<u64>) {
        let Range { start, end } = verified;
        let continues = self
            .flawless
            .compare_exchange(start, end, Relaxed, Relaxed)
            .is_ok();

        if continues {
            self.data.settle(start * BLOCK as u64..end * BLOCK as u64);
        }
    }

    /// Whether the data held now has the volume's hash, which has the last word.
    pub fn is_whole(&self) -> io::Result<bool> {
        if (0..self.geometry().data_blocks()).any(|block| self.trust(block) == Trust::Absent) {
            return Ok(false);
        }

        let length = self.geometry().bytes;
        let mut hasher = self.hasher.lock().clone();
        let mut buffer = vec![0; length.min(HASH_CHUNK) as usize];
        for offset in (hasher.count()..length).step_by(HASH_CHUNK as usize) {
            let chunk = &mut buffer[..(length - offset).min(HASH_CHUNK) as usize];
            self.data.read_at(offset, chunk)?;
            hasher.update(chunk);
        }

        Ok(Digest::from(&hasher) == self.hash)
    }

    /// How many blocks are not verified.
    pub fn unverified(&self) -> u64 {
        self.lacking(0..self.geometry().blocks())
            .map(|run| run.end - run.start)
            .sum()
    }
}
