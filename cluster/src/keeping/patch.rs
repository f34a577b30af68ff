//! Mends light damage in a copy or a share, with traffic in proportion to it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use common::{Job, Result};
use decide::Located;
use decide::ladder::Method;
use por::{BLOCK, Salvage, Seed, bounds};
use snapshot::Stage;
use wire::limits::PARCEL_BLOCKS;

use super::interface::{Keeper, Mending, Work};
use super::reread::{Comparison, DIFFERS, reread};
use super::setback::{Attempt, Setback};
use crate::transfer::{ALL_PATCHES, Download, NodeOracle, Transfers, parcels};

/// So many damaged blocks are patched in a replica of any size.
const FEW_BLOCKS: usize = 8;

/// What the node has of a damaged block.
struct Remains {
    block: blake3::Hash,
    tag: Vec<u8>,
}

/// By their numbers.
type DamagedBlocks = BTreeMap<u64, Remains>;

struct Patching<'a> {
    keeper: &'a dyn Keeper,
    transfers: &'a Transfers,
    job: Job<'a>,
    located: &'a Located,
    retrieved: &'a dyn Fn(Method),
    replica: por::Replica,
}

pub(super) fn mend(keeper: &dyn Keeper, mending: &Mending) -> Attempt<Option<String>> {
    let Mending {
        work: Work { transfers, job, .. },
        located,
        retrieved,
        ..
    } = *mending;

    // Without tags no block can be judged by itself, nor a patch told from sabotage.
    if !located.volume.scheme.is_tagged() {
        return match reread(keeper, mending)? {
            Comparison::Same => Ok(None),
            Comparison::Different => Err(Setback::Hopeless(DIFFERS.into())),
            Comparison::Unread => Err(Setback::Hopeless(
                "it failed a challenge, and cannot be read to be checked".into(),
            )),
        };
    }

    let replica = transfers.keyed(located)?;
    let patching = Patching {
        keeper,
        transfers,
        job,
        located,
        retrieved,
        replica,
    };
    let damaged = patching.locate()?;
    if damaged.is_empty() {
        return Ok(None);
    }

    let salvage = patching.right_blocks(&damaged)?;
    patching.send(&damaged, &salvage)?;
    if !patching.failing(single_blocks(damaged.keys()))?.is_empty() {
        return Err(Setback::Hopeless("the node did not keep the patch".into()));
    }

    let noun = if damaged.len() == 1 {
        "block"
    } else {
        "blocks"
    };
    Ok(Some(format!("patched {} {noun}", damaged.len())))
}

fn single_blocks<'a>(blocks: impl Iterator<Item = &'a u64>) -> Vec<Range<u64>> {
    blocks.map(|&block| block..block + 1).collect()
}

