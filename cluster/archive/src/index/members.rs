//! The files that an adopted volume is made of.

use common::Result;
use por::Medium;
use proto::{Id, Member};

use super::entry::Entry;
use super::piece::{Piece, PieceHash, PieceKey};

pub struct Members {
    /// In the volume's order.
    pub list: Vec<Member>,
    /// Of each of them.
    pieces: Vec<Vec<Piece>>,
}

impl Members {
    pub fn of(entries: &[Entry], volume: Id) -> Members {
        let mut found = Vec::new();
        for entry in entries {
            let runs = entry.pieces().chunk_by(Piece::is_followed_by);
            for run in runs.filter(|run| run[0].volume == volume) {
                let member = Member {
                    path: entry.path.clone(),
                    offset: run[0].start,
                    length: run.iter().map(|piece| piece.length).sum(),
                    file_length: entry.length(),
                    mode: entry.attributes.map_or(0o600, |attributes| attributes.mode),
                };
                found.push((member, run.to_vec()));
            }
        }

        found.sort_by_key(|(_, pieces)| pieces[0].offset);
        let (list, pieces) = found.into_iter().unzip();
        Members { list, pieces }
    }

    /// Whether a hash shows that the volume's `data` has other bytes for the member in this `place`.
    pub fn differs(&self, place: usize, key: &PieceKey, data: &dyn Medium) -> Result<bool> {
        for piece in &self.pieces[place] {
            if piece.hash != PieceHash::Absent && !key.finds(piece, data, piece.offset)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
