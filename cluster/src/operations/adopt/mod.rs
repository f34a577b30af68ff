//! `adopt`: protects a folder that the nodes have a mirror of, or are to get one.

mod from_mirror;
mod mirrors;
mod request;
mod settle;
mod survivors;

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use archive::exclude::{Exclusions, patterns};
use archive::index::{Contents, PieceHash};
use archive::repository::Repository;
use archive::source_errors::unreadable;
use archive::storing::{is_untouched, store_folder};
use decide::keeping::Way;

use common::{Error, Job, Result, Stake, Throttle};
use decide::Node;
use from_mirror::FromMirror;
use mirrors::Targets;
use parking_lot::Mutex;
pub use request::{Adopt, At, Source as AdoptSource, Vanished};
use request::{Source, new_version};
use serde::Serialize;
use snapshot::Time;
use survivors::{IfPruned, keep_serving};

use super::new_version::{NewVersion, Stored, write_version};
use crate::home::Config;
use crate::keeping::Reader;
use crate::reading;
use crate::syncing::{Origin, Synced, Syncer};
use crate::workshop::Workshop;

#[derive(Clone, Debug, Serialize)]
pub struct Adopted {
    #[serde(flatten)]
    pub stored: Stored,
    /// The mirrors that `--sync` has worked on.
    pub synced: Vec<Synced>,
}

/// One run of `adopt`.
struct Adopting<'a> {
    workshop: &'a Workshop,
    config: &'a Config,
    /// For the version, which limits its own traffic; and for all else.
    job: Job<'a>,
    throttled: Job<'a>,
    adopt: &'a Adopt,
    began: Time,
}

pub(crate) fn adopt(
    workshop: &Workshop,
    config: &Config,
    job: Job,
    adopt: &Adopt,
) -> Result<Adopted> {
    patterns(&adopt.exclude)?;
    let throttle = Throttle::new(&config.put_bandwidth);
    let adopting = Adopting {
        workshop,
        config,
        job,
        throttled: job.throttled(&throttle),
        adopt,
        began: Time::now(),
    };
    match &adopt.source {
        Source::Folder(folder) => adopting.folder(folder),
        Source::Mirror { node, vanished } => adopting.mirror(node, *vanished),
    }
}

/// The mount point of an absent disk must not retire all that was adopted.
fn empty(source: impl std::fmt::Display) -> Error {
    Error::refused(format!("{source} is empty"))
        .hint("if its disk is not mounted, mount it; otherwise add --allow-shrink")
}

fn real_folder(folder: &Path) -> Result<PathBuf> {
    let root = folder
        .canonicalize()
        .map_err(|error| unreadable(folder, &error))?;
    if root.to_str().is_none() || !root.is_dir() {
        let message = format!("{} is not a folder whose path is text", folder.display());
        return Err(Error::usage(message).hint("name the folder that the nodes mirror"));
    }
    Ok(root)
}

fn leave_out(new: &mut NewVersion, patterns: &[&str]) {
    new.coverage
        .excluded
        .extend(patterns.iter().map(|&pattern| pattern.to_owned()));
}

impl<'a> Adopting<'a> {
    fn targets(&self, new: &NewVersion, source: Option<&Node>) -> Result<Option<Targets<'a>>> {
        if self.adopt.sync.is_none() {
            return Ok(None);
        }

