//! A long index as pages, each of which is one section and one piece. A new version stores only the
//! pages that the one before does not have, and a restore of one path reads only those that it needs.
//!
//! The version's last volume is `HFI3`, the offset of the list, the new pages, and the list of all pages.

use std::borrow::Cow;

use common::{PageList, Result};
use por::Medium;
use proto::Id;
use serde::{Deserialize, Serialize};

use super::entry::{Entry, Index, Item, Skip, in_order, is_within};
use super::piece::{Piece, PieceHash, PieceKey};
use super::stored::{self, Section};
use crate::spool::{Spool, Spools};

const MAGIC: &[u8; 4] = b"HFI3";
const HEADER: u64 = 12;

/// Stands for the last volume in the list, which is written before that has an id.
const LAST_VOLUME: Id = Id([0; 16]);

/// An index that fits in the padding of one volume is stored whole, and leans on no earlier one.
const LONGEST_WHOLE: usize = 250 << 10;

/// A page ends after one path in so many, so that a new file moves no later boundary.
const ONE_IN: u64 = 512;

/// Bounds on the entries of a page, where each further piece counts as one more.
const LIGHTEST: usize = 128;
const HEAVIEST: usize = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Page {
    /// The path of its first entry. `None` if it has the skipped or left-out paths.
    first: Option<Vec<u8>>,
    pub piece: Piece,
}

/// Takes the entries of a new index in order.
pub struct Paginator {
    key: PieceKey,
    open: Vec<Entry>,
    weight: usize,
    pages: Vec<Page>,
    /// The last volume so far.
    new: Spool,
    length: u64,
    /// All of it in one, for as long as that is short.
    whole: Option<Vec<u8>>,
}

/// Gives the place of a page that an earlier version has.
pub type Finder<'a> = &'a dyn Fn(Piece) -> Option<Piece>;

/// The bytes of the last volume, and what else the version has to know.
pub struct Paginated {
    pub data: Spool,
    pub length: u64,
    pub list: Option<PageList>,
    /// The pages that lie in earlier volumes.
    pub reused: Vec<Piece>,
}

impl Paginator {
    pub fn new(key: &PieceKey, spools: &Spools) -> Result<Paginator> {
        let new = spools.create()?;
        new.write_at(0, MAGIC)?;

        Ok(Paginator {
            key: key.clone(),
            open: Vec::new(),
            weight: 0,
            pages: Vec::new(),
            new,
            length: HEADER,
            whole: Some(stored::MAGIC.to_vec()),
        })
    }

    pub fn push(&mut self, entry: Entry, find: Finder) -> Result<()> {
        let hash = self.hash(&entry.path);
        let is_a_boundary =
            u64::from(u16::from_le_bytes([hash[0], hash[1]])).is_multiple_of(ONE_IN);

        self.weight += entry.pieces().len().max(1);
        self.open.push(entry);
        if self.weight >= HEAVIEST || self.weight >= LIGHTEST && is_a_boundary {
            self.end_page(find)?;
        }
        Ok(())
    }

    fn hash(&self, bytes: &[u8]) -> [u8; 32] {
        self.key.hasher().update(bytes).finalize().into()
    }

    fn end_page(&mut self, find: Finder) -> Result<()> {
        let entries = std::mem::take(&mut self.open);
        self.weight = 0;

        match entries.first() {
            Some(first) => self.add(
                Some(first.path.clone()),
                &Section::Entries(Cow::Borrowed(&entries)),
                find,
            ),
            None => Ok(()),
        }
    }

    fn add(&mut self, first: Option<Vec<u8>>, section: &Section, find: Finder) -> Result<()> {
        let bytes = section.to_bytes();
        self.whole
            .take_if(|whole| whole.len() + bytes.len() > LONGEST_WHOLE);
        if let Some(whole) = &mut self.whole {
            whole.extend(&bytes);
        }

        let new = Piece {
            start: 0,
            length: bytes.len() as u64,
            volume: LAST_VOLUME,
            offset: self.length,
            hash: PieceHash::Keyed(self.hash(&bytes)),
        };
        let piece = find(new).unwrap_or(new);
        if piece == new {
            self.append(&bytes)?;
        }

        self.pages.push(Page { first, piece });
        Ok(())
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.new.write_at(self.length, bytes)?;
        self.length += bytes.len() as u64;
        Ok(())
    }

