//! Ed25519 keys, by which owners and nodes know each other.

use std::fmt;
use std::str::FromStr;

use por::Key;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use crate::text;

const PREFIX: &str = "hf1";

/// The public key of an owner or a node.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct PeerId(pub [u8; 32]);

/// A private key for the network.
#[derive(Clone, Debug)]
pub struct Identity {
    secret: Key,
    id: PeerId,
}

fn key_pair(secret: &Key) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(secret.expose()).expect("any 32 bytes are a seed")
}

/// Nothing that TLS signs begins like this.
fn statement(purpose: &str, message: &[u8]) -> Vec<u8> {
    [format!("holdfast v1 {purpose}\0").as_bytes(), message].concat()
}

impl PeerId {
    #[must_use]
    pub fn signed(&self, purpose: &str, message: &[u8], signature: &[u8]) -> bool {
        let key = UnparsedPublicKey::new(&ED25519, &self.0);
        key.verify(&statement(purpose, message), signature).is_ok()
    }
}

impl Identity {
    pub fn sign(&self, purpose: &str, message: &[u8]) -> Vec<u8> {
        let signature = key_pair(&self.secret).sign(&statement(purpose, message));
        signature.as_ref().to_vec()
    }

    /// The identity that belongs to an owner's or a node's `key`.
    pub fn new(key: &Key) -> Identity {
        let secret = key.derive("network identity", &[]);
        let mut id = [0; 32];
        id.copy_from_slice(key_pair(&secret).public_key().as_ref());

        Identity {
            secret,
            id: PeerId(id),
        }
    }

    /// The seed of the private key, which TLS signs with.
    pub fn secret(&self) -> &Key {
        &self.secret
    }

    pub fn id(&self) -> PeerId {
        self.id
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}", text::spell(PREFIX, &self.0))
    }
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for PeerId {
    type Err = String;

    fn from_str(word: &str) -> Result<PeerId, String> {
        let word = text::trim(word).to_ascii_lowercase();
        let Some(spelled) = word.strip_prefix(PREFIX) else {
            return Err(format!(
                "an id begins with \"{PREFIX}\"; `holdfast id` prints an owner's"
            ));
        };

        match text::unspell(PREFIX, spelled) {
            Some(key) => Ok(PeerId(key)),
            None => Err("the id is cut short or has a typo; copy it again".to_owned()),
        }
    }
}

impl From<PeerId> for String {
    fn from(id: PeerId) -> String {
        id.to_string()
    }
}

impl TryFrom<String> for PeerId {
    type Error = String;

    fn try_from(word: String) -> Result<PeerId, String> {
        word.parse()
    }
}
