//! Encrypts a replica's blocks with AES-256-CTR.

use aes::Aes256;
use aes::cipher::{Array, KeyIvInit, StreamCipher};

use crate::geometry::BLOCK;
use crate::keys::Key;

/// A block's key stream depends on the replica's key and the block's number alone. That is safe
/// because a replica id is drawn for one upload, and its blocks never change.
pub(crate) struct Cipher {
    key: Key,
    first_encrypted: u64,
}

impl Cipher {
    pub(crate) fn new(replica_key: &Key) -> Cipher {
        Cipher {
            key: replica_key.derive("block cipher", &[]),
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
        let clear_blocks = self.first_encrypted.saturating_sub(first) as usize;
        let clear_bytes = (clear_blocks * BLOCK).min(blocks.len());
        let counter = u128::from(first.max(self.first_encrypted)) * (BLOCK / 16) as u128;

        let key = Array::from(*self.key.expose());
        let iv = Array::from(counter.to_be_bytes());
        ctr::Ctr64BE::<Aes256>::new(&key, &iv).apply_keystream(&mut blocks[clear_bytes..]);
    }
}
