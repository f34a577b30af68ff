//! How much of each volume the versions of an archive still use.

use std::collections::BTreeMap;

use common::FileCount;
use proto::Id;
use serde::{Deserialize, Serialize};

use super::blueprint::{Blueprint, Source};
use crate::holdings::{Holdings, Role};
use crate::volume::Volume;

/// It is worked out from the footprints of all the versions, and so it is kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    /// The archive's [`fingerprint`] at the time.
    pub fingerprint: Id,
    /// Every version had a footprint.
    pub is_complete: bool,
    /// By their origins.
    pub volumes: BTreeMap<Id, Live>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Live {
    /// What a rewrite would keep.
    pub bytes: u64,
    pub files: FileCount,
}

impl Usage {
    pub fn is_current(&self, holdings: &Holdings) -> bool {
        self.is_complete && self.fingerprint == fingerprint(holdings)
    }
}

impl Live {
    pub fn of(source: Source) -> Live {
        let files = source.files();
        Live {
            bytes: Blueprint::draw(&mut [source]).bytes,
            files,
        }
    }

    /// For a volume that has not been measured.
    pub fn all_of(volume: &Volume) -> Live {
        Live {
            bytes: volume.length(),
            files: FileCount::default(),
        }
    }
}

/// Changes whenever the usage of an archive may have.
pub fn fingerprint(holdings: &Holdings) -> Id {
    let versions = holdings.protected().into_iter().map(|version| version.id);
    let volumes = holdings
        .in_role(Role::Serving)
        .map(|entry| entry.volume.origin());

    let sum = versions
        .chain(volumes)
        .fold(0, |sum, id| sum ^ u128::from_le_bytes(id.0));
    Id(sum.to_le_bytes())
}

/// A lone first version uses all of its own volumes. Mirrors are measured for their files.
pub fn needs_measuring(holdings: &Holdings) -> bool {
    let has_a_merge = holdings
        .volumes
        .values()
        .any(|entry| entry.volume.merged.is_some());
    holdings
        .kept()
        .last()
        .is_some_and(|newest| newest.adopted || newest.number > 1 || has_a_merge)
}
