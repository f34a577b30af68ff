//! The owner's handle on one replica: the one interface to every scheme.

use std::borrow::Cow;
use std::io;
use std::ops::Range;

use subtle::ConstantTimeEq;

use crate::challenge::{Basis, Challenge, MAX_SPAN};
use crate::check::{Check, Expected, Precomputer, PublicKey};
use crate::extract::{Extraction, Oracle};
use crate::geometry::{BLOCK, Geometry};
use crate::inner::Inner;
use crate::keys::Key;
use crate::locate;
use crate::medium::Medium;
use crate::outer::{Salvage, Trust};
use crate::random::{Seed, Stream};
use crate::resealing::Resealing;
use crate::scheme::Scheme;
use crate::sealing::Cipher;
use crate::sentinels::Sentinels;
use crate::shape::Shape;

/// Blocks in the parcels that [`Replica::feed`] has to cut itself.
const PARCEL: usize = 256;

/// A scheme under the keys of one replica.
///
/// A *parcel* is how consecutive stored blocks travel: all their encrypted bytes, then all their
/// tags. Stored blocks are the volume's coded blocks, with any sentinels among them.
pub struct Replica {
    shape: Shape,
    cipher: Cipher,
    sentinels: Sentinels,
    inner: Box<dyn Inner>,
    check: Box<dyn Check>,
}

/// The plain blocks of one parcel.
pub struct Unsealed<'a> {
    pub first: u64,
    pub blocks: Cow<'a, [u8]>,
}

/// How far [`Replica::feed`] has come.
#[derive(Default)]
pub struct Feeding {
    sealed: u64,
    pending: Vec<u8>,
}

impl Feeding {
    /// The stored block that comes after those that are pending.
    fn next_block(&self) -> u64 {
        self.sealed + (self.pending.len() / BLOCK) as u64
    }

    /// Makes `blocks` the next parcel.
    fn advance<'a>(&mut self, blocks: Cow<'a, [u8]>) -> Unsealed<'a> {
        let first = self.sealed;
        self.sealed += (blocks.len() / BLOCK) as u64;
        Unsealed { first, blocks }
    }
}

impl Replica {
    /// `key` must never be used for another replica, or for another upload of this one. `secret`
    /// is what [`Scheme::secret_bytes`] asks for; without it the blocks can be read, and no more.
    pub fn new(scheme: Scheme, key: &Key, geometry: Geometry, secret: Vec<u8>) -> Replica {
        Replica::resealed(scheme, key, &[], geometry, secret)
    }

    /// The same for a replica whose upload may have been resumed. Truly random pads do not derive from
    /// the `resealings`, so those in `secret` must have been drawn anew with each.
    pub fn resealed(
        scheme: Scheme,
        key: &Key,
        resealings: &[Resealing],
        geometry: Geometry,
        secret: Vec<u8>,
    ) -> Replica {
        let shape = scheme.shape(geometry);
        let sentinels = if scheme.has_sentinels() {
            Sentinels::new(key, shape.blocks())
        } else {
            Sentinels::default()
        };

        Replica {
            shape,
            cipher: Cipher::new(key, resealings),
            sentinels,
            inner: scheme.inner(),
            check: scheme.check(key, resealings, shape, secret),
        }
    }

    /// Under a public scheme: what lets anyone audit this replica.
    pub fn public_key(&self) -> Option<Vec<u8>> {
        self.check.public_key()
    }

    /// A handle that can only challenge and verify. `None` if the key is not valid.
    pub fn from_public_key(
        scheme: Scheme,
        geometry: Geometry,
        public_key: &[u8],
    ) -> Option<Replica> {
        if !scheme.is_public() {
            return None;
        }

        let public_key = PublicKey::from_bytes(public_key, scheme.shape(geometry))?;
        Some(Replica {
            check: Box::new(public_key),
            ..Replica::new(scheme, &Key::new([0; 32]), geometry, Vec::new())
        })
    }

