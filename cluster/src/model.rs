//! The records that the catalog and the manifests hold. They are stored as JSON; a new field
//! needs a default, so that older records still open.

use por::{Digest, Geometry, Scheme, Shape, Spreading};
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
    /// It was made by `adopt`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) adopted: bool,
    /// Once all its replicas are certified, the versions before it go.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) supersedes: bool,
    #[serde(default, skip_serializing_if = "Coverage::is_plain")]
    pub(crate) coverage: Coverage,
}

/// What a version lacks, and what later ones need in order to tell what they lack.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Coverage {
    pub(crate) shrink: Shrink,
    /// How many paths were skipped. The index lists them all.
    pub(crate) skipped: u64,
    /// The first few of them, for showing.
    pub(crate) first_skipped: Vec<String>,
    pub(crate) mounts: Vec<Mount>,
    /// The patterns that left paths out of an adoption.
    pub(crate) excluded: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Shrink {
    #[default]
    Unremarked,
    /// It had next to nothing of the version before, and the user had not said that it would.
    Collapsed,
    /// The user has accepted its size, whatever that is.
    Allowed,
}

/// A folder that was the root of another file system, and had something in it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mount {
    pub(crate) path: Vec<u8>,
    /// Of the files below it, when its disk was last there.
    pub(crate) bytes: u64,
    /// It counts as skipped until its disk is back.
    pub(crate) absent: bool,
}

impl Coverage {
    pub(crate) fn is_plain(&self) -> bool {
        *self == Coverage::default()
    }
}

impl Version {
    pub(crate) fn files(&self) -> u64 {
        match self.content {
            Content::Folder { files } => files,
            Content::File(_) | Content::Stream => 1,
        }
    }

    /// The volume that carries its record.
    pub(crate) fn head(&self) -> Id {
        self.volumes.last().copied().unwrap_or(self.id)
    }

    /// Orders versions from old to new.
    pub(crate) fn age(&self) -> (Time, Id) {
        (self.created, self.id)
    }

    pub(crate) fn is_folder(&self) -> bool {
        matches!(self.content, Content::Folder { .. })
    }

    pub(crate) fn is_collapsed(&self) -> bool {
        self.coverage.shrink == Shrink::Collapsed
    }

    /// What it lacks, as the rest of a sentence about it.
    pub(crate) fn lack(&self) -> Option<String> {
        const SHOWN: usize = 5;
        let Coverage { skipped, first_skipped, .. } = &self.coverage;
        let named = &first_skipped[..first_skipped.len().min(SHOWN)];
        let paths = match skipped.saturating_sub(named.len() as u64) {
            0 => named.join(", "),
            more => format!("{} and {more} more paths", named.join(", ")),
        };

        let collapse = "has collapsed: it has no files, or under a tenth of the bytes before";
        match (self.is_collapsed(), *skipped > 0) {
            (false, false) => None,
            (true, false) => Some(collapse.into()),
            (false, true) => Some(format!("lacks what had to be skipped: {paths}")),
            (true, true) => Some(format!("{collapse}, and skipped {paths}")),
        }
    }

    /// Whether it has lost all the files, or nine tenths of the bytes, of an `earlier` one.
    pub(crate) fn has_shrunk_from(&self, earlier: &Version) -> bool {
        let emptied = self.files() == 0 && earlier.files() > 0;
        emptied || self.bytes.saturating_mul(10) < earlier.bytes
    }
}
