//! Answers retention's questions about paths, from the indexes on the nodes.

use std::collections::HashSet;

use archive::index::{Index, is_within};
use common::{Job, Result, Version};
use decide::retention::{Indexes, Paths};

use crate::keeping::Reader;
use crate::transfer::Transfers;

pub(crate) struct StoredIndexes<'a> {
    pub(crate) transfers: &'a Transfers,
    pub(crate) job: Job<'a>,
}

impl StoredIndexes<'_> {
    /// `None` if it cannot be had just now. One that is lost gives nothing, so it reads as empty.
    fn read(&self, version: &Version) -> Result<Option<Index>> {
        if !version.is_folder() {
            return Ok(Some(Index::default()));
        }
        match self.transfers.index(self.job, version) {
            Ok(index) => Ok(Some(index)),
            Err(error) if error.is_unobtainable() => {
                let holdings = self
                    .transfers
                    .catalog
                    .read(|tx| tx.holdings(&version.archive))?;
                let head = holdings.holder(version, version.head());
                let is_lost = head.is_some_and(|entry| entry.lost);
                Ok(is_lost.then(Index::default))
            }
            Err(error) => Err(error),
        }
    }
}

/// The skipped paths as the version's own record has them, unless that has cut or changed some.
fn named_skips(version: &Version) -> Option<Paths> {
    let named = &version.coverage.first_skipped;
    let is_exact = named.len() as u64 == version.coverage.skipped
        && named
            .iter()
            .all(|path| !path.contains(char::REPLACEMENT_CHARACTER));
    is_exact.then(|| named.iter().map(|path| path.clone().into_bytes()).collect())
}

impl Indexes for StoredIndexes<'_> {
    fn skipped_by(&self, version: &Version) -> Result<Option<Paths>> {
        if let Some(paths) = named_skips(version) {
            return Ok(Some(paths));
        }
        // What a lost index would have listed is not known.
        let index = self
            .read(version)?
            .filter(|index| !index.skipped.is_empty());
        Ok(index.map(|index| index.skipped.into_iter().map(|skip| skip.path).collect()))
    }

    fn held_by(&self, version: &Version, paths: &Paths) -> Result<Option<Paths>> {
        let Some(skipped) = self.skipped_by(version)? else {
            return Ok(None);
        };
        let mut held = paths.clone();
        held.retain(|path| !skipped.iter().any(|skip| is_within(path, skip)));
        if held.is_empty() {
            return Ok(Some(held));
        }

        let Some(index) = self.read(version)? else {
            return Ok(None);
        };
        let present = HashSet::<&Vec<u8>>::from_iter(index.entries.iter().map(|entry| &entry.path));
        held.retain(|path| present.contains(path));
        Ok(Some(held))
    }
}
