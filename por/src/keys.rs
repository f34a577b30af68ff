//! Secret keys, each derived from its parent under a context of its own.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::random::Seed;

/// A 256-bit secret. It prints as nothing and is wiped when dropped.
#[derive(Clone)]
pub struct Key(Zeroizing<[u8; 32]>);

impl Key {
    pub fn new(bytes: [u8; 32]) -> Key {
        Key(Zeroizing::new(bytes))
    }

    /// The key for one `purpose` and one `subject`, such as a replica's id.
    pub fn derive(&self, purpose: &str, subject: &[u8]) -> Key {
        let mut hasher = blake3::Hasher::new_derive_key(&format!("holdfast v1 {purpose}"));
        hasher.update(self.expose());
        hasher.update(subject);

        Key::new(*hasher.finalize().as_bytes())
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// A keyed hash, to be fed.
    pub fn hasher(&self) -> blake3::Hasher {
        blake3::Hasher::new_keyed(self.expose())
    }

    pub(crate) fn seed(&self, purpose: &str) -> Seed {
        Seed(*self.derive(purpose, &[]).expose())
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Key")
    }
}

/// A keyed BLAKE3 hash. It is stored as hexadecimal text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Digest(blake3::Hash);

impl From<&blake3::Hasher> for Digest {
    fn from(hasher: &blake3::Hasher) -> Digest {
        Digest(hasher.finalize())
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> String {
        digest.0.to_hex().to_string()
    }
}

impl TryFrom<String> for Digest {
    type Error = blake3::HexError;

    fn try_from(text: String) -> Result<Digest, Self::Error> {
        blake3::Hash::from_hex(text).map(Digest)
    }
}
