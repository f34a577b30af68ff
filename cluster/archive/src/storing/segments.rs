//! The bytes of a volume of many files. Some have been copied to the spool, and the others are read from
//! their files each time, so that a volume can be far larger than the spool.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use common::Result;
use parking_lot::Mutex;
use por::Medium;

use super::open_file::open_listed;
use crate::index::{Piece, PieceHash, PieceKey, as_path};
use crate::media::read_up_to;
use crate::spool::Spool;

pub(super) struct Segments {
    /// The folder that the files' names begin at.
    root: PathBuf,
    spool: Spool,
    pub(super) spooled: u64,
    pub(super) length: u64,
    list: Vec<Segment>,
    /// Of the files that are read where they lie.
    names: Vec<Vec<u8>>,
}

struct Segment {
    /// Where it begins in the volume.
    at: u64,
    length: u64,
    /// Where it begins in the spool or in its file.
    start: u64,
    in_place: Option<InPlace>,
}

/// One piece of a file.
#[derive(Clone, Copy)]
struct InPlace {
    /// Counts through the names.
    file: usize,
    hash: PieceHash,
}

/// Follows a read of the whole volume, and finds the files that are no longer as they were scanned.
pub(super) struct Check<'a> {
    segments: &'a Segments,
    key: &'a PieceKey,
    state: Mutex<CheckState>,
}

struct CheckState {
    /// How many segments have been seen in full.
    seen: usize,
    hasher: blake3::Hasher,
    changed: BTreeSet<usize>,
}

impl Segment {
    fn end(&self) -> u64 {
        self.at + self.length
    }
}

impl Segments {
    pub(super) fn new(root: &Path, spool: Spool) -> Segments {
        Segments {
            root: root.to_owned(),
            spool,
            spooled: 0,
            length: 0,
            list: Vec::new(),
            names: Vec::new(),
        }
    }

    /// Writes some of the bytes that [`Segments::add_spooled`] is about to add.
    pub(super) fn write_ahead(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        Ok(self.spool.write_at(self.spooled + offset, bytes)?)
    }

    pub(super) fn add_spooled(&mut self, length: u64) {
        match self.list.last_mut() {
            Some(last) if last.in_place.is_none() => last.length += length,
            _ => self.list.push(Segment {
                at: self.length,
                length,
                start: self.spooled,
                in_place: None,
            }),
        }

        self.spooled += length;
        self.length += length;
    }

    pub(super) fn add_in_place(&mut self, name: &[u8], pieces: &[Piece]) {
        for piece in pieces {
            let in_place = Some(InPlace {
                file: self.names.len(),
                hash: piece.hash,
            });
            self.list.push(Segment {
                at: self.length,
                length: piece.length,
                start: piece.start,
                in_place,
            });
            self.length += piece.length;
        }
        self.names.push(name.to_vec());
    }

    pub(super) fn is_all_spooled(&self) -> bool {
        self.names.is_empty()
    }

    pub(super) fn check<'a>(&'a self, key: &'a PieceKey) -> Check<'a> {
        let state = CheckState {
            seen: 0,
            hasher: key.hasher(),
            changed: BTreeSet::new(),
        };
        Check {
            segments: self,
            key,
            state: Mutex::new(state),
        }
    }

    /// What cannot be read counts as zeros, so that it costs only its own file. The check finds it.
    fn read_in_place(&self, file: usize, start: u64, buffer: &mut [u8]) {
        let path = self.root.join(as_path(&self.names[file]));
        let is_a_file = |file: &File| file.metadata().is_ok_and(|found| found.is_file());
        let file = open_listed(&path).ok().filter(is_a_file);

        let read = file.and_then(|file| read_up_to(&file, start, buffer).ok());
        buffer[read.unwrap_or(0)..].fill(0);
    }
}

impl Medium for Segments {
    fn read_at(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let first = self.list.partition_point(|segment| segment.end() <= offset);
        for segment in &self.list[first..] {
            if buffer.is_empty() {
                break;
            }

            let length = buffer.len().min((segment.end() - offset) as usize);
            let (filled, rest) = buffer.split_at_mut(length);
            let start = segment.start + (offset - segment.at);
            match segment.in_place {
                Some(InPlace { file, .. }) => self.read_in_place(file, start, filled),
                None => self.spool.read_at(start, filled)?,
            }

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

impl Check<'_> {
    /// Takes the volume's next bytes. A read that begins anew counts in place of the one before.
    pub(super) fn see(&self, mut offset: u64, mut bytes: &[u8]) {
        let state = &mut *self.state.lock();
        if offset == 0 {
            *state = CheckState {
                seen: 0,
                hasher: self.key.hasher(),
                changed: BTreeSet::new(),
            };
        }

        while let Some(segment) = self
            .segments
            .list
            .get(state.seen)
            .filter(|_| !bytes.is_empty())
        {
            let (taken, rest) = bytes.split_at(bytes.len().min((segment.end() - offset) as usize));
            offset += taken.len() as u64;
            bytes = rest;

            if let Some(InPlace { file, hash }) = segment.in_place {
                state.hasher.update(taken);
                if offset == segment.end() {
                    let hasher = std::mem::replace(&mut state.hasher, self.key.hasher());
                    if hash != PieceHash::Keyed(hasher.finalize().into()) {
                        state.changed.insert(file);
                    }
                }
            }
            state.seen += usize::from(offset == segment.end());
        }
    }

    /// The names of the files that the read has not shown to be right.
    pub(super) fn changed(&self) -> Vec<Vec<u8>> {
        let state = self.state.lock();
        let unseen = self.segments.list[state.seen..]
            .iter()
            .filter_map(|segment| segment.in_place);

        let files = BTreeSet::from_iter(
            unseen
                .map(|piece| piece.file)
                .chain(state.changed.iter().copied()),
        );
        files
            .into_iter()
            .map(|file| self.segments.names[file].clone())
            .collect()
    }
}
