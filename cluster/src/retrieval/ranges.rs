//! Reads parts of a volume, which their taker checks. It goes from replica to replica and waits out
//! outages, and leaves to the ladder whatever takes decoding or extraction.

use std::ops::{ControlFlow, Range};

use archive::restoring::Take;
use common::{Job, Meter, Result, Stake};
use decide::ladder::Method;
use por::BLOCK;
use snapshot::Stage;

use super::search::Search;
use super::source::{Gaps, Source};
use super::together::{Together, Unvouched};
use crate::fleet::Parcel;
use crate::transfer::{Download, Transfers, parcels};

/// Reads begin and end on multiples of 256 KiB, so a node learns little of where files do.
const GRAIN: u64 = 64;
/// Wrong ranges after which the ladder is the cheaper way. Each throws away what was in flight.
const MOST_WRONG: u32 = 8;

const BLOCK_BYTES: u64 = BLOCK as u64;

/// What to do about a range that one replica has wrong.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IfDamaged {
    TryAnother,
    Stop,
}

/// How far the reading has come.
#[derive(Clone, Copy)]
pub(crate) struct Taken {
    pub(crate) ranges: usize,
    pub(crate) method: Method,
}

/// Turns parcels into the ranges that they hold.
pub(super) struct Assembly<'a, 'b> {
    ranges: &'a [Range<u64>],
    take: Take<'b>,
    pub(super) taken: usize,
    /// Plain bytes of the volume from `start` on, in which the next range begins.
    bytes: Vec<u8>,
    start: u64,
    meter: Meter<'a>,
    /// The parcels that a wrong range came of, and the sources that were found to have spoiled it.
    doubtful: Vec<Unvouched>,
    culprits: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Turn {
    /// It gave all that was left, or it had trouble.
    Ended,
    /// A range was wrong, and some of its blocks are missing or fail their tags.
    Damaged,
    /// A range was wrong, or cannot be asked for, and only the ladder can tell more.
    Baffled,
}

/// `ranges` are bytes of the volume, sorted by where they begin.
pub(crate) fn read_ranges(
    transfers: &Transfers,
    job: Job,
    search: &Search,
    ranges: &[Range<u64>],
    if_damaged: IfDamaged,
    take: Take,
) -> Result<Taken> {
    let sources = search
        .replicas
        .iter()
        .map(|located| Source::new(transfers, located, Gaps::Believed));
    let mut sources = sources.collect::<Result<Vec<_>>>()?;
    let mut assembly = Assembly::new(job, ranges, take);

    let mut wrong = 0;
    let is_within = ranges
        .iter()
        .all(|range| range.end <= search.volume.geometry.bytes);
    while is_within && read_together(transfers, job, &mut sources, &mut assembly)? {
        wrong += 1;
        if if_damaged == IfDamaged::Stop || !assembly.doubtful.is_empty() {
            break;
        }
    }

    let must_stop = wrong > 0 && if_damaged == IfDamaged::Stop;
    if !assembly.is_done() && !must_stop {
        wrong += read_in_turns(transfers, job, &mut sources, &mut assembly, if_damaged)?;
    }
    for &culprit in &assembly.culprits {
        sources[culprit].conduct.misled = true;
    }

    // Otherwise the ladder meets the same, and tells of it. But of several replicas it may ask another.
    let is_one_of_several = sources.len() > 1;
    for source in &mut sources {
        if assembly.is_done() || is_one_of_several && source.damage().is_some() {
            source.report(&transfers.catalog, job.observer);
        }
    }
    let method = if wrong > 0 {
        Method::Decode
    } else {
        Method::Download
    };
    Ok(Taken {
        ranges: assembly.taken,
        method,
    })
}

/// True if it has stopped at something wrong. Without tags to blame, that is left `doubtful` in the assembly.
fn read_together(
    transfers: &Transfers,
    job: Job,
    sources: &mut [Source],
    assembly: &mut Assembly,
) -> Result<bool> {
    let Some(blocks) = sources
        .first()
        .map(|source| source.located.volume.geometry.data_blocks())
    else {
        return Ok(false);
    };
    let mut together = Together {
        transfers,
        job,
        sources: sources.iter_mut().collect(),
        needed: 1,
    };

    let mut is_wrong = false;
    let mut recent: Vec<Unvouched> = Vec::new();
    together.read(assembly.blocks_to_read(blocks), |place, source, parcel| {
        let Parcel {
            first,
            mut bytes,
            missing,
            ..
        } = parcel;
        source.conduct.bad_beside_others += source.count_bad(first, &bytes, &missing);
        bytes.truncate(missing.len() * BLOCK);
        source.replica.decrypt(first, &mut bytes);

        is_wrong =
            source.conduct.bad_beside_others > 0 || !assembly.add(first * BLOCK_BYTES, &bytes)?;
        recent.retain(|parcel| parcel.bytes().end > assembly.start);
        recent.push(Unvouched::new(place, first, bytes));
        Ok(if is_wrong {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    })?;

    let is_explained = recent
        .last()
        .is_some_and(|last| sources[last.source].conduct.bad_beside_others > 0);
    if is_wrong && !is_explained {
        assembly.doubtful = recent;
    }
    assembly.bytes.clear();
    Ok(is_wrong)
}

/// Gives the number of ranges that some replica had wrong.
fn read_in_turns(
    transfers: &Transfers,
    job: Job,
    sources: &mut [Source],
    assembly: &mut Assembly,
    if_damaged: IfDamaged,
) -> Result<u32> {
    let mut wrong = 0;
    loop {
        let before = assembly.taken;
        for source in sources.iter_mut() {
            match read_from(transfers, job, source, assembly)? {
                Turn::Ended if assembly.is_done() => return Ok(wrong),
                Turn::Ended => {}
                Turn::Damaged if if_damaged == IfDamaged::TryAnother && wrong < MOST_WRONG => {
                    wrong += 1
                }
                // Only the right bytes can show who sent the doubtful ones.
                Turn::Baffled if !assembly.doubtful.is_empty() && wrong < MOST_WRONG => wrong += 1,
                Turn::Damaged | Turn::Baffled => return Ok(wrong),
            }
        }

        let has_a_reader = sources
            .iter()
            .any(|source| source.conduct.trouble.is_none());
        if has_a_reader && assembly.taken > before && sources.len() > 1 {
            continue;
        }
        if has_a_reader || !await_a_source(transfers, job, sources)? {
            return Ok(wrong);
        }
    }
}

/// True if some source is to be read again. False if none will be, or if one answers challenges and
/// still serves no read, so that it is to be extracted from.
fn await_a_source(transfers: &Transfers, job: Job, sources: &mut [Source]) -> Result<bool> {
    let mut is_back = false;
    for source in sources.iter_mut() {
        is_back |= source.take_second_chance(&transfers.fleet);
    }
    if is_back {
        return Ok(true);
    }
    if !sources.iter().all(Source::deserves_a_second_chance) {
        return Ok(false);
    }

    let awaited = Vec::from_iter(sources.iter().filter_map(Source::awaited));
    let goes_on = job.wait_for(&awaited, Stake::TheJob)?;
    sources.iter_mut().for_each(Source::revive);
    Ok(goes_on)
}

fn read_from(
    transfers: &Transfers,
    job: Job,
    source: &mut Source,
    assembly: &mut Assembly,
) -> Result<Turn> {
    let volume = &source.located.volume;
    let is_within = assembly
        .ranges
        .iter()
        .all(|range| range.end <= volume.geometry.bytes);
    if !is_within || !source.replica.can_be_read_in_part() {
        return Ok(Turn::Baffled);
    }

    let patches = source.patches_to_read();

    let runs = assembly.blocks_to_read(volume.geometry.data_blocks());

    source.connect(&transfers.fleet, job)?;
    if source.conduct.trouble.is_some() {
        return Ok(Turn::Ended);
    }

    let located = source.located.clone();
    let bad_before = source.conduct.bad_blocks;
    let mut turn = Turn::Ended;
    let download = Download {
        fleet: &transfers.fleet,
        job,
        from: &located,
        patches,
    };

    let outcome = download.run_until(
        parcels(runs),
        |Parcel {
             first,
             mut bytes,
             missing,
             ..
         }| {
            source.conduct.bad_blocks += source.count_bad(first, &bytes, &missing);
            Source::note_arrival(
                &mut source.furthest,
                job,
                &located,
                first + missing.len() as u64,
            );

            bytes.truncate(missing.len() * BLOCK);
            source.replica.decrypt(first, &mut bytes);
            if assembly.add(first * BLOCK_BYTES, &bytes)? {
                return Ok(ControlFlow::Continue(()));
            }

            let is_explained = source.conduct.bad_blocks > bad_before;
            turn = if is_explained {
                Turn::Damaged
            } else {
                Turn::Baffled
            };
            Ok(ControlFlow::Break(()))
        },
    )?;

    // A range is all of one replica, so that a wrong one has someone to blame.
    assembly.bytes.clear();
    source.conduct.trouble = outcome.err();
    Ok(turn)
}

impl<'a, 'b> Assembly<'a, 'b> {
    pub(super) fn new(job: Job<'a>, ranges: &'a [Range<u64>], take: Take<'b>) -> Assembly<'a, 'b> {
        let bytes = ranges.iter().map(|range| range.end - range.start).sum();
        Assembly {
            ranges,
            take,
            taken: 0,
            bytes: Vec::new(),
            start: 0,
            meter: job.begin(Stage::Download, bytes),
            doubtful: Vec::new(),
            culprits: Vec::new(),
        }
    }

    fn is_done(&self) -> bool {
        self.taken == self.ranges.len()
    }

    /// For the ranges that are left, in a volume of so many `blocks`.
    pub(super) fn blocks_to_read(&self, blocks: u64) -> Vec<Range<u64>> {
        let mut runs: Vec<Range<u64>> = Vec::new();
        for range in &self.ranges[self.taken..] {
            let start = range.start / BLOCK_BYTES / GRAIN * GRAIN;
            let end = range
                .end
                .div_ceil(BLOCK_BYTES)
                .next_multiple_of(GRAIN)
                .min(blocks);

            match runs.last_mut() {
                Some(last) if start <= last.end => last.end = last.end.max(end),
                _ => runs.push(start..end),
            }
        }
        runs
    }

    /// Takes in the bytes from `start` on. False if they complete a range that is wrong.
    pub(super) fn add(&mut self, start: u64, bytes: &[u8]) -> Result<bool> {
        if self.bytes.is_empty() || start != self.start + self.bytes.len() as u64 {
            self.bytes.clear();
            self.start = start;
        }
        self.bytes.extend_from_slice(bytes);
        let end = self.start + self.bytes.len() as u64;

        while let Some(range) = self.ranges.get(self.taken).filter(|range| range.end <= end) {
            let within = (range.start - self.start) as usize..(range.end - self.start) as usize;
            if !(self.take)(self.taken, &self.bytes[within.clone()])? {
                return Ok(false);
            }
            let right = &self.bytes[within.clone()];
            self.culprits.extend(
                self.doubtful
                    .drain(..)
                    .filter_map(|parcel| parcel.culprit(range, right)),
            );

            self.taken += 1;
            self.meter.advance(within.len())?;
        }

        let needed_from = self
            .ranges
            .get(self.taken)
            .map_or(end, |next| next.start.min(end));
        self.bytes
            .drain(..needed_from.saturating_sub(self.start) as usize);
        self.start = self.start.max(needed_from);
        Ok(true)
    }
}
