//! The owner's handle on one replica: the one interface to every scheme.

use std::io;
use std::ops::Range;

use subtle::ConstantTimeEq;

use crate::challenge::Challenge;
use crate::check::{Check, Expected, Precomputer};
use crate::extract::{Extraction, Oracle};
use crate::inner::Inner;
use crate::keys::Key;
use crate::locate;
use crate::medium::Medium;
use crate::outer::{BLOCK, Geometry, Salvage, Trust};
use crate::random::{Seed, Stream};
use crate::scheme::Scheme;
use crate::sealing::Cipher;
use crate::shape::Shape;

/// A scheme under the keys of one replica.
///
/// A *parcel* is how consecutive blocks travel and are stored: all their encrypted bytes, then
/// all their tags.
pub struct Replica {
    shape: Shape,
    cipher: Cipher,
    inner: Box<dyn Inner>,
    check: Box<dyn Check>,
}

impl Replica {
    /// `key` must never be used for another replica, or for another upload of this one.
    pub fn new(scheme: Scheme, key: &Key, geometry: Geometry) -> Replica {
        let shape = scheme.shape(geometry);
        Replica {
            shape,
            cipher: Cipher::new(key),
            inner: scheme.inner(),
            check: scheme.check(key, shape),
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Makes the parcel of whole plain `blocks`, numbered from `first`.
    pub fn seal(&self, first: u64, blocks: &[u8]) -> Vec<u8> {
        let mut parcel = Vec::with_capacity(blocks.len() / BLOCK * self.shape.unit());
        parcel.extend_from_slice(blocks);
        self.cipher.apply(first, &mut parcel);
        let mut tags = Vec::new();
        self.check.tag(first, &parcel, &mut tags);
        parcel.extend(tags);
        parcel
    }

    /// For each block of a parcel, whether its tag is right. Without tags, none is.
    pub fn authentic(&self, first: u64, parcel: &[u8]) -> Vec<bool> {
        let count = parcel.len() / self.shape.unit();
        let (blocks, theirs) = parcel.split_at(count * BLOCK);
        let (mut ours, size) = (Vec::new(), usize::from(self.shape.tag_bytes));
        self.check.tag(first, blocks, &mut ours);
        let same = |at: usize| ours[at * size..][..size].ct_eq(&theirs[at * size..][..size]).into();
        (0..count).map(|at| size > 0 && same(at)).collect()
    }

    /// Decrypts a parcel in place and gives its blocks to `salvage`, but for those that the node
    /// said are `missing`. Returns how many were missing or failed their tag.
    pub fn open(
        &self,
        first: u64,
        parcel: &mut [u8],
        missing: &[bool],
        salvage: &Salvage,
    ) -> io::Result<u64> {
        let trust = |(at, authentic): (usize, bool)| match missing.get(at) {
            Some(true) => Trust::Absent,
            _ if authentic => Trust::Verified,
            _ if self.shape.tag_bytes > 0 => Trust::Doubtful,
            _ => Trust::Unchecked,
        };
        let trusts: Vec<Trust> =
            self.authentic(first, parcel).into_iter().enumerate().map(trust).collect();
        let blocks = &mut parcel[..trusts.len() * BLOCK];
        self.cipher.apply(first, blocks);
        salvage.offer(first, blocks, &trusts)?;
        Ok(trusts.iter().filter(|&&trust| trust <= Trust::Doubtful).count() as u64)
    }

    /// The audit challenge that a secret, single-use `seed` stands for.
    pub fn challenge(&self, seed: &Seed) -> Challenge {
        self.inner.challenge(self.shape, &mut Stream::new(seed))
    }

    /// `expected` is what was precomputed for the challenge, under a scheme that does so.
    pub fn verify(
        &self,
        challenge: &Challenge,
        answer: &[u8],
        expected: Option<&Expected>,
    ) -> bool {
        self.check.verify(challenge, answer, expected)
    }

    /// Starts computing the answers to the challenges of the first `count` children of `seed`.
    /// `None` under a scheme that needs none.
    pub fn precompute(&self, seed: &Seed, count: u32) -> Option<Precomputer> {
        let mut challenges = (0..count).map(|index| self.challenge(&seed.child(u64::from(index))));
        self.check.precompute(self.shape, &mut challenges)
    }

    /// Under a tagged scheme: short ranges that hold all the damage, unless there are more than
    /// `most`. The traffic grows with the damage.
    pub fn locate(
        &self,
        oracle: &dyn Oracle,
        seed: &Seed,
        most: usize,
    ) -> io::Result<Option<Vec<Range<u64>>>> {
        locate::suspects(self.shape.blocks(), most, &*self.check, oracle, &mut Stream::new(seed))
    }

    /// Rebuilds what `salvage` lacks from challenges, and decodes. True if the volume is whole.
    /// `scratch` must be empty, and `seed` secret and fresh.
    pub fn extract(
        &self,
        oracle: &dyn Oracle,
        salvage: &Salvage,
        scratch: &dyn Medium,
        seed: Seed,
    ) -> io::Result<bool> {
        let Replica { shape, cipher, check, .. } = self;
        let (shape, check, tally) = (*shape, &**check, Default::default());
        self.inner.extract(&Extraction {
            shape,
            cipher,
            check,
            oracle,
            salvage,
            scratch,
            seed,
            tally,
        })
    }
}
