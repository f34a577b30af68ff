//! Works out which bytes of which volumes the entries of an index use.

use common::{FileCount, Footprint};

use super::entry::Entry;
use super::piece::{Piece, PieceHash};

pub fn add_piece(footprint: &mut Footprint, piece: &Piece) {
    let used = footprint.of(piece.volume);
    used.add(piece.in_volume());
    used.is_unhashed |= piece.hash == PieceHash::Absent;
}

/// The footprint has to be tidied afterwards.
pub fn add_entries(footprint: &mut Footprint, entries: &[Entry]) {
    for entry in entries {
        for run in entry.pieces().chunk_by(Piece::is_followed_by) {
            footprint.of(run[0].volume).files.add(FileCount {
                files: 1,
                name_bytes: entry.path.len() as u64,
                largest: run.iter().map(|piece| piece.length).sum(),
            });
            run.iter().for_each(|piece| add_piece(footprint, piece));
        }
    }
}
