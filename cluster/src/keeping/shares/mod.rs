//! Shares: each replica has other symbols of a fountain code, and any few restore the volume.

mod gathering;

use archive::source_errors::torn;
use archive::spool::{Spool, Spools};
use archive::storing::{Input, Packing};
use common::{Job, Result};
use decide::ladder::Method;
use decide::{Located, Volume};
use gathering::Gathering;
use por::{Medium, Salvage, Spreading};
use snapshot::Stage;

use super::interface::{Climber, Keeper, Mending};
use super::patch;
use super::setback::{Attempt, Setback};
use crate::retrieval::{IfDamaged, Search};
use crate::transfer::hashing::hash_as;
use crate::transfer::{NewVolume, Placer, Transfers, Wanted};

impl Keeper for Spreading {
    /// Every volume goes through the spool.
    fn packing(&self, packing: Packing) -> Packing {
        Packing {
            pack_size: packing.spool_size,
            volume_size: packing.volume_size.min(packing.spool_size),
            ..packing
        }
    }

    fn place(&self, placer: &mut Placer, new: &mut NewVolume, input: &Input) -> Result<()> {
        let Transfers { keys, spools, .. } = placer.transfers;
        let job = placer.job;

        // All shares must come of the same bytes, so they are made from a copy.
        let copy = spools.create()?;
        let keep = |place: u64, piece: &[u8]| {
            (input.in_order)(place, piece);
            Ok(copy.write_at(place, piece)?)
        };
        let hash = hash_as(keys, job, &new.volume, input.data, keep)?;
        (input.confirm)()?;
        if hash_as(keys, job, &new.volume, input.data, |_, _| Ok(()))? != hash {
            return Err(torn());
        }
        new.settle(hash)?;

        for number in 0..new.volume.copies {
            let wanted = Wanted {
                share: Some(number),
                count: 1,
            };
            if new.holding(wanted.share) > 0 {
                continue;
            }

            let share = make_share(spools, job, *self, number, &copy)?;
            let input = Input::new(&share, new.volume.geometry.bytes);
            placer.place(new, &input, wanted)?;
            if new.holding(wanted.share) == 0 {
                break;
            }
        }
        Ok(())
    }

    fn shortage(&self) -> &'static str {
        "too few nodes can take its shares"
    }

    fn read<'a>(
        &self,
        transfers: &Transfers,
        mut search: Search,
        salvage: Salvage<'a>,
    ) -> Result<Box<dyn Climber + 'a>> {
        search.is_conclusive = search.is_complete;
        Ok(Box::new(Gathering::begin(
            transfers, *self, search, salvage,
        )?))
    }

    fn ranged_reading(&self, _: &Transfers, _: &Volume) -> Result<Option<IfDamaged>> {
        Ok(None)
    }

    /// One share says nothing about the volume, either way.
    fn read_like(
        &self,
        transfers: &Transfers,
        job: Job,
        located: &Located,
        salvage: &Salvage,
    ) -> Result<Method> {
        let search = Search::new(&transfers.catalog, &located.volume, |other| {
            other.replica.share == located.replica.share
        })?;
        let search = Search {
            is_complete: false,
            is_conclusive: false,
            ..search
        };
        search.pool(transfers, job, salvage)
    }

    /// A share that cannot be decoded by itself is made anew from the others.
    fn mend(&self, mending: &Mending) -> Attempt<Option<String>> {
        let is_tagged = mending.located.volume.scheme.is_tagged();
        match patch::mend(self, mending) {
            Err(Setback::Passing(error)) if is_tagged && error.is_damage() => {
                Err(Setback::Hopeless("its share cannot be decoded".into()))
            }
            outcome => outcome,
        }
    }

    fn derive_replica(
        &self,
        spools: &Spools,
        job: Job,
        share: Option<u8>,
        data: &dyn Medium,
    ) -> Result<Option<Spool>> {
        share
            .map(|number| make_share(spools, job, *self, number, data))
            .transpose()
    }
}

/// The share with this `number` of the volume in `data`.
fn make_share(
    spools: &Spools,
    job: Job,
    spread: Spreading,
    number: u8,
    data: &dyn Medium,
) -> Result<Spool> {
    let share = spools.create()?;
    job.begin(Stage::Spread, 0);
    spread.encode(data, &[(number, &share)])?;
    Ok(share)
}
