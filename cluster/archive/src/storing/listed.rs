//! Stores a folder that is elsewhere, from a listing of it. Each byte is fetched once, into the spool.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use common::{Attributes, FILES_AT_ONCE, Result, in_lanes};
use por::Medium;
use proto::{FileInfo, FileKind, Member};
use snapshot::Stage;

use super::cutting::{Cut, Gathered, scan};
use super::indexing::NewIndex;
use super::old_files::OldFiles;
use super::sink::{Input, Label};
use super::writer::Writer;
use crate::index::{Contents, Entry, Item, Piece, PieceHash, Stamp, in_order};
use crate::spool::Spool;

/// A volume and its parity take up to so many fifths of the room in the spool.
const SPOOL_FIFTHS: u64 = 3;

/// However little room there is, a smaller volume is not worth its audits.
const SMALLEST: u64 = 16 << 20;

pub trait Elsewhere: Sync {
    /// Gives all these bytes of a file to `take`, each stretch with its place among them, or fails.
    fn fetch(
        &self,
        path: &[u8],
        bytes: Range<u64>,
        take: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()>;

    /// The error for a file that has other bytes than an earlier version had.
    fn differs(&self, path: &[u8]) -> common::Error;
}

/// Some bytes of one file, on their way into a volume.
struct Part {
    /// Counts through the entries.
    entry: usize,
    member: Member,
    /// Where it begins in the volume.
    at: u64,
    /// What an earlier version had there.
    expected: Vec<Piece>,
}

struct Lister<'w, 'a> {
    writer: &'w mut Writer<'a>,
    source: &'w dyn Elsewhere,
    entries: Vec<Entry>,
    parts: Vec<Part>,
    name_bytes: usize,
    /// In one volume.
    most_bytes: u64,
}

/// A bucket has no folders, but some tools leave an empty object in the place of one.
fn with_their_folders(listing: &[FileInfo]) -> Vec<FileInfo> {
    let mut all = BTreeMap::from_iter(
        listing
            .iter()
            .filter(|info| info.kind != FileKind::Other)
            .map(|info| (info.path.clone(), info.clone())),
    );
    let mut folders = HashSet::from([&[][..]]);
    for path in listing.iter().map(|info| &info.path) {
        folders.extend(
            (0..path.len())
                .filter(|&at| path[at] == b'/')
                .map(|at| &path[..at]),
        );
    }

    for path in folders {
        if all
            .get(path)
            .is_none_or(|info| info.kind != FileKind::Folder)
        {
            let folder = FileInfo {
                path: path.to_vec(),
                kind: FileKind::Folder,
                length: 0,
                modified: None,
                mode: None,
            };
            all.insert(path.to_vec(), folder);
        }
    }

    let mut all = Vec::from_iter(all.into_values());
    all.sort_by(|a, b| in_order(&a.path, &b.path));
    all
}

fn attributes(info: &FileInfo) -> Attributes {
    let private = if info.kind == FileKind::Folder {
        0o700
    } else {
        0o600
    };
    let millis = info.modified.unwrap_or(0);
    Attributes {
        mode: info.mode.unwrap_or(private) & 0o777,
        owner: (
            rustix::process::getuid().as_raw(),
            rustix::process::getgid().as_raw(),
        ),
        modified: (
            millis.div_euclid(1000),
            millis.rem_euclid(1000) as u32 * 1_000_000,
        ),
    }
}

/// A file whose volumes can serve again is taken to be what it was. The others are fetched.
pub fn store_listed(
    writer: &mut Writer,
    source: &dyn Elsewhere,
    listing: &[FileInfo],
    left_out: &[Vec<u8>],
) -> Result<()> {
    let mut old_files = OldFiles::take_from(&mut writer.earlier);
    let room = (writer.spools.free_bytes() / 5 * SPOOL_FIFTHS).max(SMALLEST);
    let mut lister = Lister {
        most_bytes: room.min(writer.packing.volume_size),
        writer,
        source,
        entries: Vec::new(),
        parts: Vec::new(),
        name_bytes: 0,
    };

    for info in with_their_folders(listing) {
        let old = old_files
            .get(&info.path)?
            .filter(|old| old.length == info.length);
        lister.add(&info, old)?;
    }
    lister.flush()?;

    let Lister {
        writer, entries, ..
    } = lister;
    let mut index = NewIndex::begin(writer)?;
    for entry in entries {
        writer.version.bytes += entry.length();
        index.push(writer, entry)?;
    }
    index.store(writer, &[], left_out)
}

impl Lister<'_, '_> {
    fn add(&mut self, info: &FileInfo, old: Option<Contents>) -> Result<()> {
        let attributes = attributes(info);
        let mut entry = Entry {
            attributes: Some(attributes),
            ..Entry::bare(info.path.clone(), Item::Folder)
        };
        if info.kind == FileKind::Folder {
            self.entries.push(entry);
            return Ok(());
        }

        let kept = old
            .as_ref()
            .filter(|old| self.writer.earlier.can_serve_again(old));
        let pieces = kept.map(|old| old.pieces.clone()).unwrap_or_default();
        entry.item = Item::File(Contents {
            length: info.length,
            pieces,
            is_sparse: false,
            stamp: Stamp::of_listed(info),
        });
        self.entries.push(entry);
        if kept.is_some() {
            return Ok(());
        }

        for offset in (0..info.length).step_by(self.most_bytes as usize) {
            let length = self.most_bytes.min(info.length - offset);
            let is_within =
                |piece: &&Piece| offset <= piece.start && piece.in_file().end <= offset + length;
            let expected = old
                .iter()
                .flat_map(|old| &old.pieces)
                .filter(is_within)
                .copied()
                .collect();
            let member = Member {
                path: info.path.clone(),
                offset,
                length,
                file_length: info.length,
                mode: attributes.mode,
            };
            self.add_part(member, expected)?;
        }
        Ok(())
    }

