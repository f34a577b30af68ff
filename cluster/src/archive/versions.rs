//! Lists and removes versions.

use std::sync::Arc;

use serde::Serialize;
use snapshot::{Level, Time};
use wire::Id;

use crate::catalog::{Entry, Tx};
use crate::error::{Error, Kind, Result};
use crate::model::{Content, Version};
use crate::owner::Owner;
use crate::survey;
use crate::volume::rescue;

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
    pub collapsed: bool,
    /// The first few of the paths that it had to skip, and the number of them all.
    pub skipped: Vec<String>,
    pub skipped_count: u64,
    /// What it lacks, as the rest of a sentence about it.
    #[serde(skip)]
    pub lack: Option<String>,
}

/// What to remove from an archive.
#[derive(Clone, Copy, Debug)]
pub enum Removal {
    Everything,
    Version(u32),
    /// All but so many of the newest versions.
    AllBut(u32),
    /// Volumes that belong to no known version.
    Strays,
}

#[derive(Clone, Debug, Serialize)]
pub struct Removed {
    pub versions: Vec<u32>,
    pub freed_bytes: u64,
    /// Why some replicas are still on their nodes. They are swept when that can be done.
    pub pending: Vec<String>,
}

fn no_such_version(name: &str, number: u32) -> Error {
    Error::failed(format!("{name:?} has no version {number}"))
        .hint(format!("`holdfast ls {name}` lists its versions"))
}

impl Owner {
    /// By archive, oldest first.
    pub fn versions(&self) -> Result<Vec<VersionInfo>> {
        let describe = |tx: &mut Tx, version: Version| {
            let first = version.volumes.first().map(|&id| tx.volume(id)).transpose()?.flatten();
            let (scheme, kind) =
                first.map(|volume| (volume.scheme.to_string(), volume.kind())).unwrap_or_default();
            let kind = if version.adopted { "adopted".into() } else { kind };
            let content = match version.content {
                Content::File(_) => "file",
                Content::Stream => "stream",
                Content::Folder { .. } => "folder",
            };
            Ok(VersionInfo {
                version: version.number,
                created: version.created,
                bytes: version.bytes,
                content,
                files: version.files(),
                scheme,
                kind,
                collapsed: version.is_collapsed(),
                lack: version.lack(),
                skipped: version.coverage.first_skipped,
                skipped_count: version.coverage.skipped,
                archive: version.archive,
            })
        };
        self.catalog.read(|tx| {
            tx.all_versions()?.into_iter().map(|version| describe(tx, version)).collect()
        })
    }

    /// Fails, with a guess at what was meant, unless there is such an archive.
    pub fn require_archive(&self, name: &str) -> Result<()> {
        self.catalog.read(|tx| tx.require_archive(name))
    }

    pub(super) fn version(&self, name: &str, number: Option<u32>) -> Result<Version> {
        let mut versions =
            self.catalog.read(|tx| tx.require_archive(name).and_then(|()| tx.versions(name)))?;
        match number {
            Some(number) => versions
                .into_iter()
                .find(|version| version.number == number)
                .ok_or_else(|| no_such_version(name, number)),
            None => versions.pop().ok_or_else(|| {
                Error::new(
                    Kind::Incomplete,
                    format!("only stray volumes of {name:?} have been found"),
                )
                .hint("bring the missing nodes back, and run `holdfast audit`")
            }),
        }
    }

    /// Removes versions, and frees the volumes that no other version needs.
    pub fn remove(self: &Arc<Owner>, name: &str, removal: Removal) -> Result<Removed> {
        let (versions, replicas) = self.catalog.write(|tx| {
            tx.require_archive(name)?;
            let mut doomed = tx.versions(name)?;
            match removal {
                Removal::Everything => {}
                Removal::Strays => doomed.clear(),
                Removal::AllBut(kept) => {
                    doomed.truncate(doomed.len().saturating_sub(kept as usize))
                }
                Removal::Version(number) => {
                    doomed.retain(|version| version.number == number);
                    doomed.first().ok_or_else(|| no_such_version(name, number))?;
                }
            }
            let ids: Vec<Id> = doomed.iter().map(|version| version.id).collect();
            let replicas = tx.delete_versions(
                name,
                &ids,
                matches!(removal, Removal::Everything | Removal::Strays),
            )?;
            for version in &doomed {
                tx.log(
                    Entry::new(
                        Level::Info,
                        "removed",
                        format!("removed {name:?} version {}", version.number),
                    )
                    .archive(name),
                )?;
            }
            Ok((doomed.iter().map(|version| version.number).collect(), replicas))
        })?;
        rescue::tidy(self)?;
        let freed_bytes = replicas.iter().map(|located| located.volume.stored_bytes()).sum();
        Ok(Removed { versions, freed_bytes, pending: survey::delete_from_nodes(self, &replicas) })
    }
}
