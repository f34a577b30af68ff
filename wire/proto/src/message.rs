//! The messages. Each request opens a stream of its own, and the replies come back on it.
//!
//! Variants are numbered by their order here, so new ones go at the end.

use std::fmt;

use por::Challenge;
use serde::{Deserialize, Serialize};

use crate::export::{IfPresent, MirrorFile, MirrorFolder};
use crate::id::{Id, Target};
use crate::pass::Pass;
use crate::text;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Answered by `Welcome`.
    Hello,
    /// Answered by `Listing`: the owner's finished replicas, in order, one page.
    List {
        after: Option<Id>,
    },
    /// Answered by `Done`; then every `Parcel` follows in order, and `Commit`.
    Upload(Target),
    /// The body is the next blocks and their tags.
    Parcel,
    /// The body is the manifest. `Done` says that the replica is durable.
    Commit,
    /// Answered by a `Parcel` for each `(first, count)`. Only patches numbered below `patches`
    /// apply, so what lies beneath a patch stays readable.
    Read {
        target: Target,
        ranges: Vec<(u32, u16)>,
        patches: u32,
    },
    /// Answered by `Done`, whose body is the answer.
    Challenge {
        target: Target,
        challenge: Challenge,
    },
    /// Answered by `Done`, whose body is that copy of the manifest.
    Manifest {
        replica: Id,
        copy: u8,
    },
    /// Answered by `Digests`: BLAKE3 of each copy of the manifest, keyed with `nonce`.
    ProveManifest {
        replica: Id,
        nonce: [u8; 32],
    },
    /// The body is one more copy of the manifest.
    AddManifest {
        replica: Id,
    },
    /// The body is each of `blocks` followed by its tag.
    Patch {
        target: Target,
        blocks: Vec<u32>,
    },
    Delete {
        replica: Id,
    },
    /// From a third party. It is answered as the owner's own request would be.
    AsGuest {
        pass: Pass,
        request: GuestRequest,
    },
    /// As `Upload`, for a replica whose data is on the node already. The body is its `Mirror`,
    /// and the parcels of its data blocks have only their tags.
    Adopt(Target),
    /// Answered by `Done`, whose body lists what is `Amiss` with an adopted replica.
    Inspect {
        replica: Id,
    },
    /// The body is bytes of an adopted volume, to be put back into the mirror's files.
    WriteBack {
        replica: Id,
        offset: u64,
    },
    /// Answered by `Listing`: the owner's sealed records, in order, one page. A node from before
    /// these last requests denies each of them as `Invalid`.
    Records {
        after: Option<Id>,
    },
    /// Answered by `Done`, whose body is the record.
    Record {
        record: Id,
    },
    /// The body is the record. One that is there already stays as it is.
    AddRecord {
        record: Id,
    },
    RemoveRecord {
        record: Id,
    },
    /// Answered by `Done`, whose body is a page of the files in an adopted replica's folder,
    /// whether or not they are its own. An empty page is the last.
    MirrorFiles {
        replica: Id,
        after: Vec<u8>,
    },
    /// As `Upload`, or as `Adopt` if it has a body, but what arrives is kept if the upload breaks off.
    /// `ProveHeld` follows any number of times, then `GoOn`, and then the parcels. A node from before
    /// this request denies it as `Invalid`.
    Resume(Target),
    /// Answered by `Digests`: BLAKE3 of each of the next parcels that were kept, keyed with `nonce`. An
    /// empty list says that no more were.
    ProveHeld {
        nonce: [u8; 32],
    },
    /// Drops what was kept from this block on. It begins one of the parcels that were proven last, or
    /// comes right after them.
    GoOn {
        from: u32,
    },
    /// Drops what was kept of an upload. It never touches a finished replica.
    Discard {
        replica: Id,
    },
    /// Answered by `Done`, whose body is the store's `Traits`. A node from before this request denies it,
    /// and each of those below, as `Invalid`.
    Traits,
    /// Answered by `Done`, whose body is a `FolderPage`.
    ListFolder {
        folder: MirrorFolder,
        after: Vec<u8>,
    },
    /// Answered by a `Done` for each MiB, with the bytes as its body. One that is short is the last.
    ReadFile {
        file: MirrorFile,
        offset: u64,
        length: u64,
    },
    /// Answered by `Done`; then `Parcel`s with its bytes follow, and `Commit`. It appears whole or not at all.
    WriteFile {
        file: MirrorFile,
        length: u64,
        mode: u32,
        if_present: IfPresent,
    },
    /// Or a folder, if that is empty. Removing what is not there succeeds.
    RemoveFile(MirrorFile),
    MakeFolder(MirrorFile),
    /// Answered by `Done`, whose body is the `Makeup` of an adopted replica.
    Makeup {
        replica: Id,
    },
    /// Copies bytes of an adopted volume from the mirror's files to a part of the replica. More than
    /// [`ASIDE`](crate::limits::ASIDE) bytes are `Invalid`, unless they are one file that the store can link.
    SetAside {
        replica: Id,
        offset: u64,
        length: u32,
    },
    /// The same with bytes that follow as for `WriteFile`.
    PutAside {
        replica: Id,
        offset: u64,
        length: u32,
    },
    /// Answered by `Done`, whose body is a `Checkup`. A node from before this request denies it as `Invalid`.
    Checkup,
}

