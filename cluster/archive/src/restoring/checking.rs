//! Fetches and verifies all that a restore would, and keeps nothing.

use std::collections::{BTreeMap, BTreeSet};

use common::{Error, Result};
use proto::Id;

use super::fetching::{Receiver, fetch_singly, fetch_through_spool};
use super::outcome::{Failure, Restored};
use super::selection::Selected;
use super::source::VolumeSource;
use crate::index::{Piece, PieceKey, as_path};

/// The pieces that lie in one volume, and the place in the selection of the file that each belongs to.
struct Wanted {
    pieces: Vec<Piece>,
    files: Vec<usize>,
}

struct Checker<'a> {
    files: &'a [usize],
    lost: &'a mut BTreeMap<usize, Error>,
}

impl Receiver for Checker<'_> {
    fn receive(&mut self, _: usize, _: u64, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn lose(&mut self, piece: usize, cause: &Error) -> Result<()> {
        self.lost
            .entry(self.files[piece])
            .or_insert_with(|| cause.clone());
        Ok(())
    }
}

fn wanted_from(volume: Id, entries: &[Selected]) -> Wanted {
    let mut found = Vec::new();
    for (file, selected) in entries.iter().enumerate() {
        let pieces = selected
            .entry
            .pieces()
            .iter()
            .filter(|piece| piece.volume == volume);
        found.extend(pieces.map(|&piece| (piece, file)));
    }

    found.sort_by_key(|(piece, _)| piece.offset);
    let (pieces, files) = found.into_iter().unzip();
    Wanted { pieces, files }
}

pub(super) fn check(
    source: &mut dyn VolumeSource,
    key: &PieceKey,
    entries: &[Selected],
) -> Result<Restored> {
    let pieces = entries.iter().flat_map(|selected| selected.entry.pieces());
    let volumes = BTreeSet::from_iter(pieces.map(|piece| piece.volume));

    let mut lost = BTreeMap::new();
    for volume in volumes {
        let Wanted { pieces, files } = wanted_from(volume, entries);
        let mut checker = Checker {
            files: &files,
            lost: &mut lost,
        };

        let checked = fetch_singly(source, key, &pieces, &mut checker)
            .and_then(|done| fetch_through_spool(source, key, &pieces, done, &mut checker));
        match checked {
            Err(cause) if cause.is_unobtainable() => {
                (0..pieces.len()).try_for_each(|piece| checker.lose(piece, &cause))?
            }
            checked => checked?,
        }
    }

    let failure = |(file, cause): (usize, Error)| Failure {
        path: as_path(entries[file].path).to_owned(),
        cause,
    };
    Ok(Restored {
        failures: lost.into_iter().map(failure).collect(),
        shortfalls: Vec::new(),
    })
}
