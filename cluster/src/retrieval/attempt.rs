//! One attempt to get the same bytes back from several replicas: what it has tried, and which rung comes next.

use catalog::Catalog;
use common::{Awaited, Job, Observer, Result};
use decide::Located;
use decide::ladder::{Method, Rung};
use por::Salvage;

use super::rungs::Climbing;
use super::source::{Climb, Gaps, Source};
use super::together::{Digest, Together};
use crate::transfer::Transfers;

pub(crate) struct Retrieval {
    /// The most promising first.
    sources: Vec<Source>,
    /// Once the hash has matched: how.
    pub(crate) method: Option<Method>,
    /// The blocks that had come when decoding last failed. It is not tried again with the same ones.
    decoded_in_vain: Option<u64>,
    /// What came beside other replicas with no tag to vouch for it. `None` until that has been tried.
    unvouched: Option<Vec<Digest>>,
}

impl Retrieval {
    pub(crate) fn new(
        transfers: &Transfers,
        replicas: &[Located],
        gaps: Gaps,
    ) -> Result<Retrieval> {
        let sources = replicas
            .iter()
            .map(|located| Source::new(transfers, located, gaps));
        Ok(Retrieval {
            sources: sources.collect::<Result<_>>()?,
            method: None,
            decoded_in_vain: None,
            unvouched: None,
        })
    }

    /// Adds to `salvage`, which must be the same on every rung. Does nothing once the hash has matched.
    pub(crate) fn climb(
        &mut self,
        transfers: &Transfers,
        job: Job,
        salvage: &Salvage,
        rung: Rung,
    ) -> Result<()> {
        if self.method.is_none() && rung == Rung::Read && self.unvouched.is_none() {
            self.read_together(transfers, job, salvage)?;
        }
        if self.method.is_some() {
            return Ok(());
        }

        self.climb_in_turns(transfers, job, salvage, rung)?;
        if self.method.is_some() {
            self.judge_unvouched(salvage)?;
        }
        Ok(())
    }

    pub(crate) fn has_unvouched(&self) -> bool {
        self.unvouched
            .as_ref()
            .is_some_and(|digests| !digests.is_empty())
    }

    /// Blames whoever sent other bytes than `salvage` has, now that those are known to be right.
    pub(crate) fn judge_unvouched(&mut self, salvage: &Salvage) -> Result<()> {
        for digest in self.unvouched.iter_mut().flat_map(std::mem::take) {
            digest.judge(salvage, &mut self.sources)?;
        }
        Ok(())
    }

    /// For when a hash has shown that something is wrong. Nobody can tell which of the unvouched blocks are.
    pub(crate) fn forget_unvouched(&mut self, salvage: &Salvage) {
        if !self.has_unvouched() {
            return;
        }

        salvage.reset();
        for source in &mut self.sources {
            source.conduct.delivered = 0;
        }
    }

    fn read_together(&mut self, transfers: &Transfers, job: Job, salvage: &Salvage) -> Result<()> {
        self.unvouched = Some(Vec::new());
        if salvage.unverified() < salvage.geometry().blocks() {
            return Ok(());
        }

        let mut together = Together {
            transfers,
            job,
            sources: self.sources.iter_mut().collect(),
            needed: 1,
        };
        self.unvouched = Some(together.salvage(|_| salvage)?);

        if together.has_delivered() && salvage.is_whole()? {
            self.method = Some(Method::Download);
        } else {
            self.forget_unvouched(salvage);
        }
        Ok(())
    }

    /// Reads different shares side by side, each into its salvage, so that each block comes of as many as are
    /// `needed`. Says whether any was read.
    pub(crate) fn read_shares(
        transfers: &Transfers,
        job: Job,
        shares: Vec<(&mut Retrieval, &Salvage)>,
        needed: usize,
    ) -> Result<bool> {
        let (mut retrievals, salvages): (Vec<_>, Vec<_>) = shares
            .into_iter()
            .filter(|(retrieval, _)| !retrieval.sources.is_empty())
            .unzip();
        if retrievals.is_empty() {
            return Ok(false);
        }

        let mut together = Together {
            transfers,
            job,
            sources: retrievals
                .iter_mut()
                .map(|retrieval| &mut retrieval.sources[0])
                .collect(),
            needed,
        };
        let digests = together.salvage(|place| salvages[place])?;
        let has_any = together.has_delivered();

        for mut digest in digests {
            let share = std::mem::replace(&mut digest.source, 0);
            retrievals[share]
                .unvouched
                .get_or_insert_default()
                .push(digest);
        }
        Ok(has_any)
    }

    fn climb_in_turns(
        &mut self,
        transfers: &Transfers,
        job: Job,
        salvage: &Salvage,
        rung: Rung,
    ) -> Result<()> {
        let climb = Climb {
            transfers,
            job,
            salvage,
        };
        let mut climbing = Climbing {
            climb,
            sources: &mut self.sources,
        };
        self.method = match rung {
            Rung::Read => climbing.read()?,
            Rung::Decode if transfers.first_rung == rung => climbing.rehearse_decoding()?,
            Rung::Decode | Rung::Extract => climbing.read_again()?,
        };
        if self.method.is_some() || rung == Rung::Read {
            return Ok(());
        }

        let has_news = self.decoded_in_vain != Some(climbing.delivered());
        if has_news && climbing.salvage()? {
            self.method = Some(Method::Decode);
            return Ok(());
        }
        self.decoded_in_vain = Some(climbing.delivered());

        if rung == Rung::Extract && climbing.extract()? {
            self.method = Some(Method::Extract);
        }
        Ok(())
    }

    /// The nodes that may yet give what is lacking.
    pub(crate) fn awaited(&self) -> Vec<Awaited> {
        self.sources.iter().filter_map(Source::awaited).collect()
    }

    /// Makes ready to climb again from the first rung, with all that has come so far.
    pub(crate) fn revive(&mut self) {
        for source in &mut self.sources {
            source.revive();
        }
    }

    /// Records the damage and the outages that were met.
    pub(super) fn report(&mut self, catalog: &Catalog, observer: &dyn Observer) {
        for source in &mut self.sources {
            source.report(catalog, observer);
        }
    }

    /// A node that could not be tried in full, and may yet hold the data, with the reason.
    pub(super) fn away(&self) -> Option<(&str, &wire::Error)> {
        let source = self.sources.iter().find(|source| source.is_away())?;
        Some((&source.located.node.name, source.conduct.trouble.as_ref()?))
    }

    /// Whether some replica was found wanting, and not merely away.
    pub(super) fn met_damage(&self) -> bool {
        self.method.is_none()
            && self
                .sources
                .iter()
                .any(|source| !source.is_away() || source.damage().is_some())
    }
}