impl Request {
    /// Whether further frames come on the stream that it opens.
    pub fn is_followed_by_more(&self) -> bool {
        matches!(
            self,
            Request::Upload(_)
                | Request::Adopt(_)
                | Request::Resume(_)
                | Request::WriteFile { .. }
                | Request::PutAside { .. }
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum GuestRequest {
    Challenge(Challenge),
    ProveManifest { nonce: [u8; 32] },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Denied(Denial),
    Welcome {
        free_bytes: Option<u64>,
        append_only: bool,
    },
    Listing(Vec<Id>),
    /// `missing` counts from the parcel's first block; those blocks are sent as zeros. `patches`
    /// is one more than the number of the newest patch that was applied.
    Parcel {
        missing: Vec<u16>,
        patches: u32,
    },
    Digests(Vec<[u8; 32]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// The node will not, and gives no cause.
    Refused,
    /// The replica, or the part of it, is gone.
    Missing,
    /// The node's disk is absent or hung. This says nothing about the data.
    Unavailable,
    /// The node is at one of its limits; try again.
    Busy,
    /// The disk or the quota is full.
    Full,
    AppendOnly,
    /// The request is malformed, or past a limit.
    Invalid,
    /// The export may not be written.
    ReadOnly,
}

const FORBIDDEN: &str = "permission denied on ";

/// A node's "no".
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Denial {
    pub reason: Reason,
    /// The node's own words. They are shown only through `Display`, which defuses them.
    detail: String,
}

impl Denial {
    pub fn new(reason: Reason, detail: impl fmt::Display) -> Denial {
        Denial {
            reason,
            detail: detail.to_string(),
        }
    }

    /// The node has no right to use `what`. A reason of its own would be garbled to an older owner.
    pub fn forbidden(what: impl fmt::Display) -> Denial {
        Denial::new(Reason::Unavailable, format!("{FORBIDDEN}{what}"))
    }

    pub fn is_forbidden(&self) -> bool {
        self.reason == Reason::Unavailable && self.detail.starts_with(FORBIDDEN)
    }
}

impl From<Reason> for Denial {
    fn from(reason: Reason) -> Denial {
        Denial::new(reason, "")
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let summary = match self.reason {
            Reason::Refused => "refused",
            Reason::Missing => "says the data is missing",
            Reason::Unavailable if self.is_forbidden() => "may not read or write its files",
            Reason::Unavailable => "says its storage is unavailable",
            Reason::Busy => "is busy",
            Reason::Full => "is full",
            Reason::AppendOnly => "is append-only",
            Reason::ReadOnly => "exports the mirror read-only",
            Reason::Invalid => "rejected the request",
        };
        f.write_str(summary)?;

        let detail: String = self.detail.chars().take(200).collect();
        if !detail.is_empty() {
            write!(f, " ({})", text::printable(&detail))?;
        }
        Ok(())
    }
}
