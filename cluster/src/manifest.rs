//! The sealed note beside each replica that says what it is. From these the catalog is rebuilt.
//!
//! A manifest is `HFM1`, a 12-byte nonce, and JSON under AES-256-GCM. The key derives from the
//! replica's id, so a manifest fits no other replica.

use por::Key;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

use crate::model::{Share, Version, Volume};

const MAGIC: &[u8; 4] = b"HFM1";
/// The JSON is padded to a multiple of this, so that its length gives no name away.
const PADDING: usize = 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) volume: Volume,
    /// The version whose last volume this is.
    pub(crate) version: Option<Version>,
    /// What the owner called the node.
    pub(crate) node: String,
    pub(crate) provider: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) share: Option<Share>,
}

fn cipher(key: &Key) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.expose()).expect("the key has 256 bits"))
}

impl Manifest {
    pub(crate) fn seal(&self, key: &Key) -> Vec<u8> {
        let mut body = serde_json::to_vec(self).expect("records always serialize");
        body.resize(body.len().next_multiple_of(PADDING), b' ');
        let nonce: [u8; 12] = wire::random();
        cipher(key)
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(MAGIC),
                &mut body,
            )
            .expect("a manifest is far shorter than GCM allows");
        [MAGIC, &nonce[..], &body].concat()
    }

    /// `None` unless `sealed` is exactly what was sealed under `key`.
    pub(crate) fn open(key: &Key, sealed: &[u8]) -> Option<Manifest> {
        let (nonce, body) = sealed.strip_prefix(MAGIC)?.split_first_chunk()?;
        let mut body = body.to_vec();
        let json = cipher(key).open_in_place(
            Nonce::assume_unique_for_key(*nonce),
            Aad::from(MAGIC),
            &mut body,
        );
        serde_json::from_slice(json.ok()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use por::{Digest, Geometry, Scheme};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..Default::default() })]

        #[test]
        fn opens_only_unchanged_and_under_its_own_key(archive in "\\PC{1,50}", bytes: u64, at: prop::sample::Index) {
            let key = Key::new([1; 32]);
            let (hash, geometry) = (Digest::from(&key.hasher()), Geometry::new(bytes));
            let volume = Volume { id: wire::Id([2; 16]), archive, number: 3, geometry, hash, scheme: Scheme::BJO, copies: 2, spread: None, adopted: None };
            let manifest = Manifest { volume, version: None, node: "a".into(), provider: None, share: None };
            let mut sealed = manifest.seal(&key);
            prop_assert_eq!(sealed.len(), 4 + 12 + PADDING + 16);
            prop_assert_eq!(Manifest::open(&key, &sealed), Some(manifest));
            prop_assert_eq!(Manifest::open(&Key::new([2; 32]), &sealed), None);
            prop_assert_eq!(Manifest::open(&key, &sealed[..at.index(sealed.len())]), None);
            *at.get_mut(&mut sealed) ^= 1;
            prop_assert_eq!(Manifest::open(&key, &sealed), None);
        }
    }
}