    fn length(&self) -> u64 {
        self.parts
            .last()
            .map_or(0, |last| last.at + last.member.length)
    }

    fn add_part(&mut self, member: Member, expected: Vec<Piece>) -> Result<()> {
        let packing = self.writer.packing;
        let has_a_full_list = packing.members.is_some_and(|most| {
            self.parts.len() >= most.files || self.name_bytes >= most.name_bytes
        });
        if has_a_full_list || self.length() + member.length > self.most_bytes.min(packing.pack_size)
        {
            self.flush()?;
        }

        self.name_bytes += member.path.len();
        self.parts.push(Part {
            entry: self.entries.len() - 1,
            member,
            at: self.length(),
            expected,
        });
        Ok(())
    }

    fn fetch(&self) -> Result<Spool> {
        let spool = self.writer.spools.create()?;
        let meter = self.writer.job.begin(Stage::Download, self.length());
        let source = self.source;
        in_lanes(FILES_AT_ONCE, &self.parts, |Part { member, at, .. }| {
            source.fetch(
                &member.path,
                member.offset..member.offset + member.length,
                &mut |within, bytes| {
                    spool.write_at(at + within, bytes)?;
                    meter.advance(bytes.len())
                },
            )
        })?;
        Ok(spool)
    }

    /// Its offsets are those in the volume.
    fn pieces_of(&self, part: &Part, spool: &Spool) -> Result<Vec<Piece>> {
        let Part {
            member,
            at,
            expected,
            ..
        } = part;
        for piece in expected
            .iter()
            .filter(|piece| piece.hash != PieceHash::Absent)
        {
            if !self
                .writer
                .key
                .finds(piece, spool, at + (piece.start - member.offset))?
            {
                return Err(self.source.differs(&member.path));
            }
        }

        let in_file = [Cut {
            start: member.offset,
            length: member.length,
            offset: 0,
        }];
        let bytes = Gathered {
            source: spool,
            cuts: &[Cut {
                start: *at,
                ..in_file[0]
            }],
        };
        let shutdown = self.writer.job.shutdown;
        let pieces = scan(self.writer.key, &bytes, &in_file, &|_| shutdown.check())?;
        Ok(pieces
            .into_iter()
            .map(|piece| Piece {
                offset: at + piece.offset,
                ..piece
            })
            .collect())
    }

    fn flush(&mut self) -> Result<()> {
        let Some(first) = self.parts.first() else {
            return Ok(());
        };
        let spool = self.fetch()?;
        let pieces = self
            .parts
            .iter()
            .map(|part| self.pieces_of(part, &spool))
            .collect::<Result<Vec<_>>>()?;

        let members = Vec::from_iter(self.parts.iter().map(|part| part.member.clone()));
        let label = Label::Part {
            path: &first.member.path,
            number: (first.member.offset / self.most_bytes) as usize,
        };
        let data = spool.window(self.length());
        let input = Input {
            members: &members,
            ..Input::new(&data, self.length())
        };
        let volume = self.writer.store_data(label, input)?;

        for (part, pieces) in std::mem::take(&mut self.parts).into_iter().zip(pieces) {
            if let Item::File(contents) = &mut self.entries[part.entry].item {
                contents
                    .pieces
                    .extend(pieces.into_iter().map(|piece| Piece { volume, ..piece }));
            }
        }
        self.name_bytes = 0;
        Ok(())
    }
}
