//! The gate's judgement on the plain files of a mirror. Only this module can make the permit that it takes
//! to remove one.

use common::Version;
use proto::{PeerId, is_partial};

use crate::gate::Hearing;
use crate::holdings::VolumeEntry;

/// Allows files that a version no longer has to leave one mirror, once they are set aside.
#[must_use]
pub struct PrunePermit(PeerId);

/// Allows one file to be removed.
#[must_use]
pub struct FilePermit<'a>(&'a [u8]);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Objection {
    /// It has collapsed, or skipped paths.
    Incomplete,
    /// Another version has been stored since, or may have been.
    Overtaken,
    Unproven,
}

impl PrunePermit {
    pub fn node(&self) -> PeerId {
        self.0
    }

    /// For a path that an earlier adoption knew.
    pub fn for_file<'a>(&self, path: &'a [u8]) -> FilePermit<'a> {
        FilePermit(path)
    }
}

impl<'a> FilePermit<'a> {
    /// For what a write that was cut short has left.
    pub fn for_a_partial(path: &'a [u8]) -> Option<FilePermit<'a>> {
        is_partial(path).then_some(FilePermit(path))
    }

    pub fn path(&self) -> &'a [u8] {
        self.0
    }
}

impl Hearing<'_> {
    /// A version cannot be proven on a mirror before its files have replaced the older ones.
    pub fn may_replace(&self, version: &Version) -> Result<(), Objection> {
        let is_newest = self
            .holdings
            .kept()
            .last()
            .is_some_and(|newest| newest.id == version.id);
        if !version.supersedes {
            Err(Objection::Incomplete)
        } else if !is_newest || !self.holdings.unseen.is_empty() {
            Err(Objection::Overtaken)
        } else {
            Ok(())
        }
    }

    /// The `node` has just been listed.
    pub fn may_prune(&self, version: &Version, node: PeerId) -> Result<PrunePermit, Objection> {
        self.may_replace(version)?;

        let is_proven = |entry: &&VolumeEntry| match entry.volume.blocks_in_place() {
            0 => self.freshness.restores(entry),
            _ => entry.counting().any(|one| {
                one.replica.node == node && self.freshness.proves(one) && !one.evidence.damaged
            }),
        };
        let holders = self
            .holdings
            .all_holders(version)
            .ok_or(Objection::Unproven)?;
        holders
            .iter()
            .all(is_proven)
            .then_some(PrunePermit(node))
            .ok_or(Objection::Unproven)
    }
}

impl std::fmt::Display for Objection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Objection::Incomplete => "this version has collapsed or skipped paths",
            Objection::Overtaken => {
                "another version has been stored meanwhile, or is on no node that has answered"
            }
            Objection::Unproven => "this version is not proven there",
        })
    }
}
