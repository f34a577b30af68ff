//! Reads a volume of which every replica has all, by pooling their good blocks.

use common::{Awaited, Job, Result};
use decide::ladder::{Method, Rung};
use por::Salvage;

use super::interface::Climber;
use crate::retrieval::{Gaps, Retrieval, Search};
use crate::transfer::Transfers;

pub(super) struct Pooling<'a> {
    search: Search,
    salvage: Salvage<'a>,
    retrieval: Retrieval,
}

impl<'a> Pooling<'a> {
    pub(super) fn begin(
        transfers: &Transfers,
        search: Search,
        salvage: Salvage<'a>,
        gaps: Gaps,
    ) -> Result<Box<dyn Climber + 'a>> {
        let retrieval = Retrieval::new(transfers, &search.replicas, gaps)?;
        Ok(Box::new(Pooling {
            search,
            salvage,
            retrieval,
        }))
    }
}

impl Climber for Pooling<'_> {
    fn climb(&mut self, transfers: &Transfers, job: Job, rung: Rung) -> Result<Option<Method>> {
        self.retrieval.climb(transfers, job, &self.salvage, rung)?;

        let method = self.retrieval.method;
        if method.is_none() && rung != Rung::Extract {
            return Ok(None);
        }
        self.search
            .conclude(
                &transfers.catalog,
                job.observer,
                method,
                &mut [&mut self.retrieval],
            )
            .map(Some)
    }

    fn awaited(&self) -> Vec<Awaited> {
        self.retrieval.awaited()
    }

    fn revive(&mut self) {
        self.retrieval.revive();
    }
}
