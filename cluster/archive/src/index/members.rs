//! The files that an adopted volume is made of.

use common::Result;
use por::Medium;
use proto::{Id, Member};

use super::entry::Entry;
use super::piece::{Piece, PieceHash, PieceKey};

/// No real file is below it.
const GAPS: &str = ".holdfast-pruned/";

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

    /// Has a member with no file stand for each run of the volume's `length` that no file has any longer.
    #[must_use]
    pub fn with_gaps(self, length: u64) -> Members {
        let mut all = Members {
            list: Vec::new(),
            pieces: Vec::new(),
        };
        let mut end = 0;
        for (member, pieces) in self.list.into_iter().zip(self.pieces) {
            all.add_gap(end, pieces[0].offset);
            end = pieces[0].offset + member.length;
            all.list.push(member);
            all.pieces.push(pieces);
        }

        all.add_gap(end, length);
        all
    }

    fn add_gap(&mut self, start: u64, end: u64) {
        if start < end {
            let length = end - start;
            self.list.push(Member {
                path: format!("{GAPS}{start}").into(),
                offset: 0,
                length,
                file_length: length,
                mode: 0o600,
            });
            self.pieces.push(Vec::new());
        }
    }

    pub fn is_a_gap(member: &Member) -> bool {
        member.path.starts_with(GAPS.as_bytes())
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
