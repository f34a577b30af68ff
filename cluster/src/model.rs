//! The records that the catalog and the manifests hold. They are stored as JSON; a new field
//! needs a default, so that older records still open.

use por::{Digest, Geometry, Scheme, Shape, Spreading};
use serde::{Deserialize, Serialize};
use snapshot::{Epsilon, Time};
use wire::{Id, PeerId, Target};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub(crate) id: PeerId,
    pub(crate) name: String,
    pub(crate) address: wire::Address,
    /// `None` makes the node a provider by itself.
    pub(crate) provider: Option<String>,
    #[serde(default)]
    pub(crate) draining: bool,
    /// The name was made up by `recover`, and gives way to one found in a manifest.
    #[serde(default)]
    pub(crate) nameless: bool,
    /// It has not been listed since `recover` or `node add`, so the view is partial.
    #[serde(default)]
    pub(crate) unsurveyed: bool,
    /// Replicas there that are unknown and have no readable manifest.
    #[serde(default)]
    pub(crate) unreadable: usize,
    #[serde(default)]
    pub(crate) contact: Contact,
    /// The evidence on which a replica here was last condemned. It outlives that replica, and
    /// keeps new ones away until it is acknowledged.
    #[serde(default)]
    pub(crate) condemned: Option<Condemnation>,
    /// It was given the marks up to this serial, and was listed afterwards.
    #[serde(default)]
    pub(crate) told: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Contact {
    pub(crate) last: Option<Time>,
    pub(crate) latency_ms: Option<f64>,
    pub(crate) free_bytes: Option<u64>,
    pub(crate) append_only: bool,
    /// Why the last attempt to reach it failed.
    pub(crate) trouble: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Condemnation {
    pub(crate) counts: por::Counts,
    pub(crate) epsilon: Option<Epsilon>,
}

impl Node {
    pub(crate) fn new(name: String, ticket: &wire::Ticket, provider: Option<String>) -> Node {
        Node {
            id: ticket.node,
            name,
            address: ticket.address.clone(),
            provider,
            draining: false,
            nameless: false,
            unsurveyed: false,
            unreadable: 0,
            contact: Contact::default(),
            condemned: None,
            told: 0,
        }
    }

    pub(crate) fn provider(&self) -> &str {
        self.provider.as_deref().unwrap_or(&self.name)
    }

    pub(crate) fn reachable(&self) -> bool {
        self.contact.trouble.is_none()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Volume {
    pub(crate) id: Id,
    pub(crate) archive: String,
    /// Counts up through all the archive's versions.
    pub(crate) number: u32,
    /// Of each replica, which for a spread volume is one share.
    pub(crate) geometry: Geometry,
    pub(crate) hash: Digest,
    pub(crate) scheme: Scheme,
    /// Replicas that are wanted.
    pub(crate) copies: u8,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) spread: Option<Spreading>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) adopted: Option<Adoption>,
    /// The volumes, as versions name them, whose bytes this one holds under a layout of its own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) stands_for: Vec<Original>,
    /// Of several that stand for the same volume, the highest is the newest.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(crate) generation: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

/// Where the bytes of a volume lie in one that stands for it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Original {
    pub(crate) volume: Id,
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
    /// As it was recorded when those bytes were first stored.
    pub(crate) hash: Digest,
}

/// Where the files of an adopted volume are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Adoption {
    /// The owner's own folder.
    pub(crate) source: String,
    pub(crate) mirrors: Vec<Site>,
}

/// A folder below one of a node's exports.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Site {
    pub(crate) node: PeerId,
    pub(crate) export: String,
    pub(crate) folder: String,
}

impl Adoption {
    pub(crate) fn site(&self, node: PeerId) -> Option<&Site> {
        self.mirrors.iter().find(|site| site.node == node)
    }
}

impl Volume {
    /// The volume that first had these bytes. Versions name that one, whichever serves now.
    pub(crate) fn original(&self) -> Original {
        let own =
            Original { volume: self.id, offset: 0, bytes: self.whole().bytes, hash: self.hash };
        self.stands_for.first().copied().unwrap_or(own)
    }

    pub(crate) fn origin(&self) -> Id {
        self.original().volume
    }

    /// The stored form allows for several volumes in one, which nothing here can read.
    pub(crate) fn stands_for_one_at_most(&self) -> bool {
        let Original { offset, bytes, .. } = self.original();
        self.stands_for.len() <= 1 && offset == 0 && bytes == self.whole().bytes
    }

    pub(crate) fn shape(&self) -> Shape {
        self.scheme.shape(self.geometry)
    }

    /// Of the volume's own bytes, coded as one piece.
    pub(crate) fn whole(&self) -> Geometry {
        self.spread.map_or(self.geometry, |spread| Geometry::new(spread.bytes))
    }

    /// The replicas that it takes to rebuild it.
    pub(crate) fn needed(&self) -> usize {
        self.spread.map_or(1, |spread| spread.needed.into())
    }

    /// What one replica adds to its node.
    pub(crate) fn stored_bytes(&self) -> u64 {
        let there_already = if self.adopted.is_some() { self.geometry.data_blocks() } else { 0 };
        self.shape().stored_bytes() - there_already * por::BLOCK as u64
    }

    /// How it is kept, in words.
    pub(crate) fn kind(&self) -> String {
        match (self.spread, self.copies) {
            _ if self.adopted.is_some() => "adopted".into(),
            (Some(spread), all) => format!("spread {}/{all}", spread.needed),
            (None, 1) => "1 copy".into(),
            (None, copies) => format!("{copies} copies"),
        }
    }

    /// How events name it.
    pub(crate) fn title(&self) -> String {
        format!("{:?} volume {}", self.archive, self.number)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Replica {
    pub(crate) id: Id,
    pub(crate) volume: Id,
    pub(crate) node: PeerId,
    /// The replica that may be deleted once this one is certified.
    #[serde(default)]
    pub(crate) replaces: Option<Id>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) share: Option<Share>,
}

/// Which share of a spread volume a replica holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Share {
    pub(crate) number: u8,
    pub(crate) hash: Digest,
}

impl Replica {
    pub(crate) fn share_number(&self) -> Option<u8> {
        self.share.map(|share| share.number)
    }
}

/// A replica with all that it takes to talk about it.
#[derive(Clone, Debug)]
pub(crate) struct Located {
    pub(crate) replica: Replica,
    pub(crate) volume: Volume,
    pub(crate) node: Node,
}

impl Located {
    pub(crate) fn target(&self) -> Target {
        Target { replica: self.replica.id, shape: self.volume.shape() }
    }

    /// Of the bytes that it holds.
    pub(crate) fn hash(&self) -> Digest {
        self.replica.share.map_or(self.volume.hash, |share| share.hash)
    }

    pub(crate) fn title(&self) -> String {
        format!("{} on {:?}", self.volume.title(), self.node.name)
    }
}
