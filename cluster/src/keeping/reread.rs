//! Reads a replica in full, which checks every byte, and precomputes a new budget of answers.
//!
//! The answers come from data that matched the volume's hash and from parity made again here,
//! never from what the node merely sent. Any difference between the two is damage.

use std::ops::Range;

use common::{Error, Result};
use decide::Located;
use decide::evidence::Evidence;
use decide::ladder::Method;
use por::{BLOCK, Feeding, Salvage};
use snapshot::Stage;
use wire::Reason;

use super::interface::{Keeper, Mending, Work};
use super::setback::{Attempt, Setback};
use crate::transfer::Transfers;
use crate::transfer::{ALL_PATCHES, Coded, Download, Expecting, Precomputing, Sink, parcels};

pub(super) const DIFFERS: &str = "read in full, it differs from what was stored";

/// How the node's copy compares with what it should be.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Comparison {
    Same,
    Different,
    /// The node would not be read, so the new answers alone can judge it.
    Unread,
}

/// Makes the replica again, only to hash it and to compute answers.
struct Remaking<'a> {
    replica: &'a por::Replica,
    feeding: Feeding,
    hasher: blake3::Hasher,
    precomputing: Option<Precomputing>,
}

impl Sink for Remaking<'_> {
    fn take(&mut self, blocks: &[u8]) -> bool {
        self.replica
            .feed(&mut self.feeding, blocks, |first, parcel| {
                self.hasher.update(&parcel);
                if let Some(precomputing) = &mut self.precomputing {
                    precomputing.absorb(first, &parcel);
                }
                true
            })
    }
}

pub(crate) fn refill(keeper: &dyn Keeper, mending: &Mending) -> Attempt<()> {
    match reread(keeper, mending)? {
        Comparison::Different => Err(Setback::Hopeless(DIFFERS.into())),
        Comparison::Same | Comparison::Unread => Ok(()),
    }
}

fn empty_salvage(transfers: &Transfers, located: &Located) -> Result<Salvage<'static>> {
    let code = transfers.keys.code_of(located);
    Ok(Salvage::new(
        &code,
        located.hash(),
        transfers.spools.create()?,
        transfers.spools.create()?,
    ))
}

pub(super) fn reread(keeper: &dyn Keeper, mending: &Mending) -> Result<Comparison> {
    compare(
        keeper,
        mending,
        &empty_salvage(mending.work.transfers, mending.located)?,
    )
}

/// Also gives the data blocks that differ, as far as the right ones can be had.
pub(crate) fn reread_and_locate(
    keeper: &dyn Keeper,
    mending: &Mending,
) -> Result<(Comparison, Vec<Range<u64>>)> {
    let Mending {
        work: Work { transfers, job, .. },
        located,
        ..
    } = *mending;
    let theirs = empty_salvage(transfers, located)?;
    let comparison = compare(keeper, mending, &theirs)?;
    if comparison != Comparison::Different || theirs.is_whole()? {
        return Ok((comparison, Vec::new()));
    }

    let right = empty_salvage(transfers, located)?;
    match keeper.read_like(transfers, job, located, &right) {
        Err(error) if error.is_unobtainable() => return Ok((comparison, Vec::new())),
        read => read?,
    };

    let mut damaged: Vec<Range<u64>> = Vec::new();
    let mut blocks = [[0; BLOCK]; 2];
    for number in 0..located.volume.geometry.data_blocks() {
        theirs.read(number, &mut blocks[0])?;
        right.read(number, &mut blocks[1])?;
        match damaged.last_mut() {
            _ if blocks[0] == blocks[1] => {}
            Some(last) if last.end == number => last.end += 1,
            _ => damaged.push(number..number + 1),
        }
    }
    Ok((comparison, damaged))
}

/// Leaves what the node has sent in `salvage`.
fn compare(keeper: &dyn Keeper, mending: &Mending, salvage: &Salvage) -> Result<Comparison> {
    let Mending {
        work: Work { transfers, job, .. },
        located,
        retrieved,
        ..
    } = *mending;
    let replica = transfers.keyed(located)?;
    let code = transfers.keys.code_of(located);

    let began = transfers.catalog.read(|tx| Ok(tx.clock()))?;
    let theirs = download(mending, &replica, salvage)?;
    if salvage.is_whole()? {
        retrieved(Method::Download);
    } else if theirs.is_some() {
        return Ok(Comparison::Different);
    } else {
        retrieved(keeper.read_like(transfers, job, located, salvage)?);
    }

    let mut ours = Remaking {
        replica: &replica,
        feeding: Feeding::default(),
        hasher: blake3::Hasher::new(),
        precomputing: None,
    };
    // Sentinels that are spent stay spent.
    if located.volume.scheme.is_refillable() {
        ours.precomputing = Precomputing::start(
            &transfers.keys,
            &transfers.policy,
            &replica,
            &located.volume,
        );
    }
    let mut coded = Coded::new(&transfers.spools, code, salvage.data())?;
    coded.stream(
        job,
        Stage::Precompute,
        &mut Expecting(Some(located.hash())),
        vec![&mut ours],
    )?;

    let comparison = match theirs {
        Some(theirs) if theirs == ours.hasher.finalize() => Comparison::Same,
        Some(_) => return Ok(Comparison::Different),
        None => Comparison::Unread,
    };
    if let Some(answers) = ours.precomputing.map(Precomputing::finish) {
        transfers
            .catalog
            .write(|tx| tx.set_answers(located.replica.id, &answers))?;
    }
    if comparison == Comparison::Same {
        let finish = |evidence: &mut Evidence| evidence.finish_scrub(began);
        transfers
            .catalog
            .write(|tx| tx.update_evidence(located.replica.id, finish))?;
    }
    Ok(comparison)
}

/// Gives the hash of all that the node has sent; `None` if it refuses to be read.
fn download(
    mending: &Mending,
    replica: &por::Replica,
    salvage: &Salvage,
) -> Result<Option<blake3::Hash>> {
    let Mending {
        work: Work { transfers, job, .. },
        located,
        ..
    } = *mending;
    let blocks = replica.shape().blocks();
    let meter = job.begin(Stage::Download, blocks * BLOCK as u64);
    let mut hasher = blake3::Hasher::new();

    let download = Download {
        fleet: &transfers.fleet,
        job,
        from: located,
        patches: ALL_PATCHES,
    };
    let read = download.run(parcels(std::iter::once(0..blocks)), |mut parcel| {
        hasher.update(&parcel.bytes);
        replica.open(parcel.first, &mut parcel.bytes, &parcel.missing, salvage)?;
        meter.advance(parcel.bytes.len())
    })?;

    match read {
        Err(error) if error.reason() == Some(Reason::Refused) => Ok(None),
        Err(error) if error.reason() != Some(Reason::Missing) => {
            Err(Error::node(&located.node.name, &error))
        }
        _ => Ok(Some(hasher.finalize())),
    }
}