    /// Leaves the first `blocks` unencrypted: they are someone's own files, which lie where they are.
    pub fn in_the_clear(self, blocks: u64) -> Replica {
        Replica {
            cipher: self.cipher.skipping(blocks),
            ..self
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Makes the parcel of whole plain `blocks` that are stored from `first`.
    pub fn seal(&self, first: u64, blocks: &[u8]) -> Vec<u8> {
        let mut parcel = Vec::with_capacity(blocks.len() / BLOCK * self.shape.unit());
        parcel.extend_from_slice(blocks);
        self.cipher.apply(first, &mut parcel);

        if let Some(tags) = self.check.tag(first, &parcel) {
            parcel.extend(tags);
        }
        parcel
    }

    /// Takes the next coded blocks of the volume, and gives `emit` each parcel that is ready,
    /// with its first block, until that returns false.
    pub fn feed(
        &self,
        feeding: &mut Feeding,
        blocks: &[u8],
        mut emit: impl FnMut(u64, Vec<u8>) -> bool,
    ) -> bool {
        let ready = self.cut(feeding, blocks);
        ready
            .iter()
            .all(|parcel| emit(parcel.first, self.seal(parcel.first, &parcel.blocks)))
    }

    /// The same, but the parcels are left to be sealed. Those with sentinels are all of one length,
    /// which would otherwise count the sentinels in them.
    pub fn cut<'a>(&self, feeding: &mut Feeding, blocks: &'a [u8]) -> Vec<Unsealed<'a>> {
        if self.sentinels.is_empty() {
            return vec![feeding.advance(blocks.into())];
        }

        let mut ready = Vec::new();
        let mut blocks = blocks.chunks(BLOCK);
        loop {
            let next = feeding.next_block();
            if self.sentinels.is_at(next) {
                feeding.pending.extend_from_slice(&[0; BLOCK]);
            } else if let Some(block) = blocks.next() {
                feeding.pending.extend_from_slice(block);
            } else {
                return ready;
            }

            let is_full = feeding.pending.len() == PARCEL * BLOCK;
            let is_last = next + 1 == self.shape.blocks();
            if is_full || is_last {
                let pending = std::mem::take(&mut feeding.pending);
                ready.push(feeding.advance(pending.into()));
            }
        }
    }

