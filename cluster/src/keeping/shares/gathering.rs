//! Reads all shares at once. If that will not do, it climbs each rung for one share after another, until their
//! proven symbols are enough.

use catalog::Catalog;
use common::{Awaited, Job, Result};
use decide::Located;
use decide::ladder::{Method, Rung};
use por::{Salvage, Spreading};

use crate::keeping::interface::Climber;
use crate::keys::Keys;
use crate::retrieval::{Gaps, Retrieval, Search};
use crate::transfer::Transfers;
use crate::transfer::hashing::has_its_hash;

pub(super) struct Gathering<'a> {
    spreading: Spreading,
    search: Search,
    /// Of the volume's own bytes.
    whole: Salvage<'a>,
    shares: Vec<Gathered>,
    has_begun: bool,
}

/// One share, from all the replicas that hold it.
struct Gathered {
    number: u8,
    salvage: Salvage<'static>,
    retrieval: Retrieval,
}

impl Gathered {
    fn begin(transfers: &Transfers, replicas: &[Located]) -> Result<Gathered> {
        let first = &replicas[0];
        let code = transfers.keys.code_of(first);
        let data = transfers.spools.create()?;
        let parity = transfers.spools.create()?;

        Ok(Gathered {
            number: first.replica.share_number().unwrap_or_default(),
            salvage: Salvage::new(&code, first.hash(), data, parity),
            retrieval: Retrieval::new(transfers, replicas, Gaps::Believed)?,
        })
    }

    fn is_whole(&self) -> bool {
        self.retrieval.method.is_some()
    }

    fn is_there_in_part(&self) -> bool {
        let mut blocks = 0..self.salvage.geometry().data_blocks();
        !self.is_whole() && blocks.any(|block| self.salvage.is_certain(block))
    }

    /// All that has come and is not known to be wrong.
    fn unrefuted_symbols(&self) -> por::Share<'_> {
        let salvage = &self.salvage;
        por::Share {
            proven: Box::new(move |block| salvage.unsound(block..block + 1) == 0),
            ..self.symbols()
        }
    }

    fn symbols(&self) -> por::Share<'_> {
        let is_whole = self.is_whole();
        let salvage = &self.salvage;
        por::Share {
            number: self.number,
            data: salvage.data(),
            proven: Box::new(move |block| is_whole || salvage.is_certain(block)),
        }
    }
}

impl<'a> Gathering<'a> {
    pub(super) fn begin(
        transfers: &Transfers,
        spreading: Spreading,
        search: Search,
        whole: Salvage<'a>,
    ) -> Result<Gathering<'a>> {
        let mut groups: Vec<Vec<Located>> = Vec::new();
        for located in search.replicas.iter().cloned() {
            match groups
                .iter_mut()
                .find(|group| group[0].replica.share == located.replica.share)
            {
                Some(group) => group.push(located),
                None => groups.push(vec![located]),
            }
        }

        let shares = groups.iter().map(|group| Gathered::begin(transfers, group));
        Ok(Gathering {
            spreading,
            search,
            whole,
            shares: shares.collect::<Result<_>>()?,
            has_begun: false,
        })
    }

    /// True if the volume has come by reading the shares side by side. Without quick tags, only its hash can tell.
    fn read_at_once(&mut self, transfers: &Transfers, job: Job) -> Result<bool> {
        let shares = self
            .shares
            .iter_mut()
            .map(|share| (&mut share.retrieval, &share.salvage));
        let needed = self.spreading.needed.into();
        if !Retrieval::read_shares(transfers, job, shares.collect(), needed)? {
            return Ok(false);
        }

        let symbols = Vec::from_iter(self.shares.iter().map(Gathered::unrefuted_symbols));
        if self.suffice(&transfers.keys, &symbols)? {
            return Ok(true);
        }
        drop(symbols);

        for share in &mut self.shares {
            share.retrieval.forget_unvouched(&share.salvage);
        }
        Ok(false)
    }

    /// Writes the volume from these `shares`, and says whether it has its hash.
    fn suffice(&self, keys: &Keys, shares: &[por::Share]) -> Result<bool> {
        let data = self.whole.data();
        Ok(self.spreading.decode(shares, data)? && has_its_hash(keys, &self.search.volume, data)?)
    }

    /// Whether what has come so far makes the volume whole. A share that is not whole has only its
    /// tags to speak for it, and they may be forged, so the others are tried alone first.
    fn decode(&self, keys: &Keys) -> Result<bool> {
        let whole = self.shares.iter().filter(|share| share.is_whole());
        let whole = Vec::from_iter(whole.map(Gathered::symbols));
        if whole.len() >= self.spreading.needed.into() && self.suffice(keys, &whole)? {
            return Ok(true);
        }

        let all = Vec::from_iter(self.shares.iter().map(Gathered::symbols));
        self.suffice(keys, &all)
    }

    /// Finds who spoiled the reading at once, by making the shares anew from the whole volume.
    fn judge_unvouched(&mut self) -> Result<()> {
        for share in &mut self.shares {
            if share.retrieval.has_unvouched() {
                let anew = [(share.number, share.salvage.data())];
                self.spreading.encode(self.whole.data(), &anew)?;
                share.retrieval.judge_unvouched(&share.salvage)?;
            }
        }
        Ok(())
    }

    /// The hardest that was needed, for a volume that became whole on this `rung`.
    fn method(&self, rung: Rung) -> Option<Method> {
        let is_pooled = self.shares.iter().any(Gathered::is_there_in_part);
        let of_the_parts = if rung == Rung::Extract {
            Method::Extract
        } else {
            Method::Decode
        };

        let methods = self
            .shares
            .iter()
            .filter_map(|share| share.retrieval.method);
        methods.chain(is_pooled.then_some(of_the_parts)).max()
    }

    fn conclude(
        &mut self,
        catalog: &Catalog,
        job: Job,
        method: Option<Method>,
    ) -> Result<Option<Method>> {
        let mut retrievals =
            Vec::from_iter(self.shares.iter_mut().map(|share| &mut share.retrieval));
        self.search
            .conclude(catalog, job.observer, method, &mut retrievals)
            .map(Some)
    }
}

impl Climber for Gathering<'_> {
    fn climb(&mut self, transfers: &Transfers, job: Job, rung: Rung) -> Result<Option<Method>> {
        let is_the_first = rung == Rung::Read && !std::mem::replace(&mut self.has_begun, true);
        if is_the_first && self.read_at_once(transfers, job)? {
            return self.conclude(&transfers.catalog, job, Some(Method::Download));
        }

        for index in 0..self.shares.len() {
            let Gathered {
                salvage, retrieval, ..
            } = &mut self.shares[index];
            retrieval.climb(transfers, job, salvage, rung)?;

            if self.decode(&transfers.keys)? {
                // A spool with no room for that must not cost the volume. Audits find the damage too.
                let _ = self.judge_unvouched();
                return self.conclude(&transfers.catalog, job, self.method(rung));
            }
        }

        if rung == Rung::Extract {
            return self.conclude(&transfers.catalog, job, None);
        }
        Ok(None)
    }

    fn awaited(&self) -> Vec<Awaited> {
        let lacking = self.shares.iter().filter(|share| !share.is_whole());
        lacking
            .flat_map(|share| share.retrieval.awaited())
            .collect()
    }

    fn revive(&mut self) {
        for share in self.shares.iter_mut().filter(|share| !share.is_whole()) {
            share.retrieval.revive();
        }
    }
}
