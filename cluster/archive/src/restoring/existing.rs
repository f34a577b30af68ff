//! Compares a file that is at the destination already with the one that is to be restored.

use std::fs::File;
use std::ops::Range;
use std::path::Path;

use common::Result;

use super::source::VolumeSource;
use crate::holes::data_runs;
use crate::index::{Contents, Piece, PieceHash, PieceKey};
use crate::media;
use crate::media::Window;

pub(super) struct Likeness {
    /// For each piece, whether the file has it in its place.
    pub(super) has_piece: Vec<bool>,
    /// It has the right length, and zeros where the holes are.
    pub(super) has_the_shape: bool,
}

impl Likeness {
    pub(super) fn is_complete(&self) -> bool {
        self.has_the_shape && self.has_piece.iter().all(|&has| has)
    }
}

/// Only hashes decide. Times and lengths say nothing of a file that has rotted.
pub(super) fn compare(
    source: &dyn VolumeSource,
    key: &PieceKey,
    file: &File,
    path: &Path,
    contents: &Contents,
) -> Result<Likeness> {
    let length = file.metadata()?.len();
    let whole = Window {
        file,
        path,
        start: 0,
        length,
    };

    let has = |piece: &Piece| match piece.hash {
        _ if piece.in_file().end > length => Ok(false),
        PieceHash::Absent if source.length(piece.volume) == Ok(piece.length) => source.has_bytes(
            piece.volume,
            &Window {
                start: piece.start,
                length: piece.length,
                ..whole
            },
        ),
        _ => key.finds(piece, &whole, piece.start),
    };
    Ok(Likeness {
        has_piece: contents.pieces.iter().map(has).collect::<Result<_>>()?,
        has_the_shape: length == contents.length && has_empty_holes(whole, contents)?,
    })
}

fn holes_of(contents: &Contents) -> Vec<Range<u64>> {
    let starts = std::iter::once(0).chain(contents.pieces.iter().map(|piece| piece.in_file().end));
    let ends = contents
        .pieces
        .iter()
        .map(|piece| piece.start)
        .chain([contents.length]);

    let gaps = starts.zip(ends).map(|(start, end)| start..end);
    gaps.filter(|gap| !gap.is_empty()).collect()
}

fn has_empty_holes(whole: Window, contents: &Contents) -> Result<bool> {
    let holes = holes_of(contents);
    if holes.is_empty() {
        return Ok(true);
    }

    let mut are_empty = true;
    for run in data_runs(whole.file, whole.length, 0) {
        let first = holes.partition_point(|hole| hole.end <= run.start);
        for hole in holes[first..]
            .iter()
            .take_while(|hole| hole.start < run.end)
        {
            media::copy(
                &whole,
                hole.start.max(run.start)..hole.end.min(run.end),
                |_, bytes| {
                    are_empty &= bytes.iter().all(|&byte| byte == 0);
                    Ok(())
                },
            )?;
        }
    }
    Ok(are_empty)
}