    /// The stored blocks to read for those of the `coded` ones that `salvage` lacks. Sentinels
    /// are read along, or leaving them out would show them.
    pub fn wanted<'a>(
        &self,
        salvage: &'a Salvage,
        coded: Range<u64>,
    ) -> Box<dyn Iterator<Item = Range<u64>> + 'a> {
        if self.sentinels.is_empty() {
            return Box::new(salvage.lacking(coded));
        }

        let edge = |coded: u64| {
            if coded == 0 {
                0
            } else {
                self.sentinels.stored(coded)
            }
        };
        Box::new(std::iter::once(edge(coded.start)..edge(coded.end)))
    }

    /// For each block of a parcel, whether its tag is right. `None` if that cannot be told.
    #[must_use]
    pub fn authentic(&self, first: u64, parcel: &[u8]) -> Option<Vec<bool>> {
        let count = parcel.len() / self.shape.unit();
        let (blocks, given_tags) = parcel.split_at(count * BLOCK);
        let right_tags = self.check.tag(first, blocks)?;

        let tag_bytes = usize::from(self.shape.tag_bytes);
        let verdicts = right_tags
            .chunks(tag_bytes)
            .zip(given_tags.chunks(tag_bytes))
            .map(|(right, given)| right.ct_eq(given).into());
        Some(verdicts.collect())
    }

    /// Whether each coded block is stored under its own number. With sentinels among them, asking for a
    /// part would show where those lie.
    pub fn can_be_read_in_part(&self) -> bool {
        self.sentinels.is_empty()
    }

    /// Decrypts whole stored `blocks` in place. Nothing vouches for them.
    pub fn decrypt(&self, first: u64, blocks: &mut [u8]) {
        self.cipher.apply(first, blocks);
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
        let authentic = self.authentic(first, parcel);
        self.open_as(first, authentic, parcel, missing, salvage)
    }

    /// The same without looking at tags, for when the volume's hash is the quicker check.
    pub fn open_unchecked(
        &self,
        first: u64,
        parcel: &mut [u8],
        missing: &[bool],
        salvage: &Salvage,
    ) -> io::Result<u64> {
        self.open_as(first, None, parcel, missing, salvage)
    }

    fn open_as(
        &self,
        first: u64,
        authentic: Option<Vec<bool>>,
        parcel: &mut [u8],
        missing: &[bool],
        salvage: &Salvage,
    ) -> io::Result<u64> {
        let count = parcel.len() / self.shape.unit();
        self.cipher.apply(first, &mut parcel[..count * BLOCK]);

        let trust_of = |at: usize| {
            if missing.get(at) == Some(&true) {
                return Trust::Absent;
            }
            match &authentic {
                Some(authentic) if authentic[at] => Trust::Verified,
                Some(_) => Trust::Doubtful,
                None => Trust::Unchecked,
            }
        };

        // The coded blocks move up over the sentinels.
        let mut trusts = Vec::new();
        for at in (0..count).filter(|&at| !self.sentinels.is_at(first + at as u64)) {
            if trusts.len() < at {
                parcel.copy_within(at * BLOCK..(at + 1) * BLOCK, trusts.len() * BLOCK);
            }
            trusts.push(trust_of(at));
        }

        let first_coded = self.sentinels.coded_before(first);
        salvage.offer(first_coded, &parcel[..trusts.len() * BLOCK], &trusts)?;

        let unsound = trusts.iter().filter(|&&trust| trust <= Trust::Doubtful);
        Ok(unsound.count() as u64)
    }

    /// The audit challenge with this `index` in the batch of a secret `seed`. Each is used once.
    pub fn challenge(&self, seed: &Seed, index: u32) -> Challenge {
        match self.sentinels.order.get(index as usize) {
            Some(&sentinel) => Challenge {
                basis: Basis::Blocks(vec![sentinel as u32]),
                nonce: 0,
            },
            None => self.probe(&seed.child(index.into())),
        }
    }

    /// A random challenge that spends nothing, and whose answer may be impossible to check.
    pub fn probe(&self, seed: &Seed) -> Challenge {
        self.inner.challenge(self.shape, &mut Stream::new(seed))
    }

    /// Under a tagged scheme: a challenge about as many blocks from `first` as one can span. A right
    /// answer shows that the node has every one of them.
    pub fn span(&self, first: u64, seed: &Seed) -> Challenge {
        let remaining = self.shape.blocks().saturating_sub(first);
        let count = remaining.min(MAX_SPAN.into());

        Challenge {
            basis: Basis::Span {
                first: first as u32,
                count: count as u32,
            },
            nonce: u128::from_le_bytes(Stream::new(seed).array()),
        }
    }

    /// `expected` is what was precomputed for the challenge, under a scheme that does so.
    #[must_use]
    pub fn verify(
        &self,
        challenge: &Challenge,
        answer: &[u8],
        expected: Option<&Expected>,
    ) -> bool {
        answer.len() == challenge.answer_bytes(self.shape)
            && self.check.verify(challenge, answer, expected)
    }

    /// Starts computing the answers to the first `count` challenges of the batch of `seed`.
    /// `None` under a scheme that needs none.
    pub fn precompute(&self, seed: &Seed, count: u32) -> Option<Precomputer> {
        let mut challenges = (0..count).map(|index| self.challenge(seed, index));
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
        let mut stream = Stream::new(seed);
        locate::suspects(self.shape.blocks(), most, &*self.check, oracle, &mut stream)
    }

    /// The same within spans that have `failed`. Where the damage is wide, so are the ranges.
    pub fn narrow(
        &self,
        failed: Vec<Range<u64>>,
        oracle: &dyn Oracle,
        seed: &Seed,
        most: usize,
    ) -> io::Result<Vec<Range<u64>>> {
        locate::narrow(failed, most, &*self.check, oracle, &mut Stream::new(seed))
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
        self.inner.extract(&Extraction {
            shape: self.shape,
            cipher: &self.cipher,
            sentinels: &self.sentinels,
            check: &*self.check,
            oracle,
            salvage,
            scratch,
            seed,
            tally: Default::default(),
        })
    }
}
