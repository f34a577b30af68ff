//! The pieces of the version before, by their hashes. One that is met again, anywhere, is not sent.

use proto::Id;

use super::chunker::Boundaries;
use super::cutting::{Cut, Hashing, NOWHERE, total};
use crate::index::{Piece, PieceHash, PieceKey};

/// It takes 48 bytes for each piece, which is most of the memory of a put of many files.
#[derive(Default)]
pub struct Known {
    /// In the order of their hashes, once it is sealed.
    places: Vec<Place>,
    volumes: Vec<Id>,
}

struct Place {
    hash: [u8; 32],
    offset: u64,
    /// Counts through the `volumes`.
    volume: u32,
}

/// The pieces of one batch.
pub(super) struct Sorted {
    /// With the places that they have already.
    pub(super) known: Vec<Piece>,
    pub(super) missing: Vec<Piece>,
    /// Where in the batch those that are missing lie.
    pub(super) to_store: Vec<Cut>,
}

impl Known {
    pub(super) fn add(&mut self, piece: &Piece) {
        let PieceHash::Keyed(hash) = piece.hash else {
            return;
        };
        if self.volumes.last() != Some(&piece.volume) {
            self.volumes.push(piece.volume);
        }

        let volume = self.volumes.len() as u32 - 1;
        self.places.push(Place {
            hash,
            offset: piece.offset,
            volume,
        });
    }

    /// Of equal pieces, the same one is found every night.
    pub(super) fn seal(&mut self) {
        self.places
            .sort_unstable_by_key(|place| (place.hash, place.volume, place.offset));
    }

    /// The same piece, in the place that it has already.
    pub(super) fn find(&self, piece: Piece) -> Option<Piece> {
        let PieceHash::Keyed(hash) = piece.hash else {
            return None;
        };
        let first = self.places.partition_point(|place| place.hash < hash);
        let place = self.places.get(first).filter(|place| place.hash == hash)?;

        Some(Piece {
            volume: self.volumes[place.volume as usize],
            offset: place.offset,
            ..piece
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    /// For the `scanned` pieces of a batch.
    pub(super) fn sort(&self, scanned: Vec<Piece>) -> Sorted {
        let mut sorted = Sorted {
            known: Vec::new(),
            missing: Vec::new(),
            to_store: Vec::new(),
        };

        for piece in scanned {
            if let Some(known) = self.find(piece) {
                sorted.known.push(known);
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
