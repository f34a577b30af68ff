//! A run of an archive's bytes that is coded as one piece.

use por::{Digest, Geometry, Scheme, Shape};
use proto::{Id, PeerId, Target};
use serde::{Deserialize, Serialize};
use snapshot::Time;

use crate::keeping::{Keeping, Way};
use crate::node::Node;
use crate::replica::Replica;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    pub id: Id,
    pub archive: String,
    /// Counts up through all the archive's versions.
    pub number: u32,
    /// Of each replica, which for a spread volume is one share.
    pub geometry: Geometry,
    pub hash: Digest,
    pub scheme: Scheme,
    /// Replicas that are wanted.
    pub copies: u8,
    #[serde(flatten)]
    pub way: Way,
    /// The volumes, as versions name them, whose bytes this one holds under a layout of its own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stands_for: Vec<Original>,
    /// Of several that stand for the same volume, the highest is the newest.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub generation: u32,
    /// The zeros at its end, which hide its length from the nodes.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub padding: u32,
    /// It holds indexes, and no file's bytes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_index: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub merged: Option<Merger>,
}

/// New volumes are padded to a multiple of this.
pub const GRAIN: u64 = 256 << 10;

/// What a volume that was made of others is for. Its [`Map`](crate::map::Map) says where their bytes lie.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Merger {
    /// The volumes, as versions name them, of which it has a part. Sorted.
    pub names: Vec<Id>,
    /// The versions for which those parts are enough. Sorted.
    pub made_for: Vec<Id>,
    /// One more than the greatest among the volumes that it was made of.
    pub depth: u32,
    pub made: Time,
    /// Rotated disks that had those volumes, and were absent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub awaited: Vec<PeerId>,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

/// Where the bytes of a volume lie in one that stands for it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Original {
    pub volume: Id,
    pub offset: u64,
    pub bytes: u64,
    /// As it was recorded when those bytes were first stored.
    pub hash: Digest,
}

impl Volume {
    /// The volume that first had these bytes. Versions name that one, whichever serves now.
    pub fn original(&self) -> Original {
        let own = Original {
            volume: self.id,
            offset: 0,
            bytes: self.whole().bytes,
            hash: self.hash,
        };
        self.stands_for.first().copied().unwrap_or(own)
    }

    pub fn origin(&self) -> Id {
        self.original().volume
    }

    /// The stored form allows for several volumes in one, which nothing here can read.
    pub fn stands_for_one_at_most(&self) -> bool {
        let Original { offset, bytes, .. } = self.original();
        self.stands_for.len() <= 1 && offset == 0 && bytes == self.whole().bytes
    }

    /// The ids by which versions can name it, or a part of it.
    pub fn names(&self) -> impl Iterator<Item = Id> {
        let parts = self.merged.iter().flat_map(|merger| &merger.names);
        std::iter::once(self.origin()).chain(parts.copied())
    }

    pub fn has_name(&self, name: Id) -> bool {
        let has_a_part = |merger: &Merger| merger.names.binary_search(&name).is_ok();
        name == self.origin() || self.merged.as_ref().is_some_and(has_a_part)
    }

    /// The rotated disks that it is meant for, though they were absent when it was made.
    pub fn awaited(&self) -> &[PeerId] {
        self.merged.as_ref().map_or(&[], |merger| &merger.awaited)
    }

    /// How many merges its bytes have been through, at most.
    pub fn depth(&self) -> u32 {
        self.merged.as_ref().map_or(0, |merger| merger.depth)
    }

    /// Of its own bytes, without the padding.
    pub fn length(&self) -> u64 {
        self.whole().bytes.saturating_sub(self.padding.into())
    }

    pub fn shape(&self) -> Shape {
        self.scheme.shape(self.geometry)
    }

    pub fn keeping(&self) -> &dyn Keeping {
        self.way.keeping()
    }

    /// Of the volume's own bytes, coded as one piece.
    pub fn whole(&self) -> Geometry {
        self.keeping().whole(self.geometry)
    }

    /// The replicas that it takes to rebuild it.
    pub fn needed(&self) -> usize {
        self.keeping().needed()
    }

    /// The blocks at the start of each replica that were on its node already.
    pub fn blocks_in_place(&self) -> u64 {
        self.keeping().blocks_in_place(self.geometry)
    }

    /// What one replica adds to its node.
    pub fn stored_bytes(&self) -> u64 {
        self.shape().stored_bytes() - self.blocks_in_place() * por::BLOCK as u64
    }

    /// How it is kept, in words.
    pub fn kind(&self) -> String {
        self.keeping().describe(self.copies)
    }

    /// How events name it.
    pub fn title(&self) -> String {
        format!("{:?} volume {}", self.archive, self.number)
    }
}

/// A replica with all that it takes to talk about it.
#[derive(Clone, Debug)]
pub struct Located {
    pub replica: Replica,
    pub volume: Volume,
    pub node: Node,
}

impl Located {
    pub fn target(&self) -> Target {
        Target {
            replica: self.replica.id,
            shape: self.volume.shape(),
        }
    }

    /// Of the bytes that it holds.
    pub fn hash(&self) -> Digest {
        self.replica
            .share
            .map_or(self.volume.hash, |share| share.hash)
    }

    pub fn title(&self) -> String {
        format!("{} on {:?}", self.volume.title(), self.node.name)
    }
}
