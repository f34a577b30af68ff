//! The sealed note beside each replica that says what it is. From these the catalog is rebuilt.
//!
//! A manifest is JSON in an envelope. The key derives from the replica's id, so a manifest fits no
//! other replica.

use common::Version;
use decide::{Share, Volume};
use por::{Key, Resealing};
use serde::{Deserialize, Serialize};

use super::envelope;
use super::envelope::Magic;

const PLAIN: &Magic = b"HFM1";
/// Of a volume that stands for another. A release that knows no such thing would take it for a
/// stray, and could delete it; one that it cannot open, it leaves alone.
const STAND_IN: &Magic = b"HFM2";
/// Of a replica whose upload was resumed. A release that knows no such thing would find most of its
/// blocks wrong, and blame the node.
const RESEALED: &Magic = b"HFM3";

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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) resealings: Vec<Resealing>,
}

impl Manifest {
    pub(crate) fn seal(&self, key: &Key) -> Vec<u8> {
        let magic = if !self.resealings.is_empty() {
            RESEALED
        } else if self.volume.stands_for.is_empty() {
            PLAIN
        } else {
            STAND_IN
        };
        envelope::seal(
            magic,
            key,
            serde_json::to_vec(self).expect("records always serialize"),
        )
    }

    /// `None` unless `sealed` is exactly what was sealed under `key`, and this release knows what
    /// it means.
    pub(crate) fn open(key: &Key, sealed: &[u8]) -> Option<Manifest> {
        let json = [PLAIN, STAND_IN, RESEALED]
            .iter()
            .find_map(|magic| envelope::open(magic, key, sealed))?;
        let manifest: Manifest = serde_json::from_slice(&json).ok()?;
        manifest.volume.stands_for_one_at_most().then_some(manifest)
    }
}

#[cfg(test)]
mod tests {
    use decide::keeping::Way;
    use por::{Digest, Geometry, Scheme};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..Default::default() })]

        #[test]
        fn opens_only_unchanged_and_under_its_own_key(archive in "\\PC{1,50}", bytes: u64, at: prop::sample::Index) {
            let key = Key::new([1; 32]);
            let hash = Digest::from(&key.hasher());
            let geometry = Geometry::new(bytes);
            let volume = Volume { id: wire::Id([2; 16]), archive, number: 3, geometry, hash, scheme: Scheme::BJO, copies: 2, way: Way::Copies, stands_for: Vec::new(), generation: 0 };
            let manifest = Manifest { volume, version: None, node: "a".into(), provider: None, share: None, resealings: Vec::new() };
            let mut sealed = manifest.seal(&key);
            prop_assert_eq!(sealed.len(), 4 + 12 + envelope::PADDING + 16);
            prop_assert_eq!(Manifest::open(&key, &sealed), Some(manifest));
            prop_assert_eq!(Manifest::open(&Key::new([2; 32]), &sealed), None);
            prop_assert_eq!(Manifest::open(&key, &sealed[..at.index(sealed.len())]), None);
            *at.get_mut(&mut sealed) ^= 1;
            prop_assert_eq!(Manifest::open(&key, &sealed), None);
        }
    }
}
