//! Stores a file or a stream as a whole version.
//!
//! Its index goes in the version's own record if it is short, and if the volumes end to end are the
//! file. Any release can then restore it. Otherwise the index has a volume, as a folder's does.

use std::fs::File;
use std::io;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use common::{Attributes, Content, Error, Result, Single};
use por::Medium;
use proto::Id;
use snapshot::Stage;

use super::chunker::Boundaries;
use super::cutting::{Cut, Hashing, NOWHERE, batches, most_pieces, total};
use super::indexing::NewIndex;
use super::large_file::{confirm_pieces, store_changes, store_large};
use super::open_file::OpenFile;
use super::sink::{Input, Label};
use super::writer::Writer;
use crate::index::{Contents, Entry, Index, Item, Piece};
use crate::media::CHUNK;
use crate::source_errors::unreadable;
use crate::spool::Spool;
use crate::xattrs::Holder;

/// The most that an outline may have. Every look at the catalog reads it.
const OUTLINE_PIECES: usize = 512;
/// The same where it spares a file a second volume, which would double the cost of its audits. That is
/// 16 GiB, and still fits a manifest.
const PIECES_OF_AN_ONLY_VOLUME: usize = 8192;
const OUTLINE_XATTR_BYTES: usize = 4096;

const FIRST_PART: Label = Label::Part {
    path: b"",
    number: 0,
};

/// What one spool has taken of a stream.
struct Spooled {
    spool: Spool,
    length: u64,
    is_last: bool,
}

pub fn store_file(writer: &mut Writer, path: &Path) -> Result<()> {
    let file = File::open(path).map_err(|error| unreadable(path, &error))?;
    let file = OpenFile::new(file, path, writer.packing)?;
    let xattrs = Holder::Open(&file.file)
        .read_all()
        .map_err(|error| unreadable(path, &error))?;

    let attributes = Attributes::from(&file.metadata);
    writer.version.bytes = file.metadata.len();
    writer.version.content = Content::File(attributes);
    let root = |pieces: Vec<Piece>| Entry {
        attributes: Some(attributes),
        xattrs: Some(xattrs.clone()),
        ..Entry::bare(Vec::new(), Item::File(file.contents(pieces)))
    };

    let old = match &writer.earlier.version {
        Some(earlier) if !earlier.is_folder() => earlier.volumes.clone(),
        _ => Vec::new(),
    };
    if let [cuts] = &batches(&file.runs, writer.packing.volume_size)[..]
        && most_pieces(cuts) <= PIECES_OF_AN_ONLY_VOLUME
        && can_be_outlined(&root(Vec::new()), total(cuts))
    {
        let Some(sorted) = writer.find_known(&file.gather(cuts), cuts)? else {
            return store_in_one_volume(writer, &file, cuts, old.first().copied(), &root);
        };

        let pieces = store_changes(writer, &file, FIRST_PART, cuts, &sorted)?;
        confirm_pieces(writer.key, &file, &pieces)?;
        return finish(writer, root(pieces), Single::File);
    }

    let pieces = store_large(writer, &file, b"", &old)?;
    finish(writer, root(pieces), Single::File)
}

fn store_in_one_volume(
    writer: &mut Writer,
    file: &OpenFile,
    cuts: &[Cut],
    old: Option<Id>,
    root: &dyn Fn(Vec<Piece>) -> Entry,
) -> Result<()> {
    let key = writer.key;
    let hashing = Hashing::new(key, cuts, Boundaries::ByContent);
    let data = file.gather(cuts);
    let input = Input {
        in_order: &|offset, bytes| hashing.see(offset, bytes),
        confirm: &|| confirm_pieces(key, file, &hashing.pieces(NOWHERE)),
        ..Input::new(&data, total(cuts))
    };
    let index = |volume: Id| alone(root(hashing.pieces(volume)));

    match old {
        Some(old) if writer.can_reuse(old, &input)? => {
            (input.confirm)()?;
            writer.store_outline(&index(old))
        }
        _ => writer.store_only_volume(FIRST_PART, input, &index),
    }
}

