//! Mends light damage in place, with traffic in proportion to it.

use std::collections::BTreeMap;
use std::ops::Range;

use common::{Error, Result};
use decide::Located;
use decide::ladder::Method;
use por::{BLOCK, Medium, Salvage, Seed, bounds};
use wire::Id;
use wire::limits::PARCEL_BLOCKS;

use super::incident::Case;
use super::refill::{DIFFERS, reread, write_off};
use crate::audit;
use crate::job::OwnerJob;
use crate::keeping::mirrors::mend::Absent;
use crate::keeping::setback::{Attempt, Setback};
use crate::transfer::{ALL_PATCHES, Download, NodeOracle, parcels};

/// What the node has of a damaged block.
struct Remains {
    block: blake3::Hash,
    tag: Vec<u8>,
}

struct Mending<'a> {
    job: OwnerJob<'a>,
    case: &'a Case<'a>,
    located: &'a Located,
    replica: por::Replica,
}

pub(super) fn mend(job: OwnerJob, case: &Case, id: Id, absent: Absent) -> Result<String> {
    let owner = job.owner;
    let Some((located, _)) = owner.catalog.read(|tx| tx.locate(id))? else {
        return Ok("it was removed meanwhile".into());
    };
    let mending =
        Mending { job, case, located: &located, replica: owner.transfers.keyed(&located)? };
    let done = match mending.run(absent) {
        Ok(done) => done,
        Err(Setback::Hopeless(why)) => return write_off(job, &located, &why),
        Err(Setback::Passing(error)) => return Err(error),
    };
    owner.catalog.write(|tx| tx.update_evidence(id, |evidence| evidence.mended()))?;
    job.step("certify", 0);
    match owner.fleet.wait(audit::round(owner, id))? {
        Some(evidence) if evidence.damaged => {
            write_off(job, &located, "it still fails challenges, with nothing left to mend")
        }
        _ => Ok(format!("{done} on {:?}", located.node.name)),
    }
}

