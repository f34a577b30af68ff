//! The sealed note beside each replica that says what it is. From these the catalog is rebuilt.
//!
//! A manifest is JSON in an envelope. The key derives from the replica's id, so a manifest fits no
//! other replica.

use common::Version;
use decide::Setup;
use decide::map::Map;
use decide::{Share, Volume};
use miniz_oxide::{deflate, inflate};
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

/// Of a merged volume. Its body is the JSON, deflated, and the volume's map, as a pair in postcard.
const MERGED: &Magic = b"HFM4";

const DEFLATE_LEVEL: u8 = 6;

/// The most that the JSON of a merged volume may inflate to.
const LONGEST_JSON: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
struct MergedBody {
    deflated: Vec<u8>,
    map: Map,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) volume: Volume,
    /// The version whose last volume this is.
    pub(crate) version: Option<Version>,
    /// What the owner called the node.
    pub(crate) node: String,
    pub(crate) provider: Option<String>,
    #[serde(default, skip_serializing_if = "Setup::is_blank")]
    pub(crate) setup: Setup,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) share: Option<Share>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) resealings: Vec<Resealing>,
    /// Of a merged volume: the versions whose last volumes it has taken in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) versions: Vec<Version>,
    #[serde(skip)]
    pub(crate) map: Map,
}

impl Manifest {
    /// One that says nothing of a node, a share or a version yet.
    pub(crate) fn of(volume: &Volume) -> Manifest {
        Manifest {
            volume: volume.clone(),
            version: None,
            node: String::new(),
            provider: None,
            setup: Setup::default(),
            share: None,
            resealings: Vec::new(),
            versions: Vec::new(),
            map: Map::default(),
        }
    }

    /// The same for a merged volume. An outline that the volume has among its bytes is left out.
    pub(crate) fn of_a_merge(volume: &Volume, map: Map, mut versions: Vec<Version>) -> Manifest {
        for version in &mut versions {
            if !map.parts(version.id).is_empty() {
                version.outline = None;
            }
        }
        Manifest {
            versions,
            map,
            ..Manifest::of(volume)
        }
    }

    pub(crate) fn seal(&self, key: &Key) -> Vec<u8> {
        let json = serde_json::to_vec(self).expect("records always serialize");
        if self.volume.merged.is_some() {
            let body = MergedBody {
                deflated: deflate::compress_to_vec(&json, DEFLATE_LEVEL),
                map: self.map.clone(),
            };
            let body = postcard::to_extend(&body, Vec::new()).expect("maps always serialize");
            return envelope::seal(MERGED, key, body);
        }

        let magic = if !self.resealings.is_empty() {
            RESEALED
        } else if self.volume.stands_for.is_empty() {
            PLAIN
        } else {
            STAND_IN
        };
        envelope::seal(magic, key, json)
    }

    /// `None` unless `sealed` is exactly what was sealed under `key`, and this release knows what
    /// it means.
    pub(crate) fn open(key: &Key, sealed: &[u8]) -> Option<Manifest> {
        let manifest = match envelope::open(MERGED, key, sealed) {
            Some(body) => Manifest::from_merged_body(&body)?,
            None => {
                let magics = [PLAIN, STAND_IN, RESEALED];
                let json = magics
                    .iter()
                    .find_map(|magic| envelope::open(magic, key, sealed))?;
                serde_json::from_slice(&json).ok()?
            }
        };
        manifest.makes_sense().then_some(manifest)
    }

    pub(crate) fn from_merged_body(body: &[u8]) -> Option<Manifest> {
        let MergedBody { deflated, map } = postcard::from_bytes(body).ok()?;
        let json = inflate::decompress_to_vec_with_limit(&deflated, LONGEST_JSON).ok()?;
        Some(Manifest {
            map,
            ..serde_json::from_slice(&json).ok()?
        })
    }

    pub(crate) fn makes_sense(&self) -> bool {
        let volume = &self.volume;
        let has_its_parts = volume.merged.as_ref().is_none_or(|merger| {
            merger.names.is_sorted()
                && merger.made_for.is_sorted()
                && merger
                    .names
                    .iter()
                    .all(|&name| !self.map.parts(name).is_empty())
        });

        volume.stands_for_one_at_most()
            && has_its_parts
            && self.map.is_sound(volume.whole().bytes)
            && self
                .versions
                .iter()
                .all(|version| version.archive == volume.archive)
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
            let volume = Volume { id: wire::Id([2; 16]), archive, number: 3, geometry, hash, scheme: Scheme::BJO, copies: 2, way: Way::Copies, stands_for: Vec::new(), generation: 0, padding: 0, is_index: false, merged: None };
            let manifest = Manifest { node: "a".into(), ..Manifest::of(&volume) };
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
