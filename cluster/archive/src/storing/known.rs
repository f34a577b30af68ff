//! The pieces of the version before, by their hashes. One that is met again, anywhere, is not sent.

use std::collections::HashMap;

use proto::Id;

use super::chunker::Boundaries;
use super::cutting::{Cut, Hashing, NOWHERE, total};
use crate::index::{Entry, Index, Piece, PieceHash, PieceKey};

#[derive(Default)]
pub struct Known(HashMap<[u8; 32], Place>);

#[derive(Clone, Copy)]
struct Place {
    volume: Id,
    offset: u64,
}

/// The pieces of one batch.
pub(super) struct Sorted {
    /// With the places that they have already.
    pub(super) known: Vec<Piece>,
    missing: Vec<Piece>,
    /// Where in the batch those that are missing lie.
    pub(super) to_store: Vec<Cut>,
}

impl Known {
    /// Of those pieces that lie in `reusable` volumes.
    pub fn of(index: &Index, reusable: &HashMap<Id, u64>) -> Known {
        let mut known = HashMap::new();
        for piece in index.entries.iter().flat_map(Entry::pieces) {
            if let PieceHash::Keyed(hash) = piece.hash
                && reusable.contains_key(&piece.volume)
            {
                known.entry(hash).or_insert(Place {
                    volume: piece.volume,
                    offset: piece.offset,
                });
            }
        }
        Known(known)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// For the `scanned` pieces of a batch.
    pub(super) fn sort(&self, scanned: Vec<Piece>) -> Sorted {
        let mut sorted = Sorted {
            known: Vec::new(),
            missing: Vec::new(),
            to_store: Vec::new(),
        };

        for piece in scanned {
            if let PieceHash::Keyed(hash) = &piece.hash
                && let Some(&Place { volume, offset }) = self.0.get(hash)
            {
                sorted.known.push(Piece {
                    volume,
                    offset,
                    ..piece
                });
                continue;
            }

            let offset = total(&sorted.to_store);
            sorted.to_store.push(Cut {
                start: piece.offset,
                length: piece.length,
                offset,
            });
            sorted.missing.push(Piece { offset, ..piece });
        }
        sorted
    }
}

impl Sorted {
    /// To be shown the missing pieces as they are stored.
    pub(super) fn hashing(&self, key: &PieceKey) -> Hashing<'_> {
        Hashing::new(key, &self.to_store, Boundaries::Given)
    }

    /// Whether what was stored is what was scanned.
    pub(super) fn was_seen_by(&self, hashing: &Hashing) -> bool {
        let seen = hashing.pieces(NOWHERE);
        seen.iter()
            .map(|piece| piece.hash)
            .eq(self.missing.iter().map(|piece| piece.hash))
    }

    /// All the pieces, once those that were missing lie in `volume` from `base` on.
    pub(super) fn stored_in(&self, volume: Id, base: u64) -> Vec<Piece> {
        let placed = |piece: &Piece| Piece {
            volume,
            offset: base + piece.offset,
            ..*piece
        };

        let mut pieces = self.known.clone();
        pieces.extend(self.missing.iter().map(placed));
        pieces.sort_by_key(|piece| piece.start);
        pieces
    }
}
