//! What the rest of the program asks of a way of keeping.

use common::{Job, Result};
use decide::Located;
use decide::keeping::Keeping;
use decide::ladder::{Method, Rung};
use por::Salvage;

use crate::retrieval::Search;
use crate::transfer::Transfers;

/// Each method is given a volume that is kept in this way. The defaults suit replicas that are the
/// owner's own, and have all of the volume.
pub(crate) trait Keeper: Keeping + Sync {
    // Read

    /// Begins to gather the volume from the replicas of `search`, into `salvage`.
    fn read<'a>(
        &self,
        transfers: &Transfers,
        search: Search,
        salvage: Salvage<'a>,
    ) -> Result<Box<dyn Climber + 'a>>;

    /// Completes `salvage` with the bytes that one replica should hold.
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
        match search.try_rescue_file(transfers, job, salvage)? {
            Some(method) => Ok(method),
            None => search.pool(transfers, job, salvage),
        }
    }
}

/// One volume on its way back, between two rungs of the ladder.
pub(crate) trait Climber: Send {
    /// Says how, once the volume's hash matches. It fails if the last rung leaves it lacking.
    fn climb(&mut self, transfers: &Transfers, job: Job, rung: Rung) -> Result<Option<Method>>;
}
