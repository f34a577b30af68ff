//! Lists and finds versions.

use std::sync::Arc;

use catalog::Listed;
use common::{Content, Error, FleetFault, Observer, Result, Version};
use decide::holdings::{Holdings, VersionEntry};
use serde::Serialize;
use snapshot::Time;

use crate::owner::Owner;

#[derive(Clone, Debug, Serialize)]
pub struct VersionInfo {
    #[serde(skip)]
    pub archive: String,
    pub version: u32,
    pub created: Time,
    pub bytes: u64,
    /// "file", "stream" or "folder".
    pub content: &'static str,
    pub files: u64,
    pub scheme: String,
    /// As in "2 copies".
    pub kind: String,
    pub removed: bool,
    pub collapsed: bool,
    /// The first few of the paths that it had to skip, and the number of them all.
    pub skipped: Vec<String>,
    pub skipped_count: u64,
    /// What it lacks, as the rest of a sentence about it.
    #[serde(skip)]
    pub lack: Option<String>,
}

/// Which versions to show.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum View {
    Kept,
    /// Also the removed ones whose volumes still exist.
    WithRemoved,
}

pub(super) fn no_such_version(name: &str, number: u32) -> Error {
    Error::failed(format!("{name:?} has no version {number}"))
        .hint(format!("`holdfast ls {name} --removed` lists its versions"))
}

fn describe(holdings: &Holdings, entry: &VersionEntry) -> VersionInfo {
    let version = &entry.version;
    let first = version.volumes.first().and_then(|&origin| holdings.serving(origin));
    let kind = first.map(|first| first.volume.kind()).unwrap_or_default();

    VersionInfo {
        archive: version.archive.clone(),
        version: version.number,
        created: version.created,
        bytes: version.bytes,
        content: match version.content {
            Content::File(_) => "file",
            Content::Stream => "stream",
            Content::Folder { .. } => "folder",
        },
        files: version.files(),
        scheme: first.map(|first| first.volume.scheme.to_string()).unwrap_or_default(),
        kind: if version.adopted { "adopted".into() } else { kind },
        removed: entry.mark.is_some(),
        collapsed: version.is_collapsed(),
        skipped: version.coverage.first_skipped.clone(),
        skipped_count: version.coverage.skipped,
        lack: version.lack(),
    }
}

impl Owner {
    /// Of one `archive` or of all: by archive, oldest first.
    pub fn versions(&self, archive: Option<&str>, view: View) -> Result<Vec<VersionInfo>> {
        let holdings = self.catalog.read(|tx| match archive {
            Some(name) => tx.holdings(name),
            None => tx.all_holdings(),
        })?;
        let is_shown = |entry: &&VersionEntry| {
            entry.mark.is_none() || view == View::WithRemoved && holdings.has_all_of(&entry.version)
        };

        let shown = holdings.versions.iter().filter(is_shown);
        let mut versions = Vec::from_iter(shown.map(|entry| describe(&holdings, entry)));
        versions.sort_by(|a, b| a.archive.cmp(&b.archive));
        Ok(versions)
    }

    /// Fails, with a guess at what was meant, unless there is such an archive.
    pub fn require_archive(&self, name: &str, view: View) -> Result<()> {
        let listed = if view == View::Kept { Listed::Kept } else { Listed::KeptOrRemoved };
        let found = self.catalog.read(|tx| Ok(tx.require_archive(name, listed)))?;
        found.map_err(|absent| self.if_partial(absent))
    }

    /// Learns what other homes have stored and removed, from the nodes that answer at once, or
    /// `only` from one of them.
    pub fn catch_up(self: &Arc<Owner>, only: Option<&str>, observer: &dyn Observer) -> Result<()> {
        let nodes = self.catalog.read(|tx| match only {
            Some(name) => Ok(vec![tx.node_named(name)?]),
            None => tx.nodes(),
        })?;
        for name in self.surveyor.glance(&nodes) {
            observer.warn(&format!(
                "what node {name:?} holds could not be compared with the catalog, so a newer \
                 version may exist"
            ));
        }
        self.shutdown.check()
    }

    /// The version with this `number`, or the newest, once the nodes have been asked for news.
    pub(super) fn find_version(
        self: &Arc<Owner>,
        name: &str,
        number: Option<u32>,
        only: Option<&str>,
        observer: &dyn Observer,
    ) -> Result<Version> {
        let numbered = |number: u32| -> Result<Option<Version>> {
            let entries = self.catalog.read(|tx| tx.versions_ever(name))?;
            Ok(entries.into_iter().map(|entry| entry.version).find(|one| one.number == number))
        };
        // A version that turns up late may change the numbers that the user has seen.
        let meant = number.map(numbered).transpose()?.flatten();
        self.catch_up(only, observer)?;

        let Some(number) = number else { return self.newest_version(name, observer) };
        self.require_archive(name, View::WithRemoved)?;
        let version = meant.or(numbered(number)?);
        let version = version.ok_or_else(|| self.if_partial(no_such_version(name, number)))?;

        if self.catalog.read(|tx| tx.is_marked(version.id))? {
            observer.warn(&format!(
                "{name:?} version {number} was removed, and may be freed at any time"
            ));
        }
        Ok(version)
    }

    fn newest_version(&self, name: &str, observer: &dyn Observer) -> Result<Version> {
        self.require_archive(name, View::Kept)?;
        let newest = self.catalog.read(|tx| tx.versions(name))?.pop().ok_or_else(|| {
            Error::new(
                FleetFault::OutOfSight,
                format!("only stray volumes of {name:?} have been found"),
            )
            .hint("bring the missing nodes back, and run `holdfast audit`")
        })?;

        let (unlisted, unseen) =
            self.catalog.read(|tx| Ok((tx.unlisted_nodes()?, tx.unseen_versions(name)?)))?;
        if let Some(partial) = snapshot::partial_view(&unlisted) {
            observer.warn(&format!("a newer version may exist: {partial}"));
        }
        let latest = unseen.iter().map(|notice| notice.created).max();
        if let Some(created) = latest.filter(|&created| created > newest.created) {
            observer.warn(&format!(
                "a newer version was stored at {created}, and is on no node that has answered"
            ));
        }
        Ok(newest)
    }

    /// What is not in a partial view may still exist.
    fn if_partial(&self, absent: Error) -> Error {
        let unlisted = self.catalog.read(|tx| tx.unlisted_nodes()).unwrap_or_default();
        match snapshot::partial_view(&unlisted) {
            Some(partial) => Error::new(FleetFault::OutOfSight, format!("{absent}, but {partial}"))
                .hint("bring the missing nodes back, and run this again"),
            None => absent,
        }
    }
}
