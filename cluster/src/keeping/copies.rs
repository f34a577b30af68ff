//! Copies: each replica has all of the volume, under keys of its own.

use common::Result;
use decide::keeping::Copies;
use por::Salvage;

use super::interface::{Climber, Keeper, Mending};
use super::patch;
use super::pooling::Pooling;
use super::setback::Attempt;
use crate::retrieval::{Gaps, Search};
use crate::transfer::Transfers;

impl Keeper for Copies {
    fn read<'a>(
        &self,
        transfers: &Transfers,
        search: Search,
        salvage: Salvage<'a>,
    ) -> Result<Box<dyn Climber + 'a>> {
        Pooling::begin(transfers, search, salvage, Gaps::Believed)
    }

    fn mend(&self, mending: &Mending) -> Attempt<Option<String>> {
        patch::mend(self, mending)
    }
}
