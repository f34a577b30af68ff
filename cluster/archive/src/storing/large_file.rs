//! Stores a large file straight from where it lies, in volumes of its own.

use common::Result;
use proto::Id;

use super::chunker::Boundaries;
use super::cutting::{Cut, Hashing, batches, total};
use super::known::Sorted;
use super::open_file::{OpenFile, Since};
use super::sink::{Input, Label};
use super::writer::Writer;
use crate::index::{Piece, PieceKey};

/// The file has this `name` in its version. Pieces that are known are not sent again. Nor is a part
/// that equals the `old` volume in its place, whose pieces may have no hashes.
pub(super) fn store_large(
    writer: &mut Writer,
    file: &OpenFile,
    name: &[u8],
    old: &[Id],
) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();

    for (number, cuts) in batches(&file.runs, writer.packing.volume_size)
        .iter()
        .enumerate()
    {
        let label = Label::Part { path: name, number };
        if let Some(sorted) = writer.find_known(&file.gather(cuts), cuts)? {
            pieces.extend(store_changes(writer, file, label, cuts, &sorted)?);
            continue;
        }

        let hashing = Hashing::new(writer.key, cuts, Boundaries::ByContent);
        let bytes = total(cuts);
        let input = Input {
            data: &file.gather(cuts),
            bytes,
            members: &[file.member(name, cuts[0].start, bytes)],
            in_order: &|offset, bytes| hashing.see(offset, bytes),
            confirm: &|| file.confirm().map(drop),
        };

        let volume = match old.get(number) {
            Some(&old) if writer.can_reuse(old, &input)? => old,
            _ => writer.store_data(label, input)?,
        };
        pieces.extend(hashing.pieces(volume));
    }

    confirm_pieces(writer.key, file, &pieces)?;
    Ok(pieces)
}

/// For a batch of which some pieces are known.
pub(super) fn store_changes(
    writer: &mut Writer,
    file: &OpenFile,
    label: Label,
    cuts: &[Cut],
    sorted: &Sorted,
) -> Result<Vec<Piece>> {
    if !sorted.to_store.is_empty() {
        file.read_again(writer.key, &sorted.known)?;
    }
    writer.store_missing(label, &file.gather(cuts), sorted)
}

/// A file that has grown is read once more. If no piece has changed since its first read, they were
/// all there together at the moment between.
pub(super) fn confirm_pieces(key: &PieceKey, file: &OpenFile, pieces: &[Piece]) -> Result<()> {
    match file.confirm()? {
        Since::Untouched => Ok(()),
        Since::Grown => file.read_again(key, pieces),
    }
}
