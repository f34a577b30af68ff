//! Restores one file to a stream. It needs no disk while every piece passes its check.

use std::io;
use std::io::{Read, Write};

use common::{Doing, Error, Result};

use super::fetching::{Receiver, fetch_singly, fetch_through_spool};
use super::source::VolumeSource;
use crate::index::{Contents, Piece, PieceKey};

const WRITING: &str = "write to standard output";

struct Output<'a> {
    out: &'a mut dyn Write,
    written: u64,
    /// Those that are being fetched.
    pieces: &'a [Piece],
}

pub fn write_to_stream(
    source: &mut dyn VolumeSource,
    key: &PieceKey,
    contents: &Contents,
    out: &mut dyn Write,
) -> Result<()> {
    let mut output = Output {
        out,
        written: 0,
        pieces: &[],
    };
    let go_together = |a: &Piece, b: &Piece| a.volume == b.volume && a.offset <= b.offset;

    for pieces in contents.pieces.chunk_by(go_together) {
        output.pieces = pieces;
        let done = fetch_singly(source, key, pieces, &mut output)?;
        fetch_through_spool(source, key, pieces, done, &mut output)?;
    }

    output.fill_up_to(contents.length)?;
    output.out.flush().doing(|| WRITING)
}

impl Output<'_> {
    /// A hole is zeros.
    fn fill_up_to(&mut self, position: u64) -> Result<()> {
        let mut zeros = io::repeat(0).take(position - self.written);
        self.written += io::copy(&mut zeros, self.out).doing(|| WRITING)?;
        Ok(())
    }
}

impl Receiver for Output<'_> {
    fn receive(&mut self, piece: usize, within: u64, bytes: &[u8]) -> Result<()> {
        self.fill_up_to(self.pieces[piece].start + within)?;
        self.written += bytes.len() as u64;
        self.out.write_all(bytes).doing(|| WRITING)
    }

    fn lose(&mut self, _: usize, cause: &Error) -> Result<()> {
        Err(cause.clone())
    }
}
