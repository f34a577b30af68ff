//! Cuts a file's data into pieces, and hashes them as they are read.

use std::ops::Range;

use parking_lot::Mutex;
use proto::Id;

use crate::index::{PIECE, Piece, PieceHash, PieceKey};

/// A piece before it has been read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Cut {
    /// Where it begins in its file.
    pub(super) start: u64,
    pub(super) length: u64,
    /// Where it begins among the cuts of its batch, which lie end to end.
    pub(super) offset: u64,
}

/// Cuts `runs` of a file into batches of `size` bytes. The last may be shorter.
pub(super) fn batches(runs: &[Range<u64>], size: u64) -> Vec<Vec<Cut>> {
    let mut batches = Vec::new();
    let mut batch = Vec::new();

    for run in runs {
        let mut start = run.start;
        while start < run.end {
            let offset = total(&batch);
            let length = (PIECE - start % PIECE)
                .min(run.end - start)
                .min(size - offset);
            batch.push(Cut {
                start,
                length,
                offset,
            });
            start += length;

            if offset + length == size {
                batches.push(std::mem::take(&mut batch));
            }
        }
    }

    if !batch.is_empty() {
        batches.push(batch);
    }
    batches
}

pub(super) fn total(cuts: &[Cut]) -> u64 {
    cuts.last().map_or(0, |last| last.offset + last.length)
}

/// Hashes the cuts of one batch.
pub(super) struct Hashing<'a> {
    cuts: &'a [Cut],
    state: Mutex<State>,
}

struct State {
    /// Of the cut that comes after those which are `done`.
    hasher: blake3::Hasher,
    done: Vec<PieceHash>,
}

impl<'a> Hashing<'a> {
    pub(super) fn new(key: &PieceKey, cuts: &'a [Cut]) -> Hashing<'a> {
        Hashing {
            cuts,
            state: Mutex::new(State {
                hasher: key.hasher(),
                done: Vec::new(),
            }),
        }
    }

    /// Takes the batch's next bytes. A read that begins anew counts in place of the one before.
    pub(super) fn see(&self, offset: u64, mut bytes: &[u8]) {
        let State { hasher, done } = &mut *self.state.lock();
        if offset == 0 {
            hasher.reset();
            done.clear();
        }

        while let Some(cut) = self.cuts.get(done.len()).filter(|_| !bytes.is_empty()) {
            let lacking = (cut.length - hasher.count()) as usize;
            let (taken, rest) = bytes.split_at(lacking.min(bytes.len()));
            hasher.update(taken);
            bytes = rest;

            if hasher.count() == cut.length {
                done.push(PieceHash::Keyed(hasher.finalize().into()));
                hasher.reset();
            }
        }
    }

    /// For a batch that has been seen in full, and that begins at `base` in `volume`.
    pub(super) fn pieces(&self, volume: Id, base: u64) -> Vec<Piece> {
        let state = self.state.lock();
        assert_eq!(
            state.done.len(),
            self.cuts.len(),
            "a batch is seen in full before it is stored"
        );

        let piece = |(cut, &hash): (&Cut, &PieceHash)| Piece {
            start: cut.start,
            length: cut.length,
            volume,
            offset: base + cut.offset,
            hash,
        };
        self.cuts.iter().zip(&state.done).map(piece).collect()
    }
}
