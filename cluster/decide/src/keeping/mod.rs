//! The three ways in which a volume is kept, as far as decisions go.
//!
//! Each is a module that implements [`Keeping`]. The work that goes with it (place, read, mend and
//! replace) is in the module of the same name in `cluster::keeping`. Nothing else asks which way
//! it is.

mod copies;
mod interface;
mod mirrors;
mod shares;

pub use copies::Copies;
pub use interface::{Held, Keeping};
pub use mirrors::{Adoption, Site};
use por::Spreading;
use proto::PeerId;
use serde::{Deserialize, Serialize};

/// How one volume is kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredWay", into = "StoredWay")]
pub enum Way {
    Copies,
    Shares(Spreading),
    Mirrors(Adoption),
}

/// The fields that stand for a way in a volume's record.
#[derive(Default, Serialize, Deserialize)]
struct StoredWay {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    spread: Option<Spreading>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    adopted: Option<Adoption>,
}

impl Way {
    /// Shares of which `needed` restore a volume, whose length [`Way::for_data`] fills in.
    pub fn shares(needed: u8) -> Way {
        Way::Shares(Spreading { bytes: 0, needed })
    }

    pub fn keeping(&self) -> &dyn Keeping {
        match self {
            Way::Copies => &Copies,
            Way::Shares(spreading) => spreading,
            Way::Mirrors(adoption) => adoption,
        }
    }

    /// Where a node has the volume's files, if it is kept as mirrors.
    pub fn site(&self, node: PeerId) -> Option<&Site> {
        match self {
            Way::Mirrors(adoption) => adoption.site(node),
            Way::Copies | Way::Shares(_) => None,
        }
    }

    /// How many shares restore a volume, if it is kept as shares.
    pub fn shares_needed(&self) -> Option<u8> {
        match self {
            Way::Shares(spreading) => Some(spreading.needed),
            Way::Copies | Way::Mirrors(_) => None,
        }
    }

    /// For a volume with so many `bytes` of an archive that is kept in this way.
    pub fn for_data(&self, bytes: u64) -> Way {
        match self {
            Way::Shares(spreading) => Way::Shares(Spreading {
                bytes,
                ..*spreading
            }),
            Way::Copies | Way::Mirrors(_) => self.clone(),
        }
    }

    /// The same for a folder's index, which no mirror has.
    pub fn for_index(&self, bytes: u64) -> Way {
        match self {
            Way::Mirrors(_) => Way::Copies,
            Way::Copies | Way::Shares(_) => self.for_data(bytes),
        }
    }

    /// Notes that a replica's disk has moved to another node.
    pub fn follow_disk(&mut self, from: PeerId, to: PeerId) {
        if let Way::Mirrors(adoption) = self {
            adoption.follow_disk(from, to);
        }
    }
}

impl From<StoredWay> for Way {
    fn from(stored: StoredWay) -> Way {
        match (stored.adopted, stored.spread) {
            (Some(adoption), _) => Way::Mirrors(adoption),
            (None, Some(spreading)) => Way::Shares(spreading),
            (None, None) => Way::Copies,
        }
    }
}

impl From<Way> for StoredWay {
    fn from(way: Way) -> StoredWay {
        match way {
            Way::Copies => StoredWay::default(),
            Way::Shares(spreading) => StoredWay {
                spread: Some(spreading),
                adopted: None,
            },
            Way::Mirrors(adoption) => StoredWay {
                spread: None,
                adopted: Some(adoption),
            },
        }
    }
}
