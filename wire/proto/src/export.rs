//! The files below an export, apart from any replica.

use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::id::Id;
use crate::mirror::{Mirror, is_plain};

const PARTIAL_START: &str = ".holdfast-";
const PARTIAL_END: &str = ".partial";

/// `NAME=PLACE`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Export {
    pub name: String,
    /// The text of a [`Place`](crate::Place), or on a node any path.
    pub place: String,
    /// Whether repairs and `adopt --sync` may write in it.
    pub writable: bool,
}

impl FromStr for Export {
    type Err = String;

    fn from_str(text: &str) -> Result<Export, String> {
        match text.trim().split_once('=') {
            Some((name, place)) if !name.is_empty() && !name.contains('/') && !place.is_empty() => {
                Ok(Export {
                    name: name.into(),
                    place: place.into(),
                    writable: false,
                })
            }
            _ => Err(
                "an export is NAME=PLACE, as in restic=/srv/mirror, with no slash in the name"
                    .into(),
            ),
        }
    }
}

/// A folder below an export.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MirrorFolder {
    pub export: String,
    pub folder: String,
    /// Nothing was ever known to be there, so an empty export is no sign of a disk that is away.
    pub may_be_new: bool,
}

/// A file of a [`MirrorFolder`], or a folder in it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MirrorFile {
    pub folder: MirrorFolder,
    pub path: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FileKind {
    File,
    Folder,
    /// Such as a link.
    Other,
}

/// What a listing says of one path.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileInfo {
    pub path: Vec<u8>,
    pub kind: FileKind,
    pub length: u64,
    /// In milliseconds since 1970, if it is known.
    pub modified: Option<i64>,
    pub mode: Option<u32>,
}

/// The next paths below a [`MirrorFolder`]. An empty page is the last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FolderPage {
    pub entries: Vec<FileInfo>,
    /// A bucket has none.
    pub has_folders: bool,
    pub is_writable: bool,
}

/// What becomes of a file that is in the way of a new one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum IfPresent {
    Fail,
    Replace,
}

/// Where a node has the data of an adopted replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Makeup {
    pub mirror: Mirror,
    /// The bytes of the volume that are kept beside its parity, whatever the files have.
    pub aside: Vec<Range<u64>>,
}

/// What an owner cannot see of a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Traits {
    /// It is a bucket with versions, where deleting frees nothing by itself.
    pub keeps_deleted: bool,
}

impl MirrorFolder {
    pub fn file(&self, path: &[u8]) -> MirrorFile {
        MirrorFile {
            folder: self.clone(),
            path: path.to_vec(),
        }
    }
}

impl FolderPage {
    pub fn is_valid(&self) -> bool {
        self.entries
            .iter()
            .all(|entry| is_plain(&entry.path) && entry.length < 1 << 62)
    }
}

impl Makeup {
    /// Whether all of these bytes of the volume are aside.
    pub fn has_aside(&self, bytes: &Range<u64>) -> bool {
        is_covered(&self.aside, bytes)
    }
}

/// Whether `ranges`, which are in order and do not touch, have all of `bytes`.
pub fn is_covered(ranges: &[Range<u64>], bytes: &Range<u64>) -> bool {
    let next = ranges.get(ranges.partition_point(|range| range.end < bytes.end));
    next.is_some_and(|range| range.start <= bytes.start)
}

/// What a file is called until it is whole.
pub fn partial_name() -> String {
    format!("{PARTIAL_START}{}{PARTIAL_END}", Id::random())
}

/// Whether a path ends in such a name.
pub fn is_partial(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    let id = std::str::from_utf8(name)
        .ok()
        .and_then(|name| name.strip_prefix(PARTIAL_START)?.strip_suffix(PARTIAL_END));
    id.is_some_and(|id| id.parse::<Id>().is_ok())
}