impl Patching<'_> {
    fn setback(&self, error: wire::Error) -> Setback {
        Setback::at(self.located, error)
    }

    fn locate(&self) -> Attempt<DamagedBlocks> {
        // Past half of what the code tolerates, a new replica is the safer course.
        let geometry = self.located.volume.geometry;
        let tolerated =
            geometry.blocks() as f64 * bounds::tolerated_damage(geometry, bounds::Damage::Located);
        let most = FEW_BLOCKS.max((tolerated / 2.0) as usize);
        let too_much = || Setback::Hopeless("too much of it is damaged".into());

        self.job.begin(Stage::Locate, 0);
        let oracle = NodeOracle::new(&self.transfers.fleet, self.job, self.located);
        let suspects = oracle.blame(self.replica.locate(&oracle, &Seed(wire::random()), most))?;
        let suspects = suspects
            .map_err(|error| self.setback(error))?
            .ok_or_else(too_much)?;

        let damaged = self.failing(suspects)?;
        if damaged.len() > most {
            return Err(too_much());
        }
        Ok(damaged)
    }

    /// Those of the blocks in `ranges` that fail their tags.
    fn failing(&self, ranges: Vec<Range<u64>>) -> Attempt<DamagedBlocks> {
        let tag_bytes = usize::from(self.replica.shape().tag_bytes);
        let mut failing = BTreeMap::new();

        let download = Download {
            fleet: &self.transfers.fleet,
            job: self.job,
            from: self.located,
            patches: ALL_PATCHES,
        };
        let read = download.run(parcels(ranges), |parcel| {
            let authentic = self
                .replica
                .authentic(parcel.first, &parcel.bytes)
                .unwrap_or_default();
            let (blocks, tags) = parcel.bytes.split_at(parcel.missing.len() * BLOCK);

            for at in (0..authentic.len()).filter(|&at| !authentic[at]) {
                let block = blake3::hash(&blocks[at * BLOCK..][..BLOCK]);
                let tag = tags[at * tag_bytes..][..tag_bytes].to_vec();
                failing.insert(parcel.first + at as u64, Remains { block, tag });
            }
            Ok(())
        })?;

        read.map_err(|error| self.setback(error))?;
        Ok(failing)
    }

    /// Takes the right blocks from other replicas, or else decodes all of the replica's bytes.
    fn right_blocks(&self, damaged: &DamagedBlocks) -> Result<Salvage<'static>> {
        let Patching {
            keeper,
            transfers,
            job,
            located,
            retrieved,
            ..
        } = *self;
        let code = transfers.keys.code_of(located);
        let parity = Arc::new(transfers.spools.create()?);
        let salvage = Salvage::new(
            &code,
            located.hash(),
            transfers.spools.create()?,
            parity.clone(),
        );

        self.borrow_blocks(damaged, &salvage)?;
        if self.fits_the_remains(damaged, &salvage)? {
            retrieved(Method::Download);
            return Ok(salvage);
        }

        retrieved(keeper.read_like(transfers, job, located, &salvage)?);
        code.encode(salvage.data(), &parity)?;
        Ok(salvage)
    }

    /// Asks the other replicas that hold the same bytes.
    fn borrow_blocks(&self, damaged: &DamagedBlocks, salvage: &Salvage) -> Result<()> {
        let Patching {
            transfers,
            job,
            located,
            ..
        } = *self;
        job.begin(Stage::Download, 0);

        for (other, _) in transfers
            .catalog
            .read(|tx| tx.replicas_of(located.volume.id))?
        {
            let is_a_twin = other.replica.id != located.replica.id
                && other.replica.share == located.replica.share;
            if !is_a_twin || !other.node.reachable() {
                continue;
            }

            let replica = transfers.keyed(&other)?;
            let lacking = single_blocks(damaged.keys().filter(|&&block| !salvage.verified(block)));

            // No hash vouches for these blocks, so no patch is read: a thief could have added it.
            // What one replica cannot give is asked of the next.
            let download = Download {
                fleet: &transfers.fleet,
                job,
                from: &other,
                patches: 0,
            };
            let _ = download.run(lacking.into_iter(), |mut parcel| {
                replica.open(parcel.first, &mut parcel.bytes, &parcel.missing, salvage)?;
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Whether each of the blocks in `salvage` agrees with what is left of the damaged one: its tag
    /// if the block has rotted, or the block if the tag has. Another replica's tags alone must not
    /// vouch for it, or a wrong block would be sealed under the key stream of the right one.
    fn fits_the_remains(&self, damaged: &DamagedBlocks, salvage: &Salvage) -> Result<bool> {
        for (&number, remains) in damaged {
            let unit = self.sealed(salvage, number)?;
            let (block, tag) = unit.split_at(BLOCK);

            let fits = tag == remains.tag || blake3::hash(block) == remains.block;
            if !salvage.verified(number) || !fits {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// One block of `salvage` and its tag, as this replica should have them.
    fn sealed(&self, salvage: &Salvage, number: u64) -> Result<Vec<u8>> {
        let mut plain = [0; BLOCK];
        salvage.read(number, &mut plain)?;
        Ok(self.replica.seal(number, &plain))
    }

    fn send(&self, damaged: &DamagedBlocks, salvage: &Salvage) -> Attempt<()> {
        let Patching {
            transfers: Transfers { fleet, .. },
            job,
            located,
            ..
        } = *self;
        let remote = fleet.remote(&located.node);
        let meter = job.begin(Stage::Patch, (damaged.len() * BLOCK) as u64);

        for blocks in Vec::from_iter(damaged.keys().copied()).chunks(PARCEL_BLOCKS as usize) {
            let mut units = Vec::new();
            for &block in blocks {
                units.extend(self.sealed(salvage, block)?);
            }

            job.pace(units.len())?;
            let numbers = blocks.iter().map(|&block| block as u32).collect();
            let sent = fleet.wait(remote.patch(located.target(), numbers, units));
            sent.map_err(|error| self.setback(error))?;
            meter.advance(blocks.len() * BLOCK)?;
        }
        Ok(())
    }
}
