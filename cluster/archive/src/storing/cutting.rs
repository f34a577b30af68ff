//! Cuts a file's data into batches for volumes, and hashes their pieces as they are read.

use std::io;
use std::ops::Range;

use common::Result;
use parking_lot::Mutex;
use por::Medium;
use proto::Id;

use super::chunker::{Boundaries, Chunker, SHORTEST};
use crate::index::{Piece, PieceKey};
use crate::media;

/// Stands for the volume of pieces that are not stored yet.
pub(super) const NOWHERE: Id = Id([0; 16]);

/// A run of a file that no piece reaches beyond.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Cut {
    /// Where it begins in its file.
    pub(super) start: u64,
    pub(super) length: u64,
    /// Where it begins among the cuts of its batch, which lie end to end.
    pub(super) offset: u64,
}

/// Some cuts of a `source`, end to end.
pub(super) struct Gathered<'a> {
    pub(super) source: &'a dyn Medium,
    pub(super) cuts: &'a [Cut],
}

/// Cuts `runs` of a file into batches of `size` bytes. The last may be shorter.
pub(super) fn batches(runs: &[Range<u64>], size: u64) -> Vec<Vec<Cut>> {
    let mut batches = Vec::new();
    let mut batch = Vec::new();

    for run in runs {
        let mut start = run.start;
        while start < run.end {
            let offset = total(&batch);
            let length = (run.end - start).min(size - offset);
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

pub(super) fn most_pieces(cuts: &[Cut]) -> usize {
    cuts.iter()
        .map(|cut| cut.length.div_ceil(SHORTEST) as usize)
        .sum()
}

/// Reads a batch, whose `data` is its cuts end to end. Each piece's offset is its place there.
pub(super) fn scan(
    key: &PieceKey,
    data: &dyn Medium,
    cuts: &[Cut],
    advance: &dyn Fn(usize) -> Result<()>,
) -> Result<Vec<Piece>> {
    let hashing = Hashing::new(key, cuts, Boundaries::ByContent);
    media::copy(data, 0..total(cuts), |offset, bytes| {
        hashing.see(offset, bytes);
        advance(bytes.len())
    })?;
    Ok(hashing.pieces(NOWHERE))
}

/// Finds the pieces of one batch.
pub(super) struct Hashing<'a> {
    cuts: &'a [Cut],
    state: Mutex<State>,
}

struct State {
    chunker: Chunker,
    /// How many cuts have been seen in full.
    seen: usize,
    done: Vec<Piece>,
}

impl<'a> Hashing<'a> {
    pub(super) fn new(key: &PieceKey, cuts: &'a [Cut], boundaries: Boundaries) -> Hashing<'a> {
        let state = State {
            chunker: Chunker::new(key, boundaries),
            seen: 0,
            done: Vec::new(),
        };
        Hashing {
            cuts,
            state: Mutex::new(state),
        }
    }

    /// Takes the batch's next bytes. A read that begins anew counts in place of the one before.
    pub(super) fn see(&self, mut offset: u64, mut bytes: &[u8]) {
        let state = &mut *self.state.lock();
        if offset == 0 {
            state.chunker.finish();
            state.seen = 0;
            state.done.clear();
        }

        while let Some(cut) = self.cuts.get(state.seen).filter(|_| !bytes.is_empty()) {
            let lacking = (cut.offset + cut.length - offset) as usize;
            let (taken, rest) = bytes.split_at(lacking.min(bytes.len()));
            state.chunker.update(taken);
            offset += taken.len() as u64;
            bytes = rest;

            if taken.len() == lacking {
                state.finish(cut);
            }
        }
    }

    /// For a batch that has been seen in full, and that is all of `volume`.
    pub(super) fn pieces(&self, volume: Id) -> Vec<Piece> {
        let state = self.state.lock();
        assert_eq!(
            state.seen,
            self.cuts.len(),
            "a batch is seen in full before it is stored"
        );
        state
            .done
            .iter()
            .map(|&piece| Piece { volume, ..piece })
            .collect()
    }
}

impl State {
    fn finish(&mut self, cut: &Cut) {
        let mut within = 0;
        for chunk in self.chunker.finish() {
            self.done.push(Piece {
                start: cut.start + within,
                length: chunk.length,
                volume: NOWHERE,
                offset: cut.offset + within,
                hash: chunk.hash,
            });
            within += chunk.length;
        }
        self.seen += 1;
    }
}

impl Medium for Gathered<'_> {
    fn read_at(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let first = self
            .cuts
            .partition_point(|cut| cut.offset + cut.length <= offset);

        for cut in &self.cuts[first..] {
            if buffer.is_empty() {
                break;
            }
            let within = offset - cut.offset;
            let length = buffer.len().min((cut.length - within) as usize);
            let (filled, rest) = buffer.split_at_mut(length);

            self.source.read_at(cut.start + within, filled)?;
            offset += length as u64;
            buffer = rest;
        }

        buffer.fill(0);
        Ok(())
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
