//! Precomputes a new budget of answers, and in doing so checks every byte of the replica.
//!
//! The answers come from data that matched the volume's hash and from parity made again here,
//! never from what the node merely sent. Any difference between the two is damage.

use std::ops::Range;

use catalog::Entry;
use common::{Error, Result};
use decide::Located;
use decide::ladder::Method;
use por::{BLOCK, Feeding, Salvage};
use snapshot::Level;
use wire::{Id, Reason};

use super::incident::Case;
use crate::job::OwnerJob;
use crate::transfer::{ALL_PATCHES, Coded, Download, Precomputing, Sink, parcels};

/// Makes the replica again, only to hash it and to compute answers.
struct Remaking<'a> {
    replica: &'a por::Replica,
    feeding: Feeding,
    hasher: blake3::Hasher,
    precomputing: Option<Precomputing>,
}

impl Sink for Remaking<'_> {
    fn take(&mut self, blocks: &[u8]) -> bool {
        self.replica.feed(&mut self.feeding, blocks, |first, parcel| {
            self.hasher.update(&parcel);
            self.precomputing
                .iter_mut()
                .for_each(|precomputing| precomputing.absorb(first, &parcel));
            true
        })
    }
}

/// Stops trusting a replica, so that the plan replaces it.
pub(super) fn write_off(job: OwnerJob, located: &Located, why: &str) -> Result<String> {
    job.owner.catalog.write(|tx| {
        tx.update_evidence(located.replica.id, |evidence| evidence.write_off(why))?;
        tx.log(
            Entry::new(
                Level::Critical,
                "written-off",
                format!("{} is to be replaced: {why}", located.title()),
            )
            .about(located),
        )
    })?;
    Ok(format!("the replica on {:?} cannot be mended: {why}", located.node.name))
}

/// Refills a replica's answers. Gives whether the node's copy is exactly right, or `None` if the
/// node would not be read, so that the new answers alone can judge it.
pub(super) fn reread(job: OwnerJob, case: &Case, located: &Located) -> Result<Option<bool>> {
    let (owner, volume) = (job.owner, &case.volume);
    let (replica, code) = (owner.transfers.keyed(located)?, owner.keys.code_of(located));
    let (data, parity) = (owner.spools.create()?, owner.spools.create()?);
    let salvage = Salvage::new(&code, located.hash(), &data, &parity);
    let (mut theirs, blocks) = (blake3::Hasher::new(), replica.shape().blocks());
    let step = job.step("download", blocks * BLOCK as u64);
    let read =
        Download { fleet: &job.owner.fleet, job: job.job(), from: located, patches: ALL_PATCHES }
            .run(parcels([Range { start: 0, end: blocks }]), |mut parcel| {
            theirs.update(&parcel.bytes);
            replica.open(parcel.first, &mut parcel.bytes, &parcel.missing, &salvage)?;
            step.advance(parcel.bytes.len())
        })?;
    let compared = match &read {
        Err(error) if error.reason() == Some(Reason::Refused) => false,
        Err(error) if error.reason() != Some(Reason::Missing) => {
            return Err(Error::node(&located.node.name, error));
        }
        _ => true,
    };
    if !salvage.is_whole()? {
        if compared {
            return Ok(Some(false));
        }
        case.retrieved(crate::keeping::keeper(&volume.way).read_like(
            &job.owner.transfers,
            job.job(),
            located,
            &salvage,
        )?);
    } else {
        case.retrieved(Method::Download);
    }
    // Sentinels that are spent stay spent.
    let precomputing = volume
        .scheme
        .is_refillable()
        .then(|| Precomputing::start(&owner.keys, &owner.config.policy(), &replica, volume))
        .flatten();
    let mut ours = Remaking {
        replica: &replica,
        feeding: Feeding::default(),
        hasher: blake3::Hasher::new(),
        precomputing,
    };
    Coded::new(&job.owner.spools, owner.keys.code_of(located), &data)?.stream(
        job.job(),
        "precompute",
        Some(located.hash()),
        vec![&mut ours],
    )?;
    let same = compared.then(|| ours.hasher.finalize() == theirs.finalize());
    if let Some(answers) =
        ours.precomputing.map(Precomputing::finish).filter(|_| same != Some(false))
    {
        owner.catalog.write(|tx| tx.set_answers(located.replica.id, &answers))?;
    }
    Ok(same)
}

pub(super) const DIFFERS: &str = "read in full, it differs from what was stored";

pub(super) fn refill(job: OwnerJob, case: &Case, replica: Id) -> Result<String> {
    let Some((located, _)) = job.owner.catalog.read(|tx| tx.locate(replica))? else {
        return Ok("it was removed meanwhile".into());
    };
    match reread(job, case, &located)? {
        Some(false) => write_off(job, &located, DIFFERS),
        _ => Ok(format!("made new answers for the replica on {:?}", located.node.name)),
    }
}
