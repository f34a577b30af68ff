//! Gets pieces out of one volume: each by itself where it can be checked so, and otherwise out of the
//! whole volume. No byte is given out before its piece's hash or its volume's has matched.

use common::{Error, Result};

use super::source::VolumeSource;
use crate::index::{Piece, PieceHash, PieceKey};
use crate::media;

/// A longer piece is not held in memory to be checked.
const LONGEST_IN_MEMORY: u64 = 16 << 20;

/// Takes the pieces of a list, which are named by their places in it.
pub(super) trait Receiver {
    /// Right bytes of a piece, from `within` it on. They come in order.
    fn receive(&mut self, piece: usize, within: u64, bytes: &[u8]) -> Result<()>;

    fn lose(&mut self, piece: usize, cause: &Error) -> Result<()>;
}

/// Gives the reason if the nodes did not yield a volume, and fails for any other.
pub(super) fn loss_in(fetched: Result<()>) -> Result<Option<Error>> {
    match fetched {
        Ok(()) => Ok(None),
        Err(error) if error.is_unobtainable() => Ok(Some(error)),
        Err(error) => Err(error),
    }
}

/// `pieces` lie in one volume, in its order. Says how many of them, from the first on, were received.
pub(super) fn fetch_singly(
    source: &mut dyn VolumeSource,
    key: &PieceKey,
    pieces: &[Piece],
    receiver: &mut dyn Receiver,
) -> Result<usize> {
    let can_be_checked =
        |piece: &Piece| piece.hash != PieceHash::Absent && piece.length <= LONGEST_IN_MEMORY;
    let Some(first) = pieces.first().filter(|_| pieces.iter().all(can_be_checked)) else {
        return Ok(0);
    };

    let ranges = Vec::from_iter(pieces.iter().map(Piece::in_volume));
    source.read_ranges(first.volume, &ranges, &mut |place, bytes| {
        let is_right = key.vouches_for(&pieces[place], bytes);
        if is_right {
            receiver.receive(place, 0, bytes)?;
        }
        Ok(is_right)
    })
}

/// For the `pieces` that come after so many which are `done`.
pub(super) fn fetch_through_spool(
    source: &mut dyn VolumeSource,
    key: &PieceKey,
    pieces: &[Piece],
    done: usize,
    receiver: &mut dyn Receiver,
) -> Result<()> {
    let Some(first) = pieces.get(done) else {
        return Ok(());
    };
    let spool = source.spool_for(first.volume)?;
    let loss = loss_in(source.fetch(first.volume, &spool))?;

    for (place, piece) in pieces.iter().enumerate().skip(done) {
        match &loss {
            // What came of a volume that is beyond mending may still hold whole pieces.
            Some(cause) if !key.finds(piece, &spool, piece.offset)? => {
                receiver.lose(place, cause)?
            }
            _ => media::copy(&spool, piece.in_volume(), |within, bytes| {
                receiver.receive(place, within, bytes)
            })?,
        }
    }
    Ok(())
}
