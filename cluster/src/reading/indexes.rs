//! Reads the index of a version, wherever that lies.

use std::collections::HashSet;
use std::io::{self, Write};

use archive::index;
use archive::index::{Contents, Index, Piece, PieceHash, footprint, paged};
use archive::restoring::write_to_stream;
use common::{Error, FleetFault, Footprint, Result, Version};
use decide::ladder::Method;
use por::{Medium, Memory};
use wire::{Id, PeerId};

use super::locator::{Choice, Locator};
use super::room::Room;
use super::source::NodeSource;
use crate::keeping::Work;
use crate::transfer::hashing::has_its_hash;

/// Pages of more bytes than this wait in the spool.
const MOST_IN_MEMORY: u64 = 32 << 20;

/// An index, whose pieces are as its version names them.
pub(crate) struct Fetched {
    pub(crate) index: Index,
    /// Of the index too.
    pub(crate) footprint: Footprint,
    /// The hardest work that it took.
    pub(crate) method: Method,
}

/// What is known once all of an index has been read.
pub(crate) struct Read {
    pub(crate) footprint: Footprint,
    /// Where its pages lie, as its version names that.
    pub(crate) pages: Vec<Piece>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Wanted<'a> {
    /// What is not at or below it may be left out.
    pub(crate) path: &'a [u8],
    /// The only node that may be used.
    pub(crate) only: Option<PeerId>,
}

/// Is given the parts of an index in order.
pub(crate) type Take<'a> = &'a mut dyn FnMut(Index) -> Result<()>;

struct IndexReader<'a> {
    work: Work<'a>,
    version: &'a Version,
    wanted: Wanted<'a>,
    locator: Locator,
    footprint: Footprint,
    pages: Vec<Piece>,
    method: Method,
}

/// Writes to a medium from its start.
struct Appending<'a> {
    medium: &'a dyn Medium,
    length: u64,
}

pub(crate) fn fetch_index(work: Work, version: &Version, wanted: Wanted) -> Result<Fetched> {
    let mut index = Index::default();
    let mut reader = IndexReader::new(work, version, wanted)?;
    reader.read(&mut |part| {
        index.extend(part);
        Ok(())
    })?;

    if !reader.pages.is_empty() {
        paged::narrow(&mut index, wanted.path);
        if !index::is_sound(&index, &version.volumes) {
            return Err(unreadable(version));
        }
    }
    Ok(Fetched {
        index,
        footprint: reader.footprint,
        method: reader.method,
    })
}

/// Never has more than one page of a long index in memory.
pub(crate) fn read_in_parts(work: Work, version: &Version, take: Take) -> Result<Read> {
    let mut reader = IndexReader::new(work, version, Wanted::default())?;
    reader.read(take)?;
    Ok(Read {
        footprint: reader.footprint,
        pages: reader.pages,
    })
}

fn unreadable(version: &Version) -> Error {
    Error::refused(format!("cannot read the index of {:?}", version.archive))
        .hint("a later version of holdfast may have written it")
}

