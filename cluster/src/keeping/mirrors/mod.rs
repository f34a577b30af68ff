//! Mirrors: the data is plain files that some other tool keeps in step with a source, and each
//! replica adds only parity and tags.

mod displaced;
pub(crate) mod examine;
pub(crate) mod full_proof;
pub(crate) mod inspect;
pub(crate) mod mend;
pub(crate) mod source;

use common::Result;
use decide::keeping::Adoption;
use por::Salvage;

use super::interface::{Climber, Keeper};
use super::pooling::Pooling;
use crate::retrieval::{Gaps, Search};
use crate::transfer::Transfers;

impl Keeper for Adoption {
    /// A block of a lost file may hold the end of another, so no gap is taken on trust.
    fn read<'a>(
        &self,
        transfers: &Transfers,
        search: Search,
        salvage: Salvage<'a>,
    ) -> Result<Box<dyn Climber + 'a>> {
        Pooling::begin(transfers, search, salvage, Gaps::CheckedAnyway)
    }
}
