//! Puts restored files in their place, never following a link and never replacing unasked.

use std::ffi::OsString;
use std::fs::{DirBuilder, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use common::{Doing, Error, Fault, Result};

use super::destination::refuse_special;
use crate::index::Item;
use crate::own_files::OwnFiles;
use crate::staging::{IfExists, exists_already, parent};

const STAGE_PREFIX: &str = ".holdfast-partial-";

/// Lets us write in a folder that is about to get its own mode anyway.
fn open_up(folder: &Path, existing: &fs::Metadata) {
    let _ = fs::set_permissions(folder, Permissions::from_mode(existing.mode() | 0o700));
}

/// A private folder on the destination's disk, in which a tree is put together. Its name follows
/// from the destination's, so the next attempt clears what a killed one left.
pub(super) struct Stage {
    folder: PathBuf,
    lock: File,
    destination: PathBuf,
    if_exists: IfExists,
    own_files: OwnFiles,
}

impl Stage {
    /// For a tree whose root is this item. An empty folder is as good as nothing, if a folder is to
    /// go there.
    pub(super) fn new(
        destination: &Path,
        root: &Item,
        if_exists: IfExists,
        own_files: OwnFiles,
    ) -> Result<Stage> {
        let existing = destination.symlink_metadata().ok();
        let merged_into = existing
            .as_ref()
            .filter(|there| there.is_dir() && *root == Item::Folder);

        let is_free = existing.is_none() || merged_into.is_some() && has_only_stages(destination);
        if !is_free && if_exists == IfExists::Fail {
            return Err(exists_already(destination));
        }

        let within = match merged_into {
            Some(folder) => {
                open_up(destination, folder);
                destination
            }
            None => parent(destination),
        };
        let tag = blake3::hash(destination.file_name().unwrap_or_default().as_bytes()).to_hex();
        let folder = within.join(format!("{STAGE_PREFIX}{}", &tag[..12]));
        clear_leftover(&folder, destination)?;

        let writing = || format!("write in {}", parent(&folder).display());
        DirBuilder::new()
            .mode(0o700)
            .create(&folder)
            .doing(writing)?;
        let lock = File::open(&folder).doing(writing)?;
        let _ = lock.try_lock();

        Ok(Stage {
            folder,
            lock,
            destination: destination.to_owned(),
            if_exists,
            own_files,
        })
    }

    /// Where the tree's root goes for now.
    pub(super) fn root(&self) -> PathBuf {
        self.folder.join("root")
    }

    /// Makes the tree durable, and then moves it to its destination.
    pub(super) fn publish(self) -> Result<()> {
        self.sync()?;
        check_replaceable(&self.root(), &self.destination, &self.own_files)?;
        self.merge(&self.root(), &self.destination)?;
        self.sync()
    }

    /// One call for the whole disk, since one for each file would take minutes.
    fn sync(&self) -> Result<()> {
        #[cfg(target_os = "linux")]
        rustix::fs::syncfs(&self.lock).doing(|| format!("write {}", self.destination.display()))?;
        #[cfg(not(target_os = "linux"))]
        rustix::fs::sync();
        Ok(())
    }

    /// What the destination has and the tree lacks stays as it is.
    fn merge(&self, from: &Path, to: &Path) -> Result<()> {
        let writing = || format!("write {}", to.display());
        let is_folder = from.symlink_metadata().doing(writing)?.is_dir();

        match to.symlink_metadata() {
            Ok(existing) if existing.is_dir() && is_folder => {
                open_up(to, &existing);
                for name in names_in(from).doing(writing)? {
                    self.merge(&from.join(&name), &to.join(&name))?;
                }
                return Ok(());
            }
            Ok(_) if self.if_exists == IfExists::Fail => return Err(exists_already(to)),
            Ok(existing) if existing.is_dir() => fs::remove_dir(to).doing(writing)?,
            Ok(_) if is_folder => fs::remove_file(to).doing(writing)?,
            _ => {}
        }
        fs::rename(from, to).doing(writing)
    }
}

fn names_in(folder: &Path) -> io::Result<Vec<OsString>> {
    fs::read_dir(folder)?
        .map(|entry| Ok(entry?.file_name()))
        .collect()
}

fn has_only_stages(folder: &Path) -> bool {
    let is_a_stage = |entry: io::Result<fs::DirEntry>| {
        entry.is_ok_and(|entry| {
            entry
                .file_name()
                .as_bytes()
                .starts_with(STAGE_PREFIX.as_bytes())
        })
    };
    fs::read_dir(folder).is_ok_and(|mut entries| entries.all(is_a_stage))
}

/// Removes the `stage` of a restore that was killed.
fn clear_leftover(stage: &Path, destination: &Path) -> Result<()> {
    if stage.symlink_metadata().is_err() {
        return Ok(());
    }

    let is_locked = |left: File| matches!(left.try_lock(), Err(fs::TryLockError::WouldBlock));
    if File::open(stage).is_ok_and(is_locked) {
        let message = format!("another restore is writing to {}", destination.display());
        return Err(Error::new(Fault::Conflict, message).hint("wait for it"));
    }
    fs::remove_dir_all(stage).doing(|| format!("remove {}", stage.display()))
}

/// Fails, before anything is moved, if the tree at `from` would replace a special file at `to`.
fn check_replaceable(from: &Path, to: &Path, own: &OwnFiles) -> Result<()> {
    let Ok(existing) = to.symlink_metadata() else {
        return Ok(());
    };
    refuse_special(to, &existing, own)?;

    let reading = || format!("read {}", from.display());
    if existing.is_dir() && from.symlink_metadata().doing(reading)?.is_dir() {
        for entry in fs::read_dir(from).doing(reading)? {
            let name = entry.doing(reading)?.file_name();
            check_replaceable(&from.join(&name), &to.join(&name), own)?;
        }
    }
    Ok(())
}

impl Drop for Stage {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}