        // Another home may know that a mirror was proven, and so must not be empty.
        self.workshop.gatekeeper.surveyor.glance(&new.nodes);
        mirrors::targets(&self.workshop.transfers, self.throttled, new, source).map(Some)
    }

    fn folder(&self, folder: &Path) -> Result<Adopted> {
        let Adopting {
            workshop,
            config,
            job,
            adopt,
            ..
        } = *self;
        let root = real_folder(folder)?;
        let metadata = root
            .metadata()
            .map_err(|error| unreadable(folder, &error))?;
        let mut new = new_version(&workshop.transfers.catalog, adopt, &root.to_string_lossy())?;
        if !adopt.allow_shrink
            && root
                .read_dir()
                .is_ok_and(|mut entries| entries.next().is_none())
        {
            return Err(empty(folder.display()));
        }

        // A lock on a mirror would keep its program out, and an append-only node replaces nothing.
        if adopt.sync.is_some() {
            let repository = Repository::recognise(|name| root.join(name).exists());
            leave_out(&mut new, repository.locks());
            if new.nodes.iter().any(|node| node.contact.append_only) {
                leave_out(&mut new, repository.scratch_files());
            }
        }
        let exclusions = Exclusions::new(
            &adopt.also_exclude,
            patterns(&new.coverage.excluded)?,
            folder,
            &metadata,
        )?;
        let targets = self.targets(&new, None)?;

        let stored = write_version(workshop, config, job, new, |draft| {
            draft.own_files.refuse(folder, &metadata)?;
            let mut earlier = draft.earlier()?;

            // What is copied to a mirror must have hashes of its own.
            let can_be_synced = |contents: &Contents| {
                targets.is_none()
                    || contents
                        .pieces
                        .iter()
                        .all(|piece| piece.hash != PieceHash::Absent)
            };
            let mut shares_a_path = None;
            let survivors = earlier.survivors(|name, contents| {
                if shares_a_path != Some(true) {
                    shares_a_path = Some(root.join(OsStr::from_bytes(name)).exists());
                }
                Ok(can_be_synced(contents)
                    && is_untouched(
                        &root,
                        name,
                        contents,
                        &exclusions,
                        &draft.own_files,
                        &draft.key,
                    ))
            })?;

            if shares_a_path == Some(false) && targets.is_some() && !adopt.allow_shrink {
                self.refuse_another_folder(&root)?;
            }

            let merged_bytes = workshop
                .transfers
                .policy
                .merged_bytes
                .min(draft.packing.pack_size);
            let is_in_charge = targets.as_ref().is_some_and(|targets| targets.are_all);
            let if_pruned = if is_in_charge {
                IfPruned::Keep { merged_bytes }
            } else {
                IfPruned::Recode
            };
            keep_serving(&workshop.transfers, &mut earlier, &survivors, if_pruned)?;
            store_folder(&mut draft.writer(earlier), &root, &metadata, &exclusions)
        })?;
        self.settle(stored, &Origin::Folder(&root), targets)
    }

    /// A slip in the path would have `--sync` empty the mirrors, and fill them with files that are not encrypted.
    fn refuse_another_folder(&self, root: &Path) -> Result<()> {
        let name = &self.adopt.name;
        let holdings = self
            .workshop
            .transfers
            .catalog
            .read(|tx| tx.holdings(name))?;
        let last = holdings
            .kept()
            .into_iter()
            .rfind(|version| version.is_yardstick());
        let holders = last
            .into_iter()
            .flat_map(|version| holdings.holders(version));

        let sources = Vec::from_iter(holders.filter_map(|entry| match &entry.volume.way {
            Way::Mirrors(adoption) => Some(adoption.source.as_str()),
            _ => None,
        }));
        if sources.iter().any(|source| Path::new(source) == root) {
            return Ok(());
        }

        let earlier = sources.iter().rfind(|source| !source.is_empty());
        let origin = earlier.map(|source| format!(", which came from {source}"));
        let message = format!(
            "{} has none of the files of {name:?}{}",
            root.display(),
            origin.unwrap_or_default()
        );
        Err(Error::refused(message)
            .hint("check the path; to replace all that the mirrors hold, add --allow-shrink"))
    }

    fn mirror(&self, name: &str, vanished: Vanished) -> Result<Adopted> {
        let Adopting {
            workshop,
            config,
            job,
            adopt,
            ..
        } = *self;
        let transfers = &workshop.transfers;
        let mut new = new_version(&transfers.catalog, adopt, "")?;
        let Some(node) = new
            .nodes
            .iter()
            .find(|node| node.name == name.trim())
            .cloned()
        else {
            let hint = format!("add --at {name}:EXPORT, which says where the mirror is");
            return Err(
                Error::usage(format!("--from names {name:?}, and no --at does")).hint(hint),
            );
        };

        let mut mirror = mirrors::open(transfers, self.throttled, &new, &node)?;
        mirror.stake = Stake::TheJob;
        let listing = mirror.list()?.entries;
        if listing.is_empty() && mirror.folder.may_be_new && !adopt.allow_shrink {
            return Err(empty(format!("the mirror on {name:?}")));
        }

        let top = HashSet::<&[u8]>::from_iter(
            listing
                .iter()
                .filter_map(|found| found.path.split(|&byte| byte == b'/').next()),
        );
        let repository = Repository::recognise(|name| top.contains(name.as_bytes()));
        leave_out(&mut new, repository.locks());
        leave_out(&mut new, repository.scratch_files());
        let exclusions =
            Exclusions::by_name(&adopt.also_exclude, patterns(&new.coverage.excluded)?);
        let targets = self.targets(&new, Some(&node))?;

        let source = FromMirror {
            transfers,
            mirror,
            vanished,
            repository,
            damaged: Mutex::default(),
        };
        let mut reused = HashSet::new();
        let outcome = write_version(workshop, config, job, new, |draft| {
            reused = source.fill(draft, listing, &exclusions)?;
            Ok(Vec::new())
        });
        if outcome.as_ref().is_err_and(Error::is_damage) {
            source.record_damage(&workshop.challenger, job, &adopt.name)?;
        }

        let stored = outcome?;
        source.credit(&adopt.name, stored.version, &reused)?;
        self.settle(stored, &Origin::Mirror(Box::new(source.mirror)), targets)
    }

    fn settle(
        &self,
        mut stored: Stored,
        origin: &Origin,
        targets: Option<Targets>,
    ) -> Result<Adopted> {
        let transfers = &self.workshop.transfers;
        let versions = transfers.catalog.read(|tx| tx.versions(&stored.name))?;
        let version = versions
            .iter()
            .find(|version| version.number == stored.version);
        let (Some(version), Some(targets), Some(keep)) = (version, targets, self.adopt.sync) else {
            settle::settle(self.workshop, self.job, &stored.name)?;
            return Ok(Adopted {
                stored,
                synced: Vec::new(),
            });
        };

        let syncer = Syncer {
            work: reading::work(transfers, self.throttled),
            origin,
            version,
            index: &transfers.index(self.job, version)?,
            key: transfers.keys.pieces(&stored.name),
            began: self.began,
            keep,
        };
        let synced = settle::sync_and_settle(self.workshop, &syncer, &targets.writable)?;

        // A mirror that was away may have got what it lacked.
        let holdings = transfers.catalog.read(|tx| tx.holdings(&stored.name))?;
        let fewest = holdings
            .holders(version)
            .iter()
            .map(|entry| entry.counting().count())
            .min();
        stored.copies = fewest.unwrap_or(0).min(stored.copies_wanted.into()) as u8;
        Ok(Adopted { stored, synced })
    }
}
