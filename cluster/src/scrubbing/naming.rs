//! Names the files that have bytes in the damaged blocks of a replica.

use std::collections::BTreeSet;
use std::ops::Range;

use archive::index::{Entry, Piece, PieceHash};
use common::{Result, Version, unite};
use decide::Located;
use por::BLOCK;

use crate::keeping::Work;
use crate::retrieval::{IfDamaged, Search, read_ranges};

/// The newest versions whose indexes are read.
const VERSIONS: usize = 8;

/// Pieces that are read to see which of them is the damaged one. Beyond that, all that may be are named.
const MOST_READ: u64 = 64 << 20;

struct Suspect {
    path: Vec<u8>,
    piece: Piece,
}

fn touches(bytes: &[Range<u64>], piece: &Piece) -> bool {
    let next = bytes.get(bytes.partition_point(|range| range.end <= piece.offset));
    next.is_some_and(|range| range.start < piece.in_volume().end)
}

fn suspects_in(entries: &[Entry], located: &Located, bytes: &[Range<u64>]) -> Vec<Suspect> {
    let mut suspects = Vec::new();
    for entry in entries {
        // A file that was stored by itself has no path but its archive's name.
        let path = if entry.path.is_empty() {
            located.volume.archive.as_bytes()
        } else {
            &entry.path
        };
        let pieces = entry
            .pieces()
            .iter()
            .filter(|piece| piece.volume == located.volume.origin() && touches(bytes, piece));
        suspects.extend(pieces.map(|&piece| Suspect {
            path: path.to_vec(),
            piece,
        }));
    }
    suspects
}

fn suspects(work: Work, located: &Located, bytes: &[Range<u64>]) -> Result<Vec<Suspect>> {
    let holdings = work
        .transfers
        .catalog
        .read(|tx| tx.holdings(&located.volume.archive))?;
    let uses_it = |version: &&Version| {
        holdings
            .holders(version)
            .iter()
            .any(|entry| entry.volume.origin() == located.volume.origin())
    };

    let mut suspects = Vec::new();
    for version in holdings
        .kept()
        .into_iter()
        .rev()
        .filter(uses_it)
        .take(VERSIONS)
    {
        match work.reader.index(work.job, version) {
            Ok(index) => suspects.extend(suspects_in(&index.entries, located, bytes)),
            Err(error) if error.is_unobtainable() => work
                .job
                .observer
                .warn(&format!("cannot name the damaged files: {error}")),
            Err(error) => return Err(error),
        }
    }
    Ok(suspects)
}

/// Where those pieces begin that the replica has right. Its tag may be what has rotted, or a neighbour.
fn cleared(work: Work, located: &Located, suspects: &[Suspect]) -> Result<BTreeSet<u64>> {
    let mut pieces = Vec::from_iter(suspects.iter().map(|suspect| suspect.piece));
    pieces.retain(|piece| piece.hash != PieceHash::Absent);
    pieces.sort_by_key(|piece| piece.offset);
    pieces.dedup_by_key(|piece| piece.offset);

    let mut cleared = BTreeSet::new();
    if pieces.is_empty() || pieces.iter().map(|piece| piece.length).sum::<u64>() > MOST_READ {
        return Ok(cleared);
    }

    let Work { transfers, job, .. } = work;
    let key = transfers.keys.pieces(&located.volume.archive);
    let search = Search::new(&transfers.catalog, &located.volume, |other| {
        other.replica.id == located.replica.id
    })?;
    let ranges = Vec::from_iter(pieces.iter().map(Piece::in_volume));

    read_ranges(
        transfers,
        job,
        &search,
        &ranges,
        IfDamaged::Stop,
        &mut |place, bytes| {
            if key.vouches_for(&pieces[place], bytes) {
                cleared.insert(pieces[place].offset);
            }
            Ok(true)
        },
    )?;
    Ok(cleared)
}

/// A share is a mixture, and damage to it touches no file.
pub(super) fn damaged_files(
    work: Work,
    located: &Located,
    blocks: &[Range<u64>],
) -> Result<BTreeSet<Vec<u8>>> {
    let in_bytes = |blocks: &Range<u64>| blocks.start * BLOCK as u64..blocks.end * BLOCK as u64;
    let mut bytes = Vec::from_iter(blocks.iter().map(in_bytes));
    bytes.retain(|range| range.start < located.volume.geometry.bytes);
    if bytes.is_empty() || located.replica.share.is_some() {
        return Ok(BTreeSet::new());
    }

    unite(&mut bytes);
    let mut suspects = suspects(work, located, &bytes)?;
    let cleared = cleared(work, located, &suspects)?;
    suspects.retain(|suspect| !cleared.contains(&suspect.piece.offset));
    Ok(suspects.into_iter().map(|suspect| suspect.path).collect())
}
