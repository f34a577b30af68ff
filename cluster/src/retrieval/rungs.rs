//! The rungs of the ladder (BJO 3.3.2), for the replicas that hold the same bytes: all those of a
//! volume, or those of one share.
//!
//! Up to the tolerated damage, decoding succeeds wherever the stripes lie, so it shows a node
//! nothing. Past that, whether it succeeds depends on them. So it is put off until every replica and
//! every layer has been read, and a node that made it necessary is marked as exposed.

use catalog::Catalog;
use common::{Awaited, Job, Observer, Result};
use decide::Located;
use decide::ladder::{Method, Rung};
use por::Salvage;
use por::bounds::{Damage, tolerated_blocks};
use snapshot::Stage;

use super::source::{Climb, Gaps, Source, Tags};
use super::together::{Digest, Together};
use crate::transfer::{ALL_PATCHES, Transfers};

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

/// The sources of a retrieval, on one rung.
struct Climbing<'a> {
    climb: Climb<'a>,
    sources: &'a mut [Source],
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
            for digest in self.unvouched.iter().flatten() {
                digest.judge(salvage, &mut self.sources)?;
            }
        }
        Ok(())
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
        let unvouched = together.salvage(|_| salvage)?;
        if self
            .sources
            .iter()
            .any(|source| source.conduct.delivered > 0)
            && salvage.is_whole()?
        {
            self.method = Some(Method::Download);
        } else if !unvouched.is_empty() {
            // Nobody can tell which of them are wrong.
            salvage.reset();
            self.sources
                .iter_mut()
                .for_each(|source| source.conduct.delivered = 0);
            self.unvouched = Some(unvouched);
        }
        Ok(())
    }

    /// Reads different shares side by side, each into its salvage, so that each block comes of as many as are
    /// `needed`. Says whether any was read. Only tags can vouch for part of a share.
    pub(crate) fn read_shares(
        transfers: &Transfers,
        job: Job,
        shares: Vec<(&mut Retrieval, &Salvage)>,
        needed: usize,
    ) -> Result<bool> {
        let mut sources = Vec::new();
        let mut salvages = Vec::new();
        for (retrieval, salvage) in shares {
            if let Some(source) = retrieval
                .sources
                .first_mut()
                .filter(|source| source.has_quick_tags())
            {
                sources.push(source);
                salvages.push(salvage);
            }
        }
        if sources.is_empty() {
            return Ok(false);
        }

        let mut together = Together {
            transfers,
            job,
            sources,
            needed,
        };
        together.salvage(|place| salvages[place])?;
        Ok(together
            .sources
            .iter()
            .any(|source| source.conduct.delivered > 0))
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

impl Climbing<'_> {
    /// The damaged blocks that are tolerated in a replica.
    fn tolerated(&self, source: &Source) -> u64 {
        let damage = if source.is_tagged() {
            Damage::Located
        } else {
            Damage::Unlocated
        };
        tolerated_blocks(self.climb.salvage.geometry(), damage)
    }

    fn read(&mut self) -> Result<Option<Method>> {
        let salvage = self.climb.salvage;
        let data = 0..salvage.geometry().data_blocks();
        let parity = data.end..salvage.geometry().blocks();

        for index in 0..self.sources.len() {
            if self.sources[index].is_spent {
                continue;
            }
            let others = self.delivered() - self.sources[index].conduct.delivered;
            let is_alone = others == 0;
            let method = if is_alone {
                Method::Download
            } else {
                Method::Decode
            };

            let source = &mut self.sources[index];
            let scheme = source.located.volume.scheme;
            let depth = source.patches_to_read();

            // Public tags are so slow to check that the hash is asked first.
            if scheme.is_public() && index == 0 {
                source.download(self.climb, data.clone(), depth, Tags::Unchecked)?;
                if salvage.is_whole()? {
                    return Ok(Some(method));
                }
            }
            let came_in_full = source
                .download(self.climb, data.clone(), depth, Tags::Checked)?
                .is_some();
            if salvage.is_whole()? {
                return Ok(Some(method));
            }
            if source.conduct.delivered == 0 {
                continue;
            }

            source.conduct.mismatched = came_in_full && !source.is_tagged();
            source.download(self.climb, parity.clone(), depth, Tags::Checked)?;
            let has_given_all = source.conduct.mismatched && source.conduct.trouble.is_none();
            if salvage.unsound(0..parity.end) > self.tolerated(&self.sources[index]) {
                continue;
            }

            // Without tags, only decoding shows how much is damaged.
            let before = salvage.rebuilt();
            if self.decode()? {
                self.expose(index, salvage.rebuilt() - before);
                return Ok(Some(Method::Decode));
            }
            if has_given_all && is_alone {
                self.expose(index, u64::MAX);
            }
        }
        Ok(None)
    }

    /// Leaves the first row of one replica unread, so that every stripe has to be decoded.
    fn rehearse_decoding(&mut self) -> Result<Option<Method>> {
        let salvage = self.climb.salvage;
        let geometry = salvage.geometry();
        let can_serve = |source: &Source| !source.is_spent && source.replica.can_be_read_in_part();
        let Some(index) = self.sources.iter().position(can_serve) else {
            return self.read();
        };

        let source = &mut self.sources[index];
        let is_tagged = source.is_tagged();
        let depth = if is_tagged { ALL_PATCHES } else { 0 };
        let unread = geometry.stripes().min(geometry.data_blocks());
        let came_in_full = source
            .download(self.climb, unread..geometry.blocks(), depth, Tags::Checked)?
            .is_some();
        let bad_blocks = std::mem::take(&mut source.conduct.bad_blocks);

        // Past any damage, whether decoding succeeds could tell the node something.
        let before = salvage.rebuilt();
        let is_decoded = came_in_full && bad_blocks == 0 && self.decode()?;
        if is_decoded && is_tagged {
            return Ok(Some(Method::Decode));
        }

        // Without tags the damage is not known beforehand, so all is read again however that went.
        let is_flawless = is_decoded && salvage.rebuilt() - before <= unread;
        if !is_tagged {
            salvage.reset();
        }
        let method = self.read()?;

        let conduct = &mut self.sources[index].conduct;
        conduct.bad_blocks = conduct.bad_blocks.max(bad_blocks);
        conduct.mismatched |= !is_tagged && came_in_full && !is_flawless;
        Ok(method.map(|method| if is_flawless { Method::Decode } else { method }))
    }

    fn delivered(&self) -> u64 {
        self.sources
            .iter()
            .map(|source| source.conduct.delivered)
            .sum()
    }

    /// Reads on from the sources whose trouble seems to have passed, since they answer challenges.
    fn read_again(&mut self) -> Result<Option<Method>> {
        loop {
            let chances = self
                .sources
                .iter_mut()
                .map(|source| source.take_second_chance(&self.climb.transfers.fleet));
            let are_back = Vec::from_iter(chances);
            self.climb.job.shutdown.check()?;
            if !are_back.contains(&true) {
                return Ok(None);
            }

            for (source, is_back) in self.sources.iter_mut().zip(are_back) {
                source.is_spent = !is_back;
            }
            if let Some(method) = self.read()? {
                return Ok(Some(method));
            }
        }
    }

    fn decode(&self) -> Result<bool> {
        self.climb.job.begin(Stage::Decode, 0);
        Ok(self.climb.salvage.decode()?)
    }

    /// Marks a source as exposed if it has `withheld` more blocks than are tolerated.
    fn expose(&mut self, index: usize, withheld: u64) {
        let has_a_secret = self.climb.salvage.geometry().stripes() > 1;
        let is_too_much = withheld > self.tolerated(&self.sources[index]);
        if has_a_secret && is_too_much {
            self.sources[index].expose(&self.climb.transfers.catalog, self.climb.job.observer);
        }
    }

    /// Of the blocks that had to be `decoded`, each source has withheld those that it was asked for
    /// and did not give. `None` stands for a decoding that failed.
    fn expose_all(&mut self, decoded: Option<u64>) {
        let unsound = self
            .climb
            .salvage
            .unsound(0..self.climb.salvage.geometry().blocks());
        let at_most = decoded.unwrap_or(self.climb.salvage.rebuilt() + unsound);

        for index in 0..self.sources.len() {
            let conduct = &self.sources[index].conduct;
            let was_cut_short = conduct.delivered > 0 && conduct.trouble.is_some();
            let withheld = match decoded {
                None if conduct.mismatched && !was_cut_short => u64::MAX,
                Some(_) if conduct.mismatched || was_cut_short => at_most,
                _ => conduct
                    .bad_blocks
                    .max(conduct.bad_beside_others)
                    .min(at_most),
            };
            self.expose(index, withheld);
        }
    }

    fn salvage(&mut self) -> Result<bool> {
        let salvage = self.climb.salvage;
        if self
            .sources
            .iter()
            .all(|source| source.conduct.delivered == 0)
        {
            return Ok(false);
        }

        for source in self.sources.iter_mut().filter(|source| source.is_tagged()) {
            source.dig_beneath_patches(self.climb)?;
        }

        let mut is_whole = salvage.is_whole()? || self.decode()?;
        let is_poisoned = !is_whole && salvage.is_determined()?;
        if is_poisoned {
            is_whole = salvage.decode_without_tags()?;
        }

        if !is_whole && (is_poisoned || self.is_mixed()) {
            is_whole = self.try_each_alone()?;
            if !is_whole && !is_poisoned {
                self.pool_again()?;
            }
        }
        self.expose_all(is_whole.then(|| salvage.rebuilt()));

        if is_poisoned && !(is_whole && self.find_forgers()?) {
            self.suspect_forgers();
        }
        Ok(is_whole)
    }

    /// Compares the sources with the right bytes. False if none is found guilty.
    fn find_forgers(&mut self) -> Result<bool> {
        for source in self
            .sources
            .iter_mut()
            .filter(|one| one.is_tagged() && one.conduct.trouble.is_none())
        {
            source.look_for_forgery(self.climb)?;
        }
        Ok(self.sources.iter().any(|source| source.conduct.forged))
    }

    /// With nothing to compare, patches are the likely cause. Of several, none is suspected that was cleared.
    fn suspect_forgers(&mut self) {
        let mut suspects =
            Vec::from_iter(self.sources.iter_mut().map(|source| &mut source.conduct));
        suspects.retain(|conduct| conduct.delivered > 0 || conduct.patches > 0);
        if suspects.len() > 1 {
            suspects.retain(|conduct| !conduct.cleared);
        }

        let is_patched = suspects.iter().any(|conduct| conduct.patches > 0);
        for conduct in suspects {
            conduct.forged |= !is_patched || conduct.patches > 0;
        }
    }

    /// Whether the blocks of one layer or one replica may have spoiled those of another.
    fn is_mixed(&self) -> bool {
        let delivering = self
            .sources
            .iter()
            .filter(|source| source.conduct.delivered > 0);
        let readable = || self.sources.iter().filter(|source| source.is_readable());
        readable().any(|source| source.conduct.patches > 0)
            || readable().count() > 0 && delivering.count() > 1
    }

    /// Tries each replica by itself: its original parts, then ever more of its patches, since a
    /// thief's come last. If none will do, the salvage is left empty.
    fn try_each_alone(&mut self) -> Result<bool> {
        let salvage = self.climb.salvage;
        for source in self
            .sources
            .iter_mut()
            .filter(|source| source.conduct.trouble.is_none())
        {
            let mut depth = 0;
            loop {
                salvage.reset();
                source.reread(self.climb, depth)?;
                if salvage.is_whole()? || salvage.decode_without_tags()? || salvage.decode()? {
                    return Ok(true);
                }
                if depth >= source.conduct.patches || source.conduct.trouble.is_some() {
                    break;
                }
                depth = (2 * depth).clamp(1, source.conduct.patches);
            }
        }
        salvage.reset();
        Ok(false)
    }

    fn pool_again(&mut self) -> Result<()> {
        for source in self.sources.iter_mut().filter(|source| source.is_tagged()) {
            source.reread(self.climb, ALL_PATCHES)?;
            source.dig_beneath_patches(self.climb)?;
        }
        Ok(())
    }

    /// Extracts from each node that takes challenges, until the hash matches. One that still deserves a
    /// second chance has just answered none.
    fn extract(&mut self) -> Result<bool> {
        for index in 0..self.sources.len() {
            let source = &mut self.sources[index];
            source.connect(&self.climb.transfers.fleet, self.climb.job)?;
            if source.deserves_a_second_chance() || source.conduct.extracted.is_some() {
                continue;
            }
            if source.takes_challenges(&self.climb.transfers.fleet) && self.extract_from(index)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn extract_from(&mut self, index: usize) -> Result<bool> {
        let salvage = self.climb.salvage;
        let is_alone = salvage.unverified() == salvage.geometry().blocks();
        let rebuilt_before = salvage.rebuilt();

        let mut is_whole = self.sources[index].extract(self.climb)?;
        let withheld = if self.sources[index].is_tagged() {
            salvage.unverified()
        } else {
            salvage.rebuilt() - rebuilt_before
        };

        let is_poisoned = !is_whole && salvage.is_determined()?;
        if is_poisoned {
            is_whole = salvage.decode_without_tags()?;
            if !is_whole {
                salvage.reset();
            }
            // The wrong blocks may be those of another source.
            if !is_whole && !is_alone {
                return self.extract_from(index);
            }
            self.sources[index].conduct.forged = is_alone || !self.find_forgers()?;
            self.sources[index].conduct.extracted = Some(is_whole);
        }

        match self.sources[index].conduct.extracted {
            Some(false) if !is_poisoned => self.expose(index, u64::MAX),
            Some(_) => self.expose(index, withheld),
            None => {}
        }
        Ok(is_whole)
    }
}