    pub fn finish(
        mut self,
        skipped: &[Skip],
        left_out: &[Vec<u8>],
        find: Finder,
    ) -> Result<Paginated> {
        self.end_page(find)?;

        // These are short as a rule, and not worth keeping an earlier volume for.
        self.add(None, &Section::Skipped(skipped.into()), &|_| None)?;
        self.add(None, &Section::LeftOut(left_out.into()), &|_| None)?;

        if let Some(mut whole) = self.whole.take() {
            whole.extend(Section::End.to_bytes());
            self.length = 0;
            self.append(&whole)?;
            return Ok(Paginated {
                data: self.new,
                length: self.length,
                list: None,
                reused: Vec::new(),
            });
        }

        let bytes = postcard::to_stdvec(&self.pages).expect("pages always serialize");
        let list = PageList {
            offset: self.length,
            length: bytes.len() as u64,
            hash: self.hash(&bytes),
        };
        self.new
            .write_at(MAGIC.len() as u64, &list.offset.to_le_bytes())?;
        self.append(&bytes)?;

        let pieces = self.pages.iter().map(|page| page.piece);
        Ok(Paginated {
            data: self.new,
            length: self.length,
            list: Some(list),
            reused: pieces.filter(|piece| piece.volume != LAST_VOLUME).collect(),
        })
    }
}

/// The list as a piece of the `last` volume.
pub fn piece_of(list: PageList, last: Id) -> Piece {
    Piece {
        start: 0,
        length: list.length,
        volume: last,
        offset: list.offset,
        hash: PieceHash::Keyed(list.hash),
    }
}

/// The list within all the bytes of a last volume, if that has one. An earlier release leaves its place out
/// of the version's record when it copies a manifest.
pub fn list_in(volume: &[u8]) -> Option<&[u8]> {
    let offset = u64::from_le_bytes(*volume.strip_prefix(MAGIC)?.first_chunk()?);
    volume.get(usize::try_from(offset).ok()?..)
}

/// `None` unless each page has a hash, and lies within reason.
pub fn decode_list(bytes: &[u8], last: Id) -> Option<Vec<Page>> {
    let mut pages: Vec<Page> = postcard::from_bytes(bytes).ok()?;
    for Page { piece, .. } in &mut pages {
        let is_plausible = (1..1 << 32).contains(&piece.length) && piece.offset < 1 << 40;
        if !is_plausible || !matches!(piece.hash, PieceHash::Keyed(_)) {
            return None;
        }
        if piece.volume == LAST_VOLUME {
            piece.volume = last;
        }
    }
    Some(pages)
}

/// The part of an index that one page has, unless its pieces make no sense.
pub fn decode_page(bytes: &[u8], volumes: &[Id]) -> Option<Index> {
    let mut part = Index::default();
    match postcard::from_bytes(bytes).ok()? {
        Section::Entries(entries) => part.entries = entries.into_owned(),
        Section::Skipped(skipped) => part.skipped = skipped.into_owned(),
        Section::LeftOut(paths) => part.left_out = paths.into_owned(),
        Section::End => return None,
    }
    stored::all_add_up(&part.entries, volumes).then_some(part)
}

/// Leaves out the pages that have no entry at or below `path`.
pub fn keep_pages_of(pages: &mut Vec<Page>, path: &[u8]) {
    let firsts = pages.iter().filter_map(|page| page.first.as_ref());
    let begins = firsts
        .take_while(|first| in_order(first, path).is_le())
        .last()
        .cloned();

    pages.retain(|page| {
        page.first
            .as_ref()
            .is_none_or(|first| Some(first) == begins.as_ref() || is_within(first, path))
    });
}

/// Makes an index of what those pages had at or below `path`. The folders above it are blank.
pub fn narrow(index: &mut Index, path: &[u8]) {
    if path.is_empty() {
        return;
    }
    index.entries.retain(|entry| is_within(&entry.path, path));

    let slashes = (0..path.len()).filter(|&at| path[at] == b'/');
    let above = std::iter::once(0).chain(slashes);
    index.entries.splice(
        0..0,
        above.map(|end| Entry::bare(path[..end].to_vec(), Item::Folder)),
    );
}