impl Mending<'_> {
    fn setback(&self, error: wire::Error) -> Setback {
        Setback::at(self.located, error)
    }

    fn run(&self, absent: Absent) -> Attempt<String> {
        let manifests = self.restore_manifests()?;
        if let Some(adoption) = self.case.volume.way.adoption() {
            return crate::keeping::mirrors::mend::mend(
                self.job,
                self.case,
                self.located,
                adoption,
                absent,
            );
        }
        let blocks = if self.case.volume.scheme.is_tagged() {
            self.patch_damage()?
        } else {
            // Without tags no block can be judged by itself, nor a patch told from sabotage.
            match reread(self.job, self.case, self.located)? {
                Some(true) => 0,
                Some(false) => return Err(Setback::Hopeless(DIFFERS.into())),
                None => {
                    return Err(Setback::Hopeless(
                        "it failed a challenge, and cannot be read to be checked".into(),
                    ));
                }
            }
        };
        Ok(match (blocks, manifests) {
            (0, 0) => "found no lasting damage".into(),
            (0, _) => "restored the manifest".into(),
            _ => format!("patched {blocks} blocks"),
        })
    }

    fn restore_manifests(&self) -> Attempt<usize> {
        let (owner, id) = (self.job.owner, self.located.replica.id);
        let (remote, sealed) =
            (owner.fleet.remote(&self.located.node), owner.catalog.read(|tx| tx.manifest(id))?);
        let lacking = 2usize.saturating_sub(
            owner
                .fleet
                .wait(remote.prove_manifest(id, &sealed))
                .map_err(|error| self.setback(error))?,
        );
        for _ in 0..lacking {
            owner
                .fleet
                .wait(remote.add_manifest(id, sealed.clone()))
                .map_err(|error| self.setback(error))?;
        }
        Ok(lacking)
    }

    fn patch_damage(&self) -> Attempt<usize> {
        let geometry = self.case.volume.geometry;
        // Past half of what the code tolerates, a new replica is the safer course.
        let most = ((geometry.blocks() as f64 * bounds::tolerated_damage(geometry, true) / 2.0)
            as usize)
            .max(8);
        let too_much = || Setback::Hopeless("too much of it is damaged".into());
        self.job.step("locate", 0);
        let oracle = NodeOracle::new(&self.job.owner.fleet, self.job.job(), self.located);
        let suspects = oracle.blame(self.replica.locate(&oracle, &Seed(wire::random()), most))?;
        let suspects = suspects.map_err(|error| self.setback(error))?.ok_or_else(too_much)?;
        let damaged = self.failing(suspects)?;
        if damaged.len() > most {
            return Err(too_much());
        }
        if !damaged.is_empty() {
            self.patch(&damaged)?;
            let patched = damaged.keys().map(|&block| block..block + 1).collect();
            if !self.failing(patched)?.is_empty() {
                return Err(Setback::Hopeless("the node did not keep the patch".into()));
            }
        }
        Ok(damaged.len())
    }

    /// Those of the blocks in `ranges` that fail their tags.
    fn failing(&self, ranges: Vec<Range<u64>>) -> Attempt<BTreeMap<u64, Remains>> {
        let tag_bytes = usize::from(self.replica.shape().tag_bytes);
        let mut failing = BTreeMap::new();

        let download = Download {
            fleet: &self.job.owner.fleet,
            job: self.job.job(),
            from: self.located,
            patches: ALL_PATCHES,
        };
        let read = download.run(parcels(ranges), |parcel| {
            let authentic = self.replica.authentic(parcel.first, &parcel.bytes).unwrap_or_default();
            let (blocks, tags) = parcel.bytes.split_at(parcel.missing.len() * BLOCK);
            let units = (parcel.first..).zip(blocks.chunks(BLOCK).zip(tags.chunks(tag_bytes)));
            for ((number, (block, tag)), _) in units.zip(authentic).filter(|(_, valid)| !valid) {
                failing.insert(number, Remains { block: blake3::hash(block), tag: tag.to_vec() });
            }
            Ok(())
        })?;
        read.map_err(|error| self.setback(error))?;
        Ok(failing)
    }

    /// Whether each of the blocks in `salvage` agrees with what is left of the damaged one: its tag
    /// if the block has rotted, or the block if the tag has. Another replica's tags alone must not
    /// vouch for it, or a wrong block would be sealed under the key stream of the right one.
    fn fits_the_remains(
        &self,
        damaged: &BTreeMap<u64, Remains>,
        salvage: &Salvage,
    ) -> Result<bool> {
        let mut plain = [0; BLOCK];
        for (&number, remains) in damaged {
            salvage.read(number, &mut plain)?;
            let unit = self.replica.seal(number, &plain);
            let (block, tag) = unit.split_at(BLOCK);
            if !salvage.verified(number)
                || tag != remains.tag && blake3::hash(block) != remains.block
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Takes the right blocks from other replicas, or else decodes the whole volume.
    fn patch(&self, remains: &BTreeMap<u64, Remains>) -> Attempt<()> {
        let damaged = Vec::from_iter(remains.keys().copied());
        let (job, owner, volume) = (self.job, self.job.owner, &self.case.volume);
        let (code, data, parity) =
            (owner.keys.code_of(self.located), owner.spools.create()?, owner.spools.create()?);
        let salvage = Salvage::new(&code, self.located.hash(), &data, &parity);
        let lacking = || {
            Vec::from_iter(
                damaged
                    .iter()
                    .filter(|&&block| !salvage.verified(block))
                    .map(|&block| block..block + 1),
            )
        };
        job.step("download", 0);
        for (other, _) in owner.catalog.read(|tx| tx.replicas_of(volume.id))? {
            if other.replica.id != self.located.replica.id
                && other.replica.share == self.located.replica.share
                && other.node.reachable()
            {
                // No hash vouches for these blocks, so no patch is read: a thief could have added it.
                let download =
                    Download { fleet: &job.owner.fleet, job: job.job(), from: &other, patches: 0 };
                let replica = owner.transfers.keyed(&other)?;
                // What one replica cannot give is asked of the next.
                let _ = download.run(lacking().into_iter(), |mut parcel| {
                    Ok(replica
                        .open(parcel.first, &mut parcel.bytes, &parcel.missing, &salvage)
                        .map(drop)?)
                })?;
            }
        }
        if self.fits_the_remains(remains, &salvage)? {
            self.case.retrieved(Method::Download);
        } else {
            match crate::keeping::keeper(&volume.way).read_like(
                &job.owner.transfers,
                job.job(),
                self.located,
                &salvage,
            ) {
                Err(error) if error.is_damage() && volume.way.spreading().is_some() => {
                    return Err(Setback::Hopeless("its share cannot be decoded".into()));
                }
                outcome => self.case.retrieved(outcome?),
            }
            code.encode(&data as &dyn Medium, &parity).map_err(Error::from)?;
        }
        let (remote, step) = (
            owner.fleet.remote(&self.located.node),
            job.step("patch", (damaged.len() * BLOCK) as u64),
        );
        for blocks in damaged.chunks(PARCEL_BLOCKS as usize) {
            let (mut units, mut plain) = (Vec::new(), [0; BLOCK]);
            for &block in blocks {
                salvage.read(block, &mut plain).map_err(Error::from)?;
                units.extend(self.replica.seal(block, &plain));
            }
            job.pace(units.len())?;
            let numbers = blocks.iter().map(|&block| block as u32).collect();
            owner
                .fleet
                .wait(remote.patch(self.located.target(), numbers, units))
                .map_err(|error| self.setback(error))?;
            step.advance(blocks.len() * BLOCK)?;
        }
        Ok(())
    }
}
