//! The records that the catalog and the manifests hold. They are stored as JSON; a new field
//! needs a default, so that older records still open.

use por::{Digest, Geometry, Scheme, Shape};
use serde::{Deserialize, Serialize};
use snapshot::{Epsilon, Time};
use wire::{Id, PeerId, Target};

use crate::error::{Error, Result};

/// Refuses a name that could not be typed, shown or listed.
pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    let fault = if name.is_empty() || name.len() > 200 {
        "be 1 to 200 bytes long"
    } else if name != wire::text::printable(name) {
        "have no control characters"
    } else if name != name.trim() {
        "not begin or end with a space"
    } else if what == "node" && name.contains([',', ':']) {
        "have no comma and no colon"
    } else {
        return Ok(());
    };
    Err(Error::usage(format!("{name:?} cannot be the name of this {what}"))
        .hint(format!("a name must {fault}")))
}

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
    /// It may hold replicas that the catalog has never heard of.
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
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Contact {
    pub(crate) last: Option<Time>,
    pub(crate) latency_ms: Option<f64>,
    pub(crate) free_bytes: Option<u64>,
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
    pub(crate) geometry: Geometry,
    pub(crate) hash: Digest,
    pub(crate) scheme: Scheme,
    /// Replicas that are wanted.
    pub(crate) copies: u8,
}

impl Volume {
    pub(crate) fn shape(&self) -> Shape {
        self.scheme.shape(self.geometry)
    }

    /// How it is kept, in words.
    pub(crate) fn kind(&self) -> String {
        format!("{} {}", self.copies, if self.copies == 1 { "copy" } else { "copies" })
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

    pub(crate) fn title(&self) -> String {
        format!("{} on {:?}", self.volume.title(), self.node.name)
    }
}

/// A file's permissions, owner and time of last change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attributes {
    pub(crate) mode: u32,
    /// User and group.
    pub(crate) owner: (u32, u32),
    /// Seconds since 1970, and nanoseconds.
    pub(crate) modified: (i64, u32),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Content {
    /// The volumes, end to end.
    File(Attributes),
    Stream,
    /// The last volume is the index, which tells what lies where in the others.
    Folder {
        files: u64,
    },
}

/// What one `put` stored. The manifests of its last volume carry this record, so a version
/// exists on the nodes only once all of it does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub(crate) id: Id,
    pub(crate) archive: String,
    pub(crate) number: u32,
    /// Later than that of every version known when it was made, whatever the clock said.
    pub(crate) created: Time,
    pub(crate) bytes: u64,
    pub(crate) content: Content,
    pub(crate) volumes: Vec<Id>,
}
