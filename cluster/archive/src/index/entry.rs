//! What an index says of each path. These types are stored in postcard, so none may change.

use std::cmp::Ordering;
use std::ffi::OsStr;
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use common::Attributes;
use serde::{Deserialize, Serialize};

use super::piece::{Piece, PieceHash};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Index {
    /// The root comes first, and each folder before what it holds.
    pub entries: Vec<Entry>,
    pub skipped: Vec<Skip>,
    /// Of an adopted folder: the paths that were excluded, which its mirrors may have all the same.
    pub left_out: Vec<Vec<u8>>,
}

/// A path that should be in the version and is not, with all below it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Skip {
    pub path: Vec<u8>,
    /// In words, with the path.
    pub why: String,
    /// The file as it was last stored, so that rot is noticed on every later night too.
    pub last_stored: Option<Fingerprint>,
}

/// A file that has this stamp must have this hash.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub stamp: Stamp,
    pub hash: PieceHash,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Names joined by `/`, byte for byte. The root is the empty path.
    pub path: Vec<u8>,
    /// A stream has none.
    pub attributes: Option<Attributes>,
    /// By name, with the ACLs among them. `None` if they were not looked at.
    pub xattrs: Option<Vec<Xattr>>,
    /// If it has several names. Entries with the same inode and the same item are hard links.
    pub inode: Option<Inode>,
    pub item: Item,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Xattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

/// One file or folder, under whatever name or mount it is met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Inode {
    pub device: u64,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Item {
    Folder,
    Link(Vec<u8>),
    File(Contents),
    Special(Special),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Special {
    Pipe,
    CharacterDevice(Device),
    BlockDevice(Device),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    pub length: u64,
    /// In the file's order. What none of them covers is a hole.
    pub pieces: Vec<Piece>,
    /// It had holes, so zeros within its pieces are restored as holes too.
    pub is_sparse: bool,
    /// Left out if the file had changed too lately for a further change to show in it.
    pub stamp: Option<Stamp>,
}

/// What changes when a file is written or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    length: u64,
    inode: u64,
    modified: Moment,
    changed: Moment,
}

/// Since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Moment {
    seconds: i64,
    nanoseconds: i64,
}

impl From<&Metadata> for Stamp {
    fn from(file: &Metadata) -> Stamp {
        Stamp {
            length: file.len(),
            inode: file.ino(),
            modified: Moment {
                seconds: file.mtime(),
                nanoseconds: file.mtime_nsec(),
            },
            changed: Moment {
                seconds: file.ctime(),
                nanoseconds: file.ctime_nsec(),
            },
        }
    }
}

impl Stamp {
    /// Of a file that is elsewhere, if its time is known.
    pub fn of_listed(file: &proto::FileInfo) -> Option<Stamp> {
        let millis = file.modified?;
        let modified = Moment {
            seconds: millis.div_euclid(1000),
            nanoseconds: millis.rem_euclid(1000) * 1_000_000,
        };
        Some(Stamp {
            length: file.length,
            inode: 0,
            modified,
            changed: modified,
        })
    }
}

impl From<&Metadata> for Inode {
    fn from(file: &Metadata) -> Inode {
        Inode {
            device: file.dev(),
            number: file.ino(),
        }
    }
}

impl Special {
    /// `None` for a file, a folder, a link or a socket.
    pub(crate) fn of(file: &Metadata) -> Option<Special> {
        use rustix::fs::{FileType, major, minor};

        let device = Device {
            major: major(file.rdev()),
            minor: minor(file.rdev()),
        };
        match FileType::from_raw_mode(file.mode()) {
            FileType::Fifo => Some(Special::Pipe),
            FileType::CharacterDevice => Some(Special::CharacterDevice(device)),
            FileType::BlockDevice => Some(Special::BlockDevice(device)),
            _ => None,
        }
    }
}

impl Index {
    /// Adds the next part of the same index.
    pub fn extend(&mut self, part: Index) {
        self.entries.extend(part.entries);
        self.skipped.extend(part.skipped);
        self.left_out.extend(part.left_out);
    }
}

impl Entry {
    /// One with nothing but its path and its item.
    pub fn bare(path: Vec<u8>, item: Item) -> Entry {
        Entry {
            path,
            attributes: None,
            xattrs: None,
            inode: None,
            item,
        }
    }

    pub fn contents(&self) -> Option<&Contents> {
        match &self.item {
            Item::File(contents) => Some(contents),
            _ => None,
        }
    }

    /// The bytes of a file; zero for anything else.
    pub fn length(&self) -> u64 {
        self.contents().map_or(0, |contents| contents.length)
    }

    pub fn pieces(&self) -> &[Piece] {
        self.contents().map_or(&[], |contents| &contents.pieces)
    }
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Whether `path` is `folder`, or lies below it.
pub fn is_within(path: &[u8], folder: &[u8]) -> bool {
    folder.is_empty() || matches!(path.strip_prefix(folder), Some([] | [b'/', ..]))
}

/// The order of the entries in an index: by name within a folder, and each folder before what it holds.
pub fn in_order(a: &[u8], b: &[u8]) -> Ordering {
    let is_slash = |&byte: &u8| byte == b'/';
    a.split(is_slash).cmp(b.split(is_slash))
}
