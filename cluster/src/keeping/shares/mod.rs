//! Shares: each replica has other symbols of a fountain code, and any few restore the volume.

mod gathering;

use archive::spool::{Spool, Spools};
use common::{Job, Result};
use decide::Located;
use decide::ladder::Method;
use gathering::Gathering;
use por::{Medium, Salvage, Spreading};

use super::interface::{Climber, Keeper, Mending};
use super::patch;
use super::setback::{Attempt, Setback};
use crate::retrieval::Search;
use crate::transfer::Transfers;

impl Keeper for Spreading {
    fn read<'a>(
        &self,
        transfers: &Transfers,
        mut search: Search,
        salvage: Salvage<'a>,
    ) -> Result<Box<dyn Climber + 'a>> {
        search.is_conclusive = search.is_complete;
        Ok(Box::new(Gathering::begin(transfers, *self, search, salvage)?))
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
        let search = Search { is_complete: false, is_conclusive: false, ..search };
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
            .map(|number| crate::transfer::make_share(spools, job, *self, number, data))
            .transpose()
    }
}
