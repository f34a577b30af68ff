//! An index as bytes: `HFI2`, and then sections in postcard, each of which stands by itself.

use std::borrow::Cow;
use std::collections::HashSet;

use common::{Content, Error, FleetFault, Result, Version};
use data_encoding::BASE64;
use proto::Id;
use serde::{Deserialize, Serialize};

use super::entry::{Contents, Entry, Index, Item, Skip};
use super::piece::{Piece, PieceHash};
use super::version_1;

pub(super) const MAGIC: &[u8; 4] = b"HFI2";
/// Entries in a section.
const PAGE: usize = 1024;

/// A reader refuses an index with a kind of section that it does not know, so new ones go at the end.
#[derive(Serialize, Deserialize)]
pub(super) enum Section<'a> {
    Entries(Cow<'a, [Entry]>),
    Skipped(Cow<'a, [Skip]>),
    LeftOut(Cow<'a, [Vec<u8>]>),
    /// Whatever follows is padding.
    End,
}

impl Section<'_> {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("sections always serialize")
    }
}

pub fn encode(index: &Index) -> Vec<u8> {
    let pages = index
        .entries
        .chunks(PAGE)
        .map(|page| Section::Entries(page.into()));
    let rest = [
        Section::Skipped(index.skipped[..].into()),
        Section::LeftOut(index.left_out[..].into()),
        Section::End,
    ];

    let mut bytes = MAGIC.to_vec();
    for section in pages.chain(rest) {
        bytes = postcard::to_extend(&section, bytes).expect("sections always serialize");
    }
    bytes
}

/// Reads the index of a version with these `volumes`, unless it could lead out of its folder or its
/// pieces make no sense.
pub fn decode(bytes: &[u8], volumes: &[Id]) -> Option<Index> {
    let index = match bytes.strip_prefix(version_1::MAGIC) {
        Some(body) => version_1::decode(body, volumes)?,
        None => decode_sections(bytes.strip_prefix(MAGIC)?)?,
    };

    is_sound(&index, volumes).then_some(index)
}

/// Whether an index stays inside its folder, and its pieces make sense and lie in these `volumes`.
pub fn is_sound(index: &Index, volumes: &[Id]) -> bool {
    stays_inside(&index.entries) && all_add_up(&index.entries, volumes)
}

pub(super) fn all_add_up(entries: &[Entry], volumes: &[Id]) -> bool {
    let volumes: HashSet<&Id> = volumes.iter().collect();
    entries
        .iter()
        .filter_map(Entry::contents)
        .all(|file| adds_up(file, &volumes))
}

fn decode_sections(mut rest: &[u8]) -> Option<Index> {
    let mut index = Index::default();
    loop {
        let (section, after) = postcard::take_from_bytes(rest).ok()?;
        rest = after;

        match section {
            Section::Entries(page) => index.entries.extend(page.into_owned()),
            Section::Skipped(skipped) => index.skipped.extend(skipped.into_owned()),
            Section::LeftOut(paths) => index.left_out.extend(paths.into_owned()),
            Section::End => return Some(index),
        }
    }
}

/// Whether the pieces follow each other within the file, and lie in these `volumes`.
fn adds_up(contents: &Contents, volumes: &HashSet<&Id>) -> bool {
    const MOST: u64 = i64::MAX as u64;

    let mut end = 0;
    for piece in &contents.pieces {
        let is_in_range = piece.start.max(piece.offset).max(piece.length) <= MOST;
        if !is_in_range
            || piece.start < end
            || piece.length == 0
            || !volumes.contains(&piece.volume)
        {
            return false;
        }
        end = piece.start + piece.length;
    }
    end <= contents.length && contents.length <= MOST
}