impl<'a> IndexReader<'a> {
    fn new(work: Work<'a>, version: &'a Version, wanted: Wanted<'a>) -> Result<IndexReader<'a>> {
        let choice = Choice::Readable {
            only: wanted.only,
            failed: &HashSet::new(),
        };
        Ok(IndexReader {
            work,
            version,
            wanted,
            locator: Locator::new(&work.transfers.catalog, version, choice)?,
            footprint: Footprint::default(),
            pages: Vec::new(),
            method: Method::Download,
        })
    }

    fn read(&mut self, take: Take) -> Result<()> {
        let version = self.version;
        if let Some(list) = version.pages {
            self.footprint
                .of(version.head())
                .add(0..list.offset.saturating_add(list.length));
            let list = self.read_piece(paged::piece_of(list, version.head()))?;
            self.read_pages(&list, take)?;
        } else if version.has_an_index_volume() {
            self.read_head(take)?;
        } else {
            let index = self.read_outline()?;
            self.give(index, take)?;
        }

        self.footprint.0.remove(&version.id);
        for &name in &version.volumes {
            self.footprint.of(name);
        }
        self.footprint.tidy();
        Ok(())
    }

    /// The pages come volume by volume, and are then taken in their own order.
    fn read_pages(&mut self, list: &[u8], take: Take) -> Result<()> {
        let version = self.version;

        let mut pages =
            paged::decode_list(list, version.head()).ok_or_else(|| unreadable(version))?;
        paged::keep_pages_of(&mut pages, self.wanted.path);
        self.pages = pages.iter().map(|page| page.piece).collect();

        let mut pieces = Vec::new();
        for page in &self.pages {
            footprint::add_piece(&mut self.footprint, page);
            pieces.extend(self.locator.look_up(*page));
        }
        let contents = end_to_end(&mut pieces);

        let medium: Box<dyn Medium> = if contents.length <= MOST_IN_MEMORY {
            Box::new(Memory::default())
        } else {
            Box::new(self.work.transfers.spools.create()?)
        };
        self.fetch(
            &contents,
            &mut Appending {
                medium: &*medium,
                length: 0,
            },
        )?;

        for piece in pieces {
            let mut bytes = vec![0; piece.length as usize];
            medium.read_at(piece.start, &mut bytes)?;
            let part =
                paged::decode_page(&bytes, &version.volumes).ok_or_else(|| unreadable(version))?;

            self.give(part, take)?;
        }
        Ok(())
    }

    fn give(&mut self, part: Index, take: Take) -> Result<()> {
        footprint::add_entries(&mut self.footprint, &part.entries);
        take(part)
    }

    fn read_head(&mut self, take: Take) -> Result<()> {
        let version = self.version;
        let bytes = self.check_against_the_original(version.head())?;
        if let Some(list) = paged::list_in(&bytes) {
            return self.read_pages(list, take);
        }

        let index = index::decode(&bytes, &version.volumes).ok_or_else(|| unreadable(version))?;
        self.give(index, take)
    }

    fn read_outline(&mut self) -> Result<Index> {
        let mut version = self.version.clone();
        if version.outline.is_none() && self.locator.is_merged(version.id) {
            version.outline = String::from_utf8(self.read_whole(version.id)?).ok();
        }
        index::of_a_plain_file(&version, |name| self.locator.length(name))
    }

    /// Reads a volume whole. If it comes out of a merged one, the original has the last word.
    fn check_against_the_original(&mut self, name: Id) -> Result<Vec<u8>> {
        let transfers = self.work.transfers;
        let bytes = self.read_whole(name)?;
        let original = transfers.catalog.read(|tx| tx.volume(name))?;
        let Some(original) = original.filter(|_| self.locator.is_merged(name)) else {
            return Ok(bytes);
        };

        let data = Memory::new(bytes);
        if !has_its_hash(&transfers.keys, &original, &data)? {
            let message = format!(
                "what was said to stand for {} has other bytes",
                original.title()
            );
            return Err(
                Error::new(FleetFault::Damage, message).hint("someone else may have the key")
            );
        }
        Ok(data.into_bytes())
    }

    fn read_whole(&mut self, name: Id) -> Result<Vec<u8>> {
        let length = self.locator.length(name)?;
        self.read_piece(Piece {
            start: 0,
            length,
            volume: name,
            offset: 0,
            hash: PieceHash::Absent,
        })
    }

    fn read_piece(&mut self, piece: Piece) -> Result<Vec<u8>> {
        footprint::add_piece(&mut self.footprint, &piece);
        let contents = Contents {
            length: piece.length,
            pieces: self.locator.look_up(piece),
            ..Contents::default()
        };

        let mut bytes = Vec::new();
        self.fetch(&contents, &mut bytes)?;
        Ok(bytes)
    }

    fn fetch(&mut self, contents: &Contents, out: &mut dyn Write) -> Result<()> {
        let room = Room::of(self.work.transfers);
        let mut source = NodeSource::new(
            self.work,
            &room,
            self.version,
            &self.locator,
            &self.footprint,
        );
        source.only = self.wanted.only;

        let key = self.work.transfers.keys.pieces(&self.version.archive);
        write_to_stream(&mut source, &key, contents, out)?;
        self.method = self.method.max(source.hardest);
        Ok(())
    }
}

/// Makes one file of pieces, in the order in which they are stored. Each learns where it begins in that.
fn end_to_end(pieces: &mut [Piece]) -> Contents {
    let mut as_stored = Vec::from_iter(pieces);
    as_stored.sort_by_key(|piece| (piece.volume, piece.offset));

    let mut contents = Contents::default();
    for piece in as_stored {
        piece.start = contents.length;
        contents.length += piece.length;
        contents.pieces.push(*piece);
    }
    contents
}

impl Write for Appending<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.medium.write_at(self.length, bytes)?;
        self.length += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
