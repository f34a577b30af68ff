//! Makes the folders of a tree. They are private until all is in them.

use std::collections::HashSet;
use std::fs;
use std::fs::{File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use common::Result;
use rustix::fs::{Mode, OFlags, mkdirat};

use super::site::Site;
use crate::index::{Item, as_path};
use crate::restoring::draft::{another_restore, is_locked};
use crate::restoring::spot::{PARTIAL, Spot};
use crate::staging::{IfExists, exists_already};
use crate::xattrs::Holder;

const TO_READ: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY);
/// In the root, while a restore is not finished. The next one then goes on without `--overwrite`.
const MARKER: &str = ".holdfast-partial-restore";

#[derive(Default)]
pub(super) struct Folders {
    /// Those that were there before, and so may hold what an earlier restore left.
    existing: Vec<usize>,
    /// Held for its lock.
    _root: Option<File>,
}

fn is_partial(entry: &fs::DirEntry) -> bool {
    entry.file_name().as_bytes().starts_with(PARTIAL.as_bytes())
}

/// Whether a folder is empty, or only an earlier restore's.
fn is_free(spot: &Spot) -> bool {
    let folder = spot.reach();
    let has_only_partials =
        |mut names: fs::ReadDir| names.all(|name| name.is_ok_and(|name| is_partial(&name)));
    folder.join(MARKER).symlink_metadata().is_ok() || folder.read_dir().is_ok_and(has_only_partials)
}

impl Folders {
    /// Makes the root, if that is a folder, and keeps other restores out of it.
    pub(super) fn begin(site: &mut Site) -> Result<Folders> {
        let mut folders = Folders::default();
        if site.entry(0).item != Item::Folder {
            return Ok(folders);
        }

        let spot = site.spot(0)?;
        let existing = site.writing(0, spot.look())?;
        if site.if_exists == IfExists::Fail && existing.is_some() && !is_free(&spot) {
            return Err(exists_already(&spot.path));
        }

        folders.make_at(site, 0, &spot)?;
        let root = site.writing(0, spot.open(TO_READ))?;
        if is_locked(&root) {
            return Err(another_restore(&spot));
        }

        // On a full disk there may be no room even for that, and the files that are right still count.
        let _ = File::create_new(spot.reach().join(MARKER));
        folders._root = Some(root);
        Ok(folders)
    }

    pub(super) fn make(&mut self, site: &mut Site, number: usize) -> Result<()> {
        if number == 0 {
            return Ok(());
        }
        let spot = site.spot(number)?;
        self.make_at(site, number, &spot)
    }

    fn make_at(&mut self, site: &mut Site, number: usize, spot: &Spot) -> Result<()> {
        match site.writing(number, spot.look())? {
            Some(existing) if existing.is_dir() => {
                // It gets its own mode at the end anyway.
                if existing.mode() & 0o700 != 0o700 {
                    let _ = fs::set_permissions(
                        spot.reach(),
                        Permissions::from_mode(existing.mode() | 0o700),
                    );
                }
                self.existing.push(number);
            }
            other => {
                if let Some(existing) = other {
                    site.may_replace(spot, &existing)?;
                    site.writing(number, spot.remove())?;
                }
                let made = mkdirat(&*spot.folder, &spot.name, Mode::RWXU);
                site.writing(number, made.map_err(Into::into))?;
            }
        }

        let noted = spot
            .open(TO_READ)
            .and_then(|folder| site.disks.note(folder));
        site.writing(number, noted)
    }

    /// From the bottom up, since filling a folder changes its time.
    pub(super) fn finish(self, site: &mut Site) -> Result<()> {
        if site.entry(0).item == Item::Folder && !site.may_go_on() {
            self.sweep(site);
        }

        for number in (0..site.entries.len()).rev() {
            if site.entry(number).item == Item::Folder && site.failure_of(number).is_none() {
                let outcome = set_attributes(site, number);
                site.settle(number, outcome)?;
            }
        }
        Ok(())
    }

    /// Removes the marker, and the drafts that earlier restores left. What stays costs only its room.
    fn sweep(&self, site: &mut Site) {
        let looks_partial = |path: &[u8]| {
            path.windows(PARTIAL.len())
                .any(|part| part == PARTIAL.as_bytes())
        };
        let restored = site
            .entries
            .iter()
            .map(|selected| selected.path)
            .filter(|path| looks_partial(path));
        let restored: HashSet<_> = restored.map(as_path).collect();

        for &number in self.existing.iter().chain(&[0]) {
            let Ok(spot) = site.spot(number) else {
                continue;
            };
            let names = spot.reach().read_dir().into_iter().flatten().flatten();

            for left in names.filter(is_partial) {
                let path = as_path(site.entries[number].path).join(left.file_name());
                let is_a_file = left.file_type().is_ok_and(|kind| kind.is_file());
                let is_in_use =
                    is_a_file && File::open(left.path()).is_ok_and(|file| is_locked(&file));

                if !restored.contains(&*path) && !is_in_use && fs::remove_file(left.path()).is_err()
                {
                    let _ = fs::remove_dir_all(left.path());
                }
            }
        }
    }
}

fn set_attributes(site: &mut Site, number: usize) -> Result<()> {
    let spot = site.spot(number)?;
    let folder = site.writing(number, spot.open(TO_READ))?;
    site.set_attributes(number, Holder::Open(&folder))
}
