//! Tells whether a mirror has moved on since its folder was last adopted.

use std::collections::HashSet;
use std::path::PathBuf;

use archive::exclude::patterns;
use archive::index::{Index, as_path, is_within};
use common::Result;
use decide::Located;
use wire::Member;

use crate::keeping::interface::Work;

/// Pages of a mirror's files after which its node is believed no further.
const MOST_PAGES: usize = 10_000;

/// The paths that the latest adoption knows.
pub(super) struct Known {
    paths: HashSet<Vec<u8>>,
    skipped: Vec<Vec<u8>>,
    excluded: globset::GlobSet,
    left_out: HashSet<PathBuf>,
}

impl Known {
    pub(super) fn latest(work: Work, archive: &str) -> Result<Known> {
        let mut versions = work.transfers.catalog.read(|tx| tx.versions(archive))?;
        versions.retain(|version| !version.is_collapsed());
        let latest = versions.pop();

        let index = latest
            .as_ref()
            .map(|version| work.reader.index(work.job, version))
            .transpose()?;
        let Index {
            entries,
            skipped,
            left_out,
        } = index.unwrap_or_default();
        Ok(Known {
            paths: entries.into_iter().map(|entry| entry.path).collect(),
            skipped: skipped.into_iter().map(|skip| skip.path).collect(),
            left_out: left_out
                .iter()
                .map(|path| as_path(path).to_owned())
                .collect(),
            excluded: patterns(&latest.map(|one| one.coverage.excluded).unwrap_or_default())?,
        })
    }

    /// Whether the source still had this path then, as far as could be seen.
    pub(super) fn has(&self, path: &[u8]) -> bool {
        self.paths.contains(path) || self.skipped.iter().any(|skip| is_within(path, skip))
    }

    /// Why a mirror may have moved on since, if it may have. It has if it holds a file that is
    /// neither known nor one of these `members`.
    pub(super) fn moved_on(
        &self,
        work: Work,
        located: &Located,
        members: &[Member],
    ) -> Option<String> {
        let fleet = &work.transfers.fleet;
        let remote = fleet.remote(&located.node);
        let own = HashSet::<&Vec<u8>>::from_iter(members.iter().map(|member| &member.path));
        let is_unknown = |path: &&Vec<u8>| {
            let is_excluded = as_path(path)
                .ancestors()
                .any(|above| self.excluded.is_match(above) || self.left_out.contains(above));
            !is_excluded && !self.has(path) && !own.contains(path)
        };

        let mut after = Vec::new();
        for _ in 0..MOST_PAGES {
            let mut page = match fleet.wait(remote.mirror_files(located.replica.id, &after)) {
                Ok(Some(page)) => page.0,
                Ok(None) => return Some("its node is too old to list its files".into()),
                Err(error) => {
                    return Some(format!("asked to list its files, its node {error}"));
                }
            };
            if let Some(path) = page.iter().find(is_unknown) {
                let path = String::from_utf8_lossy(path);
                return Some(format!("it has {path}, which the adoption does not know"));
            }
            after = page.pop()?;
        }
        Some("its list of files has no end".into())
    }
}
