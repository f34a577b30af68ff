//! The rungs of the ladder (BJO 3.3.2), for the replicas that hold the same bytes: all those of a
//! volume, or those of one share.
//!
//! Up to the tolerated damage, decoding succeeds wherever the stripes lie, so it shows a node
//! nothing. Past that, whether it succeeds depends on them. So it is put off until every replica and
//! every layer has been read, and a node that made it necessary is marked as exposed.

use common::Result;
use decide::ladder::Method;
use por::bounds::{Damage, tolerated_blocks};
use snapshot::Stage;

use super::source::{Climb, Source, Tags};
use crate::transfer::ALL_PATCHES;

/// The sources of a retrieval, on one rung.
pub(super) struct Climbing<'a> {
    pub(super) climb: Climb<'a>,
    pub(super) sources: &'a mut [Source],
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

    pub(super) fn read(&mut self) -> Result<Option<Method>> {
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
    pub(super) fn rehearse_decoding(&mut self) -> Result<Option<Method>> {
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

    pub(super) fn delivered(&self) -> u64 {
        self.sources
            .iter()
            .map(|source| source.conduct.delivered)
            .sum()
    }

    /// Reads on from the sources whose trouble seems to have passed, since they answer challenges.
    pub(super) fn read_again(&mut self) -> Result<Option<Method>> {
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

    pub(super) fn salvage(&mut self) -> Result<bool> {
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
    pub(super) fn extract(&mut self) -> Result<bool> {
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
