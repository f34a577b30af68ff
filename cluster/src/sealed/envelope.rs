//! The sealed form of manifests and records: a magic, a 12-byte nonce, and a padded body under
//! AES-256-GCM. The magic is authenticated too.

use por::Key;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

pub(crate) type Magic = [u8; 4];

/// The body is padded with spaces to a multiple of this, so that its length gives no name away.
pub(crate) const PADDING: usize = 1024;

fn cipher(key: &Key) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.expose()).expect("the key has 256 bits"))
}

pub(crate) fn seal(magic: &Magic, key: &Key, mut body: Vec<u8>) -> Vec<u8> {
    body.resize(body.len().next_multiple_of(PADDING), b' ');

    let nonce: [u8; 12] = wire::random();
    cipher(key)
        .seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(magic),
            &mut body,
        )
        .expect("a body is far shorter than GCM allows");
    [magic, &nonce[..], &body].concat()
}

/// The padded body. `None` unless `sealed` is exactly what was sealed under `key`.
pub(crate) fn open(magic: &Magic, key: &Key, sealed: &[u8]) -> Option<Vec<u8>> {
    let (nonce, body) = sealed.strip_prefix(magic)?.split_first_chunk()?;
    let nonce = Nonce::assume_unique_for_key(*nonce);

    let mut body = body.to_vec();
    let length = cipher(key)
        .open_in_place(nonce, Aad::from(magic), &mut body)
        .ok()?
        .len();
    body.truncate(length);
    Some(body)
}
