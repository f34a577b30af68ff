//! The runs of bytes that files are cut into, each of which can be checked by itself.

use std::ops::Range;

use common::Result;
use por::{Key, Medium};
use proto::Id;
use serde::{Deserialize, Serialize};

use crate::media;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Piece {
    /// Where it begins in its file.
    pub start: u64,
    pub length: u64,
    /// As its version names it, or, once it has been looked up, the origin of the volume that has it now.
    pub volume: Id,
    /// Where it begins in that volume.
    pub offset: u64,
    pub hash: PieceHash,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum PieceHash {
    Keyed([u8; 32]),
    /// Of a whole small file, from an index of version 1.
    Plain([u8; 32]),
    /// Only its volume's hash speaks for it.
    Absent,
}

/// Keys the hashes of one archive's pieces.
#[derive(Clone)]
pub struct PieceKey(pub Key);

impl Piece {
    pub fn in_file(&self) -> Range<u64> {
        self.start..self.start + self.length
    }

    /// Whether `next` begins in the same volume where this one ends.
    pub fn is_followed_by(&self, next: &Piece) -> bool {
        self.volume == next.volume && self.in_volume().end == next.offset
    }

    pub fn in_volume(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }
}

impl PieceKey {
    /// The hash that a `range` of a medium has as a piece.
    pub fn hash(&self, medium: &dyn Medium, range: Range<u64>) -> Result<[u8; 32]> {
        Ok(media::hash(self.hasher(), medium, range)?.finalize().into())
    }

    pub(crate) fn hasher(&self) -> blake3::Hasher {
        self.0.hasher()
    }

    fn hasher_for(&self, hash: PieceHash) -> Option<blake3::Hasher> {
        match hash {
            PieceHash::Keyed(_) => Some(self.hasher()),
            PieceHash::Plain(_) => Some(blake3::Hasher::new()),
            PieceHash::Absent => None,
        }
    }

    #[must_use]
    pub fn vouches_for(&self, piece: &Piece, bytes: &[u8]) -> bool {
        let hasher = self.hasher_for(piece.hash);
        hasher.is_some_and(|mut hasher| piece.hash.is_that_of(hasher.update(bytes)))
    }

    /// Whether `file` has these `pieces` in their places.
    pub fn finds_all(&self, pieces: &[Piece], file: &dyn Medium) -> Result<bool> {
        self.copy_checked(pieces, file, |_| Ok(()))
    }

    /// The same, and gives the bytes to `take` as they are checked.
    pub fn copy_checked(
        &self,
        pieces: &[Piece],
        file: &dyn Medium,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<bool> {
        for piece in pieces {
            let Some(hasher) = self.hasher_for(piece.hash) else {
                return Ok(false);
            };
            let hasher =
                media::hash_and_copy(hasher, file, piece.in_file(), |_, bytes| take(bytes))?;
            if !piece.hash.is_that_of(&hasher) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether `medium` has the piece's bytes from `start` on. False if the piece has no hash.
    pub fn finds(&self, piece: &Piece, medium: &dyn Medium, start: u64) -> Result<bool> {
        let Some(hasher) = self.hasher_for(piece.hash) else {
            return Ok(false);
        };
        let hasher = media::hash(hasher, medium, start..start + piece.length)?;
        Ok(piece.hash.is_that_of(&hasher))
    }
}

impl PieceHash {
    fn is_that_of(self, hasher: &blake3::Hasher) -> bool {
        match self {
            PieceHash::Keyed(hash) | PieceHash::Plain(hash) => hasher.finalize() == hash,
            PieceHash::Absent => false,
        }
    }
}
