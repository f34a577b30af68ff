//! `ls`: the versions of archives, and the paths in one.

use archive::index::{Entry, Index, Item, Skip};
use catalog::Catalog;
use common::{Content, Error, Job, Result, Single};
use decide::holdings::{Holdings, VersionEntry};
use serde::Serialize;
use snapshot::Time;

use super::versions::{View, Wanted, find_version};
use crate::keeping::Reader;
use crate::survey::Surveyor;
use crate::transfer::Transfers;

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

/// What a version of a folder has and lacks.
#[derive(Clone, Debug, Serialize)]
pub struct Listing {
    pub files: Vec<ListedFile>,
    pub skipped: Vec<SkippedPath>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ListedFile {
    /// That of a folder ends in `/`.
    pub path: String,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct SkippedPath {
    pub path: String,
    pub why: String,
}

/// Of one `archive` or of all: by archive, oldest first.
pub(crate) fn versions(
    catalog: &Catalog,
    archive: Option<&str>,
    view: View,
) -> Result<Vec<VersionInfo>> {
    let holdings = catalog.read(|tx| match archive {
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

fn describe(holdings: &Holdings, entry: &VersionEntry) -> VersionInfo {
    let version = &entry.version;
    let first = version
        .volumes
        .first()
        .and_then(|&name| holdings.holder(version, name));
    let kind = first.map(|first| first.volume.kind()).unwrap_or_default();

    VersionInfo {
        archive: version.archive.clone(),
        version: version.number,
        created: version.created,
        bytes: version.bytes,
        content: match (&version.content, version.single) {
            (Content::File(_), _) | (_, Some(Single::File)) => "file",
            (Content::Stream, _) | (_, Some(Single::Stream)) => "stream",
            (Content::Folder { .. }, None) => "folder",
        },
        files: version.files(),
        scheme: first
            .map(|first| first.volume.scheme.to_string())
            .unwrap_or_default(),
        kind: if version.adopted {
            "adopted".into()
        } else {
            kind
        },
        removed: entry.mark.is_some(),
        collapsed: version.is_collapsed(),
        skipped: version.coverage.first_skipped.clone(),
        skipped_count: version.coverage.skipped,
        lack: version.lack(),
    }
}

/// The paths in a version of a folder.
pub(crate) fn files(
    transfers: &Transfers,
    surveyor: &Surveyor,
    job: Job,
    archive: &str,
    number: Option<u32>,
) -> Result<Listing> {
    let wanted = Wanted {
        archive,
        number,
        only: None,
    };
    let version = find_version(&transfers.catalog, surveyor, job, wanted)?;
    if !version.is_folder() {
        return Err(Error::usage(format!("{archive:?} is not a folder")).hint("leave out --files"));
    }

    let Index {
        entries, skipped, ..
    } = transfers.index(job, &version)?;
    let below_the_root = entries.iter().skip(1);
    Ok(Listing {
        files: below_the_root.map(ListedFile::from).collect(),
        skipped: skipped.into_iter().map(SkippedPath::from).collect(),
    })
}

impl From<&Entry> for ListedFile {
    fn from(entry: &Entry) -> ListedFile {
        let slash = if entry.item == Item::Folder { "/" } else { "" };
        let path = format!("{}{slash}", String::from_utf8_lossy(&entry.path));
        ListedFile {
            path,
            bytes: entry.length(),
        }
    }
}

impl From<Skip> for SkippedPath {
    fn from(skip: Skip) -> SkippedPath {
        SkippedPath {
            path: String::from_utf8_lossy(&skip.path).into_owned(),
            why: skip.why,
        }
    }
}