pub fn store_stream(writer: &mut Writer, stream: &mut dyn Read) -> Result<()> {
    let mut stream = BufReader::with_capacity(CHUNK, stream);
    let mut pieces = Vec::new();

    for number in 0.. {
        let Spooled {
            spool,
            length,
            is_last,
        } = fill_a_spool(writer, &mut stream)?;
        // A producer that was interrupted along with us ends its stream early.
        writer.job.shutdown.check()?;

        let run = writer.version.bytes..writer.version.bytes + length;
        writer.version.bytes = run.end;
        let Some(cuts) = batches(&[run], u64::MAX).pop() else {
            break;
        };

        let data = spool.window(length);
        let label = Label::Part { path: b"", number };
        if let Some(sorted) = writer.find_known(&data, &cuts)? {
            pieces.extend(writer.store_missing(label, &data, &sorted)?);
            if is_last {
                break;
            }
            continue;
        }

        let hashing = Hashing::new(writer.key, &cuts, Boundaries::ByContent);
        let input = Input {
            in_order: &|offset, bytes| hashing.see(offset, bytes),
            ..Input::new(&data, length)
        };
        if is_last && number == 0 && most_pieces(&cuts) <= PIECES_OF_AN_ONLY_VOLUME {
            let index = |volume: Id| alone(stream_of(hashing.pieces(volume)));
            return writer.store_only_volume(FIRST_PART, input, &index);
        }

        let volume = writer.store_data(label, input)?;
        pieces.extend(hashing.pieces(volume));
        if is_last {
            break;
        }
    }
    finish(writer, stream_of(pieces), Single::Stream)
}

fn stream_of(pieces: Vec<Piece>) -> Entry {
    let length = pieces.last().map_or(0, |last| last.in_file().end);
    Entry::bare(
        Vec::new(),
        Item::File(Contents {
            length,
            pieces,
            ..Contents::default()
        }),
    )
}

fn alone(root: Entry) -> Index {
    Index {
        entries: vec![root],
        ..Index::default()
    }
}

/// For a file that has so many `data_bytes` in its pieces.
fn can_be_outlined(root: &Entry, data_bytes: u64) -> bool {
    let xattrs = root.xattrs.iter().flatten();
    let xattr_bytes: usize = xattrs
        .map(|xattr| xattr.name.len() + xattr.value.len())
        .sum();
    data_bytes == root.length() && xattr_bytes <= OUTLINE_XATTR_BYTES
}

/// Stores the last volume, once all the data is stored.
fn finish(writer: &mut Writer, root: Entry, single: Single) -> Result<()> {
    let data_bytes = root.pieces().iter().map(|piece| piece.length).sum();
    let is_short = root.pieces().len() <= OUTLINE_PIECES;
    if is_short && can_be_outlined(&root, data_bytes) && writer.are_whole_volumes(root.pieces()) {
        return writer.store_outline(&alone(root));
    }

    writer.version.single = Some(single);
    let mut index = NewIndex::begin(writer)?;
    index.push(writer, root)?;
    index.store(writer, &[], &[])
}

fn fill_a_spool(writer: &Writer, stream: &mut impl BufRead) -> Result<Spooled> {
    let spool = writer.spools.create()?;
    let meter = writer.job.begin(Stage::Read, 0);
    let mut length = 0;

    loop {
        let arrived = stream.fill_buf().map_err(unread)?;
        let taken = arrived
            .len()
            .min((writer.packing.spool_size - length) as usize);
        if taken == 0 {
            return Ok(Spooled {
                spool,
                length,
                is_last: arrived.is_empty(),
            });
        }

        spool.write_at(length, &arrived[..taken])?;
        stream.consume(taken);
        length += taken as u64;
        meter.advance(taken)?;
    }
}

/// A producer's own failure comes through as it is.
fn unread(error: io::Error) -> Error {
    error
        .downcast()
        .unwrap_or_else(|error| Error::io("read the input", &error))
}