/// Whether every name is plain and comes once, and every entry follows the folder that holds it.
fn stays_inside(entries: &[Entry]) -> bool {
    let Some((root, rest)) = entries.split_first() else {
        return false;
    };
    if !root.path.is_empty() || root.item != Item::Folder && !rest.is_empty() {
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

/// The form in which a version's own record carries a short index.
pub fn outline(index: &Index) -> String {
    BASE64.encode(&encode(index))
}

/// The index of a file or a stream that is its volumes end to end. Where its version has no outline,
/// it follows from the `length` of each volume.
pub fn of_a_plain_file(version: &Version, length: impl Fn(Id) -> Result<u64>) -> Result<Index> {
    let outlined = version
        .outline
        .as_ref()
        .and_then(|text| BASE64.decode(text.as_bytes()).ok());
    if let Some(index) = outlined.and_then(|bytes| decode(&bytes, &version.volumes)) {
        return Ok(index);
    }

    let mut contents = Contents::default();
    let mut unknown = None;
    for &volume in &version.volumes {
        match length(volume) {
            // An empty one only carries the version.
            Ok(0) => {}
            Ok(length) => {
                let start = contents.length;
                contents.pieces.push(Piece {
                    start,
                    length,
                    volume,
                    offset: 0,
                    hash: PieceHash::Absent,
                });
                contents.length += length;
            }
            Err(error) => unknown = Some(error),
        }
    }
    // A release that knows neither outlines nor padding leaves both out when it copies a manifest.
    let padding = contents.length.saturating_sub(version.bytes);
    if let Some(last) = contents
        .pieces
        .last_mut()
        .filter(|last| unknown.is_none() && padding < last.length)
    {
        last.length -= padding;
        contents.length -= padding;
    }

    if contents.length != version.bytes {
        return Err(unknown.unwrap_or_else(|| {
            let message = format!("the volumes of {:?} do not add up to it", version.archive);
            Error::new(FleetFault::OutOfSight, message)
                .hint("bring the missing nodes back, and run `holdfast audit`")
        }));
    }

    let mut root = Entry::bare(Vec::new(), Item::File(contents));
    if let Content::File(attributes) = version.content {
        root.attributes = Some(attributes);
    }
    Ok(Index {
        entries: vec![root],
        ..Index::default()
    })
}

#[cfg(test)]
mod tests {
    use std::path::Component;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::index::as_path;

    const VOLUME: Id = Id([1; 16]);

    fn index(paths: &[(&[u8], Item)]) -> Index {
        let all = [(&b""[..], Item::Folder)]
            .into_iter()
            .chain(paths.iter().cloned());
        let entries = all
            .map(|(path, item)| Entry::bare(path.to_vec(), item))
            .collect();
        Index {
            entries,
            ..Index::default()
        }
    }

    fn reread(index: &Index) -> Option<Index> {
        decode(&encode(index), &[VOLUME])
    }

    #[test]
    fn an_index_of_many_pages_comes_back_whole_or_not_at_all() {
        let mut index = index(&[]);
        let names = (0..2 * PAGE).map(|number| number.to_string().into_bytes());
        index
            .entries
            .extend(names.map(|name| Entry::bare(name, Item::Folder)));
        index.skipped.push(Skip {
            path: b"db".into(),
            why: "busy".into(),
            last_stored: None,
        });
        assert_eq!(reread(&index).as_ref(), Some(&index));

        let bytes = encode(&index);
        assert_eq!(decode(&bytes[..bytes.len() - 1], &[]), None);
    }

    #[test]
    fn no_index_leads_out_of_its_folder() {
        let link = || Item::Link(b"/etc".to_vec());
        let good = index(&[(b"a", Item::Folder), (b"a/\xff\n", link())]);
        assert_eq!(reread(&good), Some(good));

        let bad: [&[(&[u8], Item)]; 6] = [
            &[(b"..", Item::Folder)],
            &[(b"/x", link())],
            &[(b"a", Item::Folder), (b"a/../../x", link())],
            &[(b"a", link()), (b"a/passwd", link())],
            &[(b"a", link()), (b"a", Item::Folder), (b"a/passwd", link())],
            &[(b"", link())],
        ];
        assert!(bad.iter().all(|paths| reread(&index(paths)).is_none()));
    }

    #[test]
    fn pieces_that_overlap_overflow_or_lie_in_no_volume_of_the_version_are_refused() {
        let good = Piece {
            start: 0,
            length: 5,
            volume: VOLUME,
            offset: 0,
            hash: PieceHash::Absent,
        };
        let is_accepted = |pieces: &[Piece]| {
            let contents = Contents {
                length: 10,
                pieces: pieces.to_vec(),
                ..Contents::default()
            };
            reread(&index(&[(b"a", Item::File(contents))])).is_some()
        };

        assert!(is_accepted(&[good, Piece { start: 5, ..good }]));
        assert!(!is_accepted(&[good, Piece { start: 4, ..good }]));
        assert!(!is_accepted(&[Piece { start: 6, ..good }]));
        assert!(!is_accepted(&[Piece {
            offset: u64::MAX,
            ..good
        }]));
        assert!(!is_accepted(&[Piece {
            volume: Id([2; 16]),
            ..good
        }]));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(5), ..Default::default() })]

        #[test]
        fn whatever_is_accepted_has_plain_names(paths in prop::collection::vec("[a./]{0,4}", 0..4)) {
            let entries = index(&Vec::from_iter(paths.iter().map(|path| (path.as_bytes(), Item::Folder))));
            for entry in reread(&entries).unwrap_or_default().entries {
                prop_assert!(as_path(&entry.path).components().all(|part| matches!(part, Component::Normal(_))));
            }
        }
    }
}
