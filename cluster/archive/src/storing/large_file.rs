//! Stores a large file straight from where it lies, in volumes of its own.

use common::Result;
use proto::Id;

use super::cutting::{Hashing, batches, total};
use super::open_file::{OpenFile, Since};
use super::sink::{Input, Label};
use super::writer::Writer;
use crate::index::{Piece, PieceKey};
use crate::source_errors::changed;

/// A part that equals the `old` volume in its place is not sent again. The file has this `name` in
/// its version.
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
        let hashing = Hashing::new(writer.key, cuts);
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
            _ => writer.store_data(Label::Part { path: name, number }, input)?,
        };
        pieces.extend(hashing.pieces(volume, 0));
    }

    confirm_pieces(writer.key, file, &pieces)?;
    Ok(pieces)
}

/// A file that has grown is read once more. If no piece has changed since its first read, they were
/// all there together at the moment between.
pub(super) fn confirm_pieces(key: &PieceKey, file: &OpenFile, pieces: &[Piece]) -> Result<()> {
    if file.confirm()? == Since::Untouched {
        return Ok(());
    }

    for piece in pieces {
        if !key.finds(piece, &file.whole(), piece.start)? {
            return Err(changed(file.path));
        }
    }
    Ok(())
}
