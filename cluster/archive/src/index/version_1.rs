//! Reads an index of version 1: `HFI1`, then its entries in postcard. If paths were skipped, `HFK1`
//! and their list follow.

use common::Attributes;
use proto::Id;
use serde::Deserialize;

use super::entry::{Contents, Entry, Fingerprint, Index, Item, Skip, Stamp};
use super::piece::{Piece, PieceHash};

pub(super) const MAGIC: &[u8; 4] = b"HFI1";
const SKIPPED_MAGIC: &[u8; 4] = b"HFK1";

#[derive(Deserialize)]
struct OldEntry {
    path: Vec<u8>,
    attributes: Attributes,
    item: OldItem,
}

#[derive(Deserialize)]
enum OldItem {
    Folder,
    Link(Vec<u8>),
    File {
        /// The file is these, end to end.
        extents: Vec<Extent>,
        /// Of the contents, for a file that shares a volume with others.
        hash: Option<[u8; 32]>,
        stamp: Option<Stamp>,
    },
}

#[derive(Deserialize)]
struct Extent {
    /// Counts through the version's list of volumes.
    slot: u32,
    offset: u64,
    length: u64,
}

#[derive(Deserialize)]
struct OldSkip {
    path: Vec<u8>,
    why: String,
    last_stored: Option<OldFingerprint>,
}

#[derive(Deserialize)]
struct OldFingerprint {
    stamp: Stamp,
    hash: [u8; 32],
}

/// `body` follows the magic, and `volumes` are those of its version.
pub(super) fn decode(body: &[u8], volumes: &[Id]) -> Option<Index> {
    let (entries, trailer) = postcard::take_from_bytes::<Vec<OldEntry>>(body).ok()?;
    let skipped: Vec<OldSkip> = match trailer.strip_prefix(SKIPPED_MAGIC) {
        Some(list) => postcard::from_bytes(list).ok()?,
        None => Vec::new(),
    };

    let entries = entries.into_iter().map(|old| entry(old, volumes));
    Some(Index {
        entries: entries.collect::<Option<_>>()?,
        skipped: skipped.into_iter().map(skip).collect(),
        left_out: Vec::new(),
    })
}

fn entry(old: OldEntry, volumes: &[Id]) -> Option<Entry> {
    let item = match old.item {
        OldItem::Folder => Item::Folder,
        OldItem::Link(target) => Item::Link(target),
        OldItem::File {
            extents,
            hash,
            stamp,
        } => Item::File(Contents {
            stamp,
            ..contents(&extents, hash, volumes)?
        }),
    };
    Some(Entry {
        attributes: Some(old.attributes),
        ..Entry::bare(old.path, item)
    })
}

fn contents(extents: &[Extent], hash: Option<[u8; 32]>, volumes: &[Id]) -> Option<Contents> {
    let hash = match hash {
        Some(hash) if extents.len() == 1 => PieceHash::Plain(hash),
        _ => PieceHash::Absent,
    };

    let mut contents = Contents::default();
    for extent in extents.iter().filter(|extent| extent.length > 0) {
        contents.pieces.push(Piece {
            start: contents.length,
            length: extent.length,
            volume: *volumes.get(extent.slot as usize)?,
            offset: extent.offset,
            hash,
        });
        contents.length = contents.length.checked_add(extent.length)?;
    }
    Some(contents)
}

fn skip(old: OldSkip) -> Skip {
    let fingerprint = |OldFingerprint { stamp, hash }| Fingerprint {
        stamp,
        hash: PieceHash::Plain(hash),
    };
    Skip {
        path: old.path,
        why: old.why,
        last_stored: old.last_stored.map(fingerprint),
    }
}
