//! One volume, or one share of it, on one node.

use por::{Digest, Resealing};
use proto::{Id, PeerId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    pub id: Id,
    pub volume: Id,
    pub node: PeerId,
    /// The replica that may be deleted once this one is certified.
    #[serde(default)]
    pub replaces: Option<Id>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub share: Option<Share>,
    /// Where its upload was resumed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub resealings: Vec<Resealing>,
}

/// Which share of a spread volume a replica holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub number: u8,
    pub hash: Digest,
}

impl Replica {
    pub fn share_number(&self) -> Option<u8> {
        self.share.map(|share| share.number)
    }
}
