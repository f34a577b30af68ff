//! A run of an archive's bytes that is coded as one piece.

use por::{Digest, Geometry, Scheme, Shape};
use proto::{Id, Target};
use serde::{Deserialize, Serialize};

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
