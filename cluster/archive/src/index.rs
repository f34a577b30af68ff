//! The index of a folder: what is in it, and where each file's bytes lie.
//!
//! It is stored as a volume of its own: `HFI1`, then the entries in postcard. If paths were
//! skipped, `HFK1` and their list follow, where a reader that knows no such list never looks.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::Metadata;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use common::Attributes;
use proto::Member;
use serde::{Deserialize, Serialize};

const MAGIC: &[u8; 4] = b"HFI1";
const SKIPPED_MAGIC: &[u8; 4] = b"HFK1";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Index {
    pub entries: Vec<Entry>,
    pub skipped: Vec<Skip>,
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
    pub hash: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Names joined by `/`, byte for byte. The folder itself is the empty path.
    pub path: Vec<u8>,
    pub attributes: Attributes,
    pub item: Item,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Item {
    Folder,
    Link(Vec<u8>),
    File {
        /// The file is these, end to end.
        extents: Vec<Extent>,
        /// Of the contents, for a file that shares a volume with others.
        hash: Option<[u8; 32]>,
        /// Left out if the file had changed too lately for a further change to show in it.
        stamp: Option<Stamp>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    /// Counts through the version's list of volumes.
    pub volume: u32,
    pub offset: u64,
    pub length: u64,
}

/// What changes when a file is written or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    length: u64,
    inode: u64,
    modified: Moment,
    pub changed: Moment,
}

/// Since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Moment {
    pub seconds: i64,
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

impl Entry {
    /// The bytes of a file; zero for anything else.
    pub fn length(&self) -> u64 {
        match &self.item {
            Item::File { extents, .. } => extents.iter().map(|extent| extent.length).sum(),
            _ => 0,
        }
    }
}

impl Extent {
    /// Within its volume.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }
}

/// The extents of a file, each with where it begins in the file.
pub fn with_offsets(extents: &[Extent]) -> impl Iterator<Item = (u64, Extent)> {
    extents.iter().scan(0, |end, extent| {
        let start = *end;
        *end += extent.length;
        Some((start, *extent))
    })
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Whether `path` is `folder`, or lies below it.
pub fn is_within(path: &[u8], folder: &[u8]) -> bool {
    folder.is_empty() || matches!(path.strip_prefix(folder), Some([] | [b'/', ..]))
}

pub fn encode(index: &Index) -> Vec<u8> {
    let mut bytes =
        postcard::to_extend(&index.entries, MAGIC.to_vec()).expect("entries always serialize");
    if index.skipped.is_empty() {
        return bytes;
    }

    bytes.extend(SKIPPED_MAGIC);
    postcard::to_extend(&index.skipped, bytes).expect("skipped paths always serialize")
}

/// Reads an index, unless it could lead out of its folder.
pub fn decode(bytes: &[u8]) -> Option<Index> {
    let (entries, trailer) =
        postcard::take_from_bytes::<Vec<Entry>>(bytes.strip_prefix(MAGIC)?).ok()?;
    let skipped = match trailer.strip_prefix(SKIPPED_MAGIC) {
        Some(list) => postcard::from_bytes(list).ok()?,
        None => Vec::new(),
    };

    stays_inside(&entries).then_some(Index { entries, skipped })
}

/// Whether every name is plain and comes once, and every entry follows the folder that holds it.
fn stays_inside(entries: &[Entry]) -> bool {
    let Some((root, rest)) = entries.split_first() else {
        return false;
    };
    if !root.path.is_empty() || root.item != Item::Folder {
        return false;
    }

    let mut folders = HashSet::from([&b""[..]]);
    let mut seen = HashSet::new();
    for Entry { path, item, .. } in rest {
        let (parent, name) = match path.iter().rposition(|&byte| byte == b'/') {
            Some(0) => return false,
            Some(slash) => (&path[..slash], &path[slash + 1..]),
            None => (&b""[..], &path[..]),
        };

        let is_plain = !matches!(name, b"" | b"." | b"..") && !name.contains(&0);
        if !is_plain || !folders.contains(parent) || !seen.insert(path) {
            return false;
        }
        if *item == Item::Folder {
            folders.insert(path);
        }
    }
    true
}

/// The files that a volume is made of, in order.
pub struct Members {
    pub list: Vec<Member>,
    /// Of each that is a whole file.
    pub hashes: Vec<Option<[u8; 32]>>,
}

impl Members {
    /// Of the volume in this `slot` of a version's list.
    pub fn of(entries: &[Entry], slot: u32) -> Members {
        struct Found {
            place: u64,
            member: Member,
            hash: Option<[u8; 32]>,
        }

        let mut found = Vec::new();
        for entry in entries {
            let Item::File { extents, hash, .. } = &entry.item else {
                continue;
            };
            for (offset, extent) in with_offsets(extents).filter(|(_, one)| one.volume == slot) {
                let member = Member {
                    path: entry.path.clone(),
                    offset,
                    length: extent.length,
                    file_length: entry.length(),
                    mode: entry.attributes.mode,
                };
                found.push(Found {
                    place: extent.offset,
                    member,
                    hash: *hash,
                });
            }
        }

        found.sort_by_key(|one| one.place);
        let (list, hashes) = found.into_iter().map(|one| (one.member, one.hash)).unzip();
        Members { list, hashes }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Component;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn index(paths: &[(&[u8], Item)]) -> Index {
        let entry = |(path, item): (&[u8], Item)| Entry {
            path: path.to_vec(),
            attributes: Attributes::default(),
            item,
        };
        let all = [(&b""[..], Item::Folder)]
            .into_iter()
            .chain(paths.iter().cloned());
        Index {
            entries: all.map(entry).collect(),
            skipped: Vec::new(),
        }
    }

    #[test]
    fn skipped_paths_come_back_and_hide_from_a_reader_of_entries_alone() {
        let skip = Skip {
            path: b"db".into(),
            why: "busy".into(),
            last_stored: None,
        };
        let index = Index {
            skipped: vec![skip],
            ..index(&[(b"a", Item::Folder)])
        };
        let bytes = encode(&index);
        assert_eq!(
            postcard::from_bytes(&bytes[4..]).as_ref(),
            Ok(&index.entries)
        );
        assert_eq!(decode(&bytes), Some(index));
    }

    #[test]
    fn no_index_leads_out_of_its_folder() {
        let link = || Item::Link(b"/etc".to_vec());
        let good = index(&[(b"a", Item::Folder), (b"a/\xff\n", link())]);
        assert_eq!(decode(&encode(&good)), Some(good));
        let bad: [&[(&[u8], Item)]; 6] = [
            &[(b"..", Item::Folder)],
            &[(b"/x", link())],
            &[(b"a", Item::Folder), (b"a/../../x", link())],
            &[(b"a", link()), (b"a/passwd", link())],
            &[(b"a", link()), (b"a", Item::Folder), (b"a/passwd", link())],
            &[(b"", link())],
        ];
        assert!(
            bad.iter()
                .all(|paths| decode(&encode(&index(paths))).is_none())
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(5), ..Default::default() })]

        #[test]
        fn whatever_is_accepted_has_plain_names(paths in prop::collection::vec("[a./]{0,4}", 0..4)) {
            let entries = index(&Vec::from_iter(paths.iter().map(|path| (path.as_bytes(), Item::Folder))));
            for entry in decode(&encode(&entries)).unwrap_or_default().entries {
                prop_assert!(as_path(&entry.path).components().all(|part| matches!(part, Component::Normal(_))));
            }
        }
    }
}
