//! Encrypts a replica's blocks with AES-256-CTR.

use aes::Aes256;
use aes::cipher::{Array, KeyIvInit, StreamCipher};

use crate::geometry::BLOCK;
use crate::keys::Key;
use crate::resealing::{Resealing, Stretches};

/// A block's key stream depends on its stretch's key and the block's number alone. That is safe
/// because such a key is drawn for one attempt at an upload, and stored blocks never change.
pub(crate) struct Cipher {
    keys: Stretches<Key>,
    first_encrypted: u64,
}

impl Cipher {
    pub(crate) fn new(replica_key: &Key, resealings: &[Resealing]) -> Cipher {
        let cipher_key = |key: &Key| key.derive("block cipher", &[]);
        Cipher {
            keys: Stretches::derive(replica_key, resealings, cipher_key),
            first_encrypted: 0,
        }
    }

    pub(crate) fn skipping(self, blocks: u64) -> Cipher {
        Cipher {
            first_encrypted: blocks,
            ..self
        }
    }

    /// Encrypts or decrypts whole `blocks`, numbered from `first`.
    pub(crate) fn apply(&self, first: u64, blocks: &mut [u8]) {
        let end = first + blocks.len().div_ceil(BLOCK) as u64;
        let length = blocks.len();
        let offset_of = |block: u64| ((block - first) as usize * BLOCK).min(length);

        for run in self.keys.cut(first.max(self.first_encrypted)..end) {
            let counter = u128::from(run.start) * (BLOCK / 16) as u128;
            let key = Array::from(*self.keys.at(run.start).expose());
            let iv = Array::from(counter.to_be_bytes());

            let bytes = &mut blocks[offset_of(run.start)..offset_of(run.end)];
            ctr::Ctr64BE::<Aes256>::new(&key, &iv).apply_keystream(bytes);
        }
    }
}
