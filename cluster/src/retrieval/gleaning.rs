//! Decodes some ranges of a damaged volume for which the spool has no room.
//!
//! A first read of the ranges finds their bad blocks. The whole volume then passes by in stored order, and
//! only the stripes of those blocks are kept. A second read of the ranges is mended from them. What is
//! asked of a node never depends on the stripes.

use std::io;
use std::ops::{ControlFlow, Range};

use archive::restoring::Take;
use archive::spool::Spool;
use common::{Job, Result};
use por::bounds::{Damage, tolerated_blocks};
use por::{BLOCK, Medium, Salvage};

use super::ranges::Assembly;
use super::search::Search;
use super::source::{Climb, Gaps, Source, Tags};
use crate::fleet::Parcel;
use crate::transfer::{ALL_PATCHES, Download, Transfers, parcels};

/// A spool that keeps only some blocks. The others stay holes.
struct Sieve<'a> {
    spool: Spool,
    keeps: &'a [bool],
}

/// Is given the number of a parcel's first block, its plain bytes, and those of its blocks that are bad.
type See<'a> = &'a mut dyn FnMut(u64, &mut [u8], &[u64]) -> Result<ControlFlow<()>>;

/// Gives `take` one of `ranges` after another, and says how many it took. That is none if the scheme has no
/// tags to find bad blocks with, if the damage is past what is tolerated, or if even this takes too much room.
pub(crate) fn glean(
    transfers: &Transfers,
    job: Job,
    search: &Search,
    ranges: &[Range<u64>],
    take: Take,
) -> Result<usize> {
    let geometry = search.volume.geometry;
    let sources = search
        .replicas
        .iter()
        .map(|located| Source::new(transfers, located, Gaps::CheckedAnyway));
    let mut sources = sources.collect::<Result<Vec<_>>>()?;
    sources.retain(|source| source.is_tagged() && source.replica.can_be_read_in_part());

    let mut assembly = Assembly::new(job, ranges, take);
    let runs = assembly.blocks_to_read(geometry.data_blocks());
    let Some((reader, bad)) = find_bad_blocks(transfers, job, &sources, &runs)? else {
        return Ok(0);
    };

    let code = transfers.keys.whole_code(&search.volume);
    let keeps = code.stripe_mates(&bad);
    let room = keeps.iter().filter(|&&kept| kept).count() as u64 * BLOCK as u64;
    if bad.is_empty() || room > transfers.spools.free_bytes() {
        return Ok(0);
    }

    let (data, parity) = keeps.split_at(geometry.data_blocks() as usize);
    let data = Sieve {
        spool: transfers.spools.create()?,
        keeps: data,
    };
    let parity = Sieve {
        spool: transfers.spools.create()?,
        keeps: parity,
    };
    let salvage = Salvage::new(&code, search.volume.hash, data, parity);
    for source in &mut sources {
        let climb = Climb {
            transfers,
            job,
            salvage: &salvage,
        };
        source.download(climb, 0..geometry.blocks(), ALL_PATCHES, Tags::Checked)?;
        source.report(&transfers.catalog, job.observer);
    }

    // Past that, whether decoding succeeds would tell the node about the stripes.
    if salvage.unverified() > tolerated_blocks(geometry, Damage::Located) {
        return Ok(0);
    }
    salvage.mend_stripes()?;

    read(
        transfers,
        job,
        &sources[reader],
        &runs,
        &mut |first, bytes, _| {
            for (block, place) in (first..).zip(bytes.chunks_mut(BLOCK)) {
                if bad.binary_search(&block).is_ok() {
                    salvage.read(block, place)?;
                }
            }
            let is_right = assembly.add(first * BLOCK as u64, bytes)?;
            Ok(if is_right {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            })
        },
    )?;
    Ok(assembly.taken)
}

/// Of the first source that gives all the `runs`, with its place in the list.
fn find_bad_blocks(
    transfers: &Transfers,
    job: Job,
    sources: &[Source],
    runs: &[Range<u64>],
) -> Result<Option<(usize, Vec<u64>)>> {
    for (place, source) in sources.iter().enumerate() {
        let mut all = Vec::new();
        let is_read = read(transfers, job, source, runs, &mut |_, _, bad| {
            all.extend(bad);
            Ok(ControlFlow::Continue(()))
        })?;

        if is_read {
            return Ok(Some((place, all)));
        }
    }
    Ok(None)
}

/// False if the node had trouble.
fn read(
    transfers: &Transfers,
    job: Job,
    source: &Source,
    runs: &[Range<u64>],
    see: See,
) -> Result<bool> {
    let download = Download {
        fleet: &transfers.fleet,
        job,
        from: &source.located,
        patches: ALL_PATCHES,
    };

    let outcome = download.run_until(parcels(runs.iter().cloned()), |parcel| {
        let Parcel {
            first,
            mut bytes,
            missing,
            ..
        } = parcel;
        let authentic = source.replica.authentic(first, &bytes).unwrap_or_default();
        let bad = (first..)
            .zip(authentic)
            .filter(|(_, is_authentic)| !is_authentic);
        let bad = Vec::from_iter(bad.map(|(block, _)| block));

        bytes.truncate(missing.len() * BLOCK);
        source.replica.decrypt(first, &mut bytes);
        see(first, &mut bytes, &bad)
    })?;
    Ok(outcome.is_ok())
}

impl Medium for Sieve<'_> {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.spool.read_at(offset, buffer)
    }

    /// A salvage writes whole blocks.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        for (place, block) in (offset..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
            if self.keeps[place as usize / BLOCK] {
                self.spool.write_at(place, block)?;
            }
        }
        Ok(())
    }
}
