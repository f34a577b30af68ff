//! What one `put` stored. These records are kept as JSON, in the catalog and in manifests; a new
//! field needs a default, so that older records still open.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use proto::{Id, PeerId};
use serde::{Deserialize, Serialize};
use snapshot::Time;

/// A file's permissions, owner and time of last change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Attributes {
    pub mode: u32,
    /// User and group. The stored form has each of these two as a pair.
    pub owner: (u32, u32),
    /// Seconds since 1970, and nanoseconds.
    pub modified: (i64, u32),
}

impl From<&Metadata> for Attributes {
    fn from(file: &Metadata) -> Attributes {
        Attributes {
            mode: file.mode() & 0o7777,
            owner: (file.uid(), file.gid()),
            modified: (file.mtime(), file.mtime_nsec() as u32),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Content {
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
pub struct Version {
    pub id: Id,
    pub archive: String,
    pub number: u32,
    /// Later than that of every version known when it was made, whatever the clock said.
    pub created: Time,
    pub bytes: u64,
    pub content: Content,
    pub volumes: Vec<Id>,
    /// It was made by `adopt`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub adopted: bool,
    /// Once all its replicas are certified, the versions before it go.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub supersedes: bool,
    /// Holdfast keeps its mirrors up to date, and its volumes may have bytes of files that are gone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub synced: bool,
    #[serde(default, skip_serializing_if = "Coverage::is_plain")]
    pub coverage: Coverage,
    /// The index of a file or a stream that is its volumes end to end, if that is short.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outline: Option<String>,
    /// It is no folder, but has an index in a volume as a folder does. Its `content` says folder, so
    /// that a release which knows no such thing stops at the index.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub single: Option<Single>,
    /// Where the list of its index's pages lies in its last volume, if that index has pages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pages: Option<PageList>,
    /// The nodes that it was told to choose from. Empty if any would do.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub on: Vec<PeerId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rhythm: Option<Rhythm>,
    /// How many of an adopted folder's files are empty, if they were counted. No volume covers those.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub empty_files: Option<u64>,
}

/// How often a new version is due.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rhythm {
    /// Zero once the user has ended it.
    pub every: Duration,
    /// By the clock, which `created` is not once that has been wrong.
    pub stored: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PageList {
    pub offset: u64,
    pub length: u64,
    /// As a piece.
    pub hash: [u8; 32],
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Single {
    File,
    Stream,
}

/// What a version lacks, and what later ones need in order to tell what they lack.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Coverage {
    pub shrink: Shrink,
    /// How many paths were skipped. The index lists them all.
    pub skipped: u64,
    /// The first few of them, for showing.
    pub first_skipped: Vec<String>,
    pub mounts: Vec<Mount>,
    /// The patterns that left paths out of an adoption.
    pub excluded: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Shrink {
    #[default]
    Unremarked,
    /// It had next to nothing of the version before, and the user had not said that it would.
    Collapsed,
    /// The user has accepted its size, whatever that is.
    Allowed,
}

/// A folder that was the root of another file system, and had something in it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mount {
    pub path: Vec<u8>,
    /// Of the files below it, when its disk was last there.
    pub bytes: u64,
    /// It counts as skipped until its disk is back.
    pub absent: bool,
}

impl Coverage {
    pub fn is_plain(&self) -> bool {
        *self == Coverage::default()
    }
}

impl Version {
    /// One that has nothing in it yet.
    pub fn blank(archive: &str, number: u32, created: Time) -> Version {
        Version {
            id: Id::random(),
            archive: archive.to_owned(),
            number,
            created,
            bytes: 0,
            content: Content::Stream,
            volumes: Vec::new(),
            adopted: false,
            supersedes: false,
            synced: false,
            coverage: Coverage::default(),
            outline: None,
            single: None,
            pages: None,
            on: Vec::new(),
            rhythm: None,
            empty_files: None,
        }
    }

    pub fn files(&self) -> u64 {
        match self.content {
            Content::Folder { files } => files,
            Content::File(_) | Content::Stream => 1,
        }
    }

    /// The volume that carries its record.
    pub fn head(&self) -> Id {
        self.volumes.last().copied().unwrap_or(self.id)
    }

    /// Orders versions from old to new.
    pub fn age(&self) -> (Time, Id) {
        (self.created, self.id)
    }

    pub fn is_folder(&self) -> bool {
        self.has_an_index_volume() && self.single.is_none()
    }

    pub fn has_an_index_volume(&self) -> bool {
        matches!(self.content, Content::Folder { .. })
    }

    pub fn is_collapsed(&self) -> bool {
        self.coverage.shrink == Shrink::Collapsed
    }

    /// What it lacks, as the rest of a sentence about it.
    pub fn lack(&self) -> Option<String> {
        const SHOWN: usize = 5;

        let Coverage {
            skipped,
            first_skipped,
            ..
        } = &self.coverage;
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

    /// Whether a new version is measured against this one, and builds on it. Not every release marked
    /// the empty versions that it stored.
    pub fn is_yardstick(&self) -> bool {
        match self.coverage.shrink {
            Shrink::Collapsed => false,
            Shrink::Allowed => true,
            Shrink::Unremarked => self.bytes > 0 || self.is_folder() && self.files() > 0,
        }
    }

    /// Whether it has lost all the files, or nine tenths of the bytes, of an `earlier` one.
    pub fn has_shrunk_from(&self, earlier: &Version) -> bool {
        let emptied = self.files() == 0 && earlier.files() > 0;
        emptied || self.bytes.saturating_mul(10) < earlier.bytes
    }
}
