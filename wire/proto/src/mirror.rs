//! Where the data of an adopted replica lies: in files that were on the node already.

use std::ops::Range;

use serde::{Deserialize, Serialize};

const MAGIC: &[u8; 4] = b"HFS1";

/// The volume is its members, end to end.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mirror {
    pub export: String,
    /// The mirrored folder's path below the export.
    pub folder: String,
    pub members: Vec<Member>,
}

/// A file, or a piece of a large one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// From the mirrored folder.
    pub path: Vec<u8>,
    pub offset: u64,
    pub length: u64,
    pub file_length: u64,
    pub mode: u32,
}

/// Whether a path is names joined by `/`, with no way up or to the root.
#[must_use]
pub fn is_plain(path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/')
        .all(|name| !matches!(name, b"" | b"." | b"..") && !name.contains(&0))
}

impl Member {
    fn is_valid(&self) -> bool {
        let end = self.offset.checked_add(self.length);
        let is_within_file = end.is_some_and(|end| end <= self.file_length);

        is_plain(&self.path)
            && is_within_file
            && self.length <= por::Geometry::MAX_BYTES
            && self.file_length < 1 << 62
    }
}

impl Mirror {
    /// Each member, with its bytes in the volume.
    pub fn placed(&self) -> impl Iterator<Item = (&Member, Range<u64>)> {
        self.members.iter().scan(0, |end, member| {
            let start = *end;
            *end += member.length;
            Some((member, start..*end))
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_extend(self, MAGIC.to_vec()).expect("a mirror always serializes")
    }

    /// `None` unless every path is plain and every length is one that a volume could have.
    pub fn from_bytes(bytes: &[u8]) -> Option<Mirror> {
        let mirror: Mirror = postcard::from_bytes(bytes.strip_prefix(MAGIC)?).ok()?;

        let folder_is_valid = mirror.folder.is_empty() || is_plain(mirror.folder.as_bytes());
        let is_valid = folder_is_valid && mirror.members.iter().all(Member::is_valid);
        is_valid.then_some(mirror)
    }
}

/// A member whose file is absent, or has another length.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Amiss {
    pub member: Member,
    pub found_length: Option<u64>,
}

impl Amiss {
    pub fn list_to_bytes(list: &[Amiss]) -> Vec<u8> {
        postcard::to_extend(list, Vec::new()).expect("a list always serializes")
    }

    /// `None` unless every path is plain.
    pub fn list_from_bytes(bytes: &[u8]) -> Option<Vec<Amiss>> {
        let list: Vec<Amiss> = postcard::from_bytes(bytes).ok()?;
        let is_valid = list.iter().all(|amiss| is_plain(&amiss.member.path));
        is_valid.then_some(list)
    }
}

/// Paths of files below a mirrored folder, in order, name by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FilePage(pub Vec<Vec<u8>>);

impl FilePage {
    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_extend(self, Vec::new()).expect("a list always serializes")
    }

    /// `None` unless every path is plain.
    pub fn from_bytes(bytes: &[u8]) -> Option<FilePage> {
        let page: FilePage = postcard::from_bytes(bytes).ok()?;
        page.0.iter().all(|path| is_plain(path)).then_some(page)
    }
}
